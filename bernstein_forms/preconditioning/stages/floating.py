"""A coarse solve that ties the fields of floating parts and holes to the potentials around them."""

import numpy as np

from ...fem.closed import ClosedBasis, LowestOrder
from ...fem.derivatives import exterior_derivative, inclusion
from ...fem.matrices import galerkin, joined, magnitudes, scaled
from ...fem.periodic.spaces import carried_over, ties_of
from ...fem.periodic.ties import tied_map
from ...fem.types import Array
from ...fem.vectors import adjoint_product, product
from ...kernels.assembly import Assembler
from ...kernels.execution.blocks import BlockForm
from ...kernels.masses import ClosedMass
from ...kernels.restriction import for_values
from .factors import unit_factors

FEW = 8
"""Up to so many fields without a potential, the iterations for them cost less than factors."""


class FloatingParts:
    """The factors of Zᴴ M Z, for those closed fields Z that are Whitney forms. Collective.

    A basis field without a potential is a step across one layer of cells. The smooth field that it
    stands for has far less energy, and needs all the potentials around it. A Krylov method spends
    some iterations on finding each such field, and these factors give them all at once.
    """

    def __init__(self, mass: ClosedMass) -> None:
        self._mass = mass
        self._basis: ClosedBasis | None = None

    def __bool__(self) -> bool:
        """Whether the basis has so many such fields that the factors pay."""
        return self._mass.basis.lowest is not None and self._mass.basis.others.size[1] > FEW

    def update(self) -> None:
        """Take the present basis and coefficients."""
        if not self or (lowest := self._mass.basis.lowest) is None:
            return
        if self._basis is not self._mass.basis:
            self._take_basis(lowest)
        self._assembler.form.update()
        self._assembler.add_to(M := self._assembler.create(), self._bcs)
        self._factors = unit_factors(galerkin(M, self._Z), "floating_")

    def solve(self, moments: Array) -> Array:
        """The coefficients of the basis for some moments. Both have the potentials first."""
        potentials, others = np.split(moments, [self._into.getLocalSize()[0]])
        potentials = adjoint_product(self._into, potentials)
        found = self._factors.solve(np.concatenate([potentials, others]))
        potentials, others = np.split(found, [len(potentials)])
        return np.concatenate([product(self._into, potentials), others])

    def _take_basis(self, lowest: LowestOrder) -> None:
        mass, spaces = self._mass, (lowest.potentials, lowest.whole_potentials, lowest.fields)
        of_lowest, of_whole, of_fields = (ties_of(W, carried_over(mass.bcs, W)) for W in spaces)
        into = tied_map(inclusion(*spaces[:2]), of_whole, of_lowest)
        is_free = product(magnitudes(into), ~mass.basis.is_free, transpose=True) == 0
        d = tied_map(exterior_derivative(*spaces[::2]), of_fields, of_lowest)
        self._into, d = (scaled(matrix, columns=is_free) for matrix in (into, d))
        self._Z, self._basis = joined([[d, lowest.others]]), mass.basis
        self._assembler = Assembler(BlockForm(for_values(mass.form, lowest.fields), mass.compiler))
        self._bcs = carried_over(mass.bcs, lowest.fields)
