"""A coarse solve that ties the fields of floating parts and holes to the potentials around them."""

from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
import ufl

from ...fem.aliases import Array
from ...fem.closed import ClosedBasis, LowestOrder
from ...fem.compiling import Compiler
from ...fem.derivatives import exterior_derivative, inclusion
from ...fem.matrices import as_aij, galerkin, magnitudes, scaled
from ...fem.periodic.spaces import Condition, carried_over, ties_of
from ...fem.periodic.ties import tied_map
from ...fem.vectors import adjoint_product, product, read
from ...kernels.assembly import Assembler
from ...kernels.execution.blocks import BlockForm
from ...kernels.restriction import for_values
from .factors import ShiftedFactors

FEW = 8
"""Up to so many fields without a potential, the iterations for them cost less than factors."""


def floating_parts(
    a: ufl.Form, basis: ClosedBasis, bcs: Sequence[Condition], compiler: Compiler
) -> "FloatingParts | None":
    """The coarse solve for a basis, if that needs one. Collective."""
    if basis.lowest is None or basis.others.size[1] <= FEW:
        return None
    return FloatingParts(a, basis.lowest, basis.is_free, bcs, compiler)


class FloatingParts:
    """The factors of Zᴴ M Z, for those closed fields Z that are Whitney forms. Collective.

    A basis field without a potential is a step across one layer of cells. The smooth field that it
    stands for has far less energy, and needs all the potentials around it. A Krylov method spends
    some iterations on finding each such field, and these factors give them all at once.
    """

    def __init__(
        self,
        a: ufl.Form,
        lowest: LowestOrder,
        is_free: Array,
        bcs: Sequence[Condition],
        compiler: Compiler,
    ) -> None:
        """M is the form `a` without its derivatives. `is_free` tells which potentials count."""
        spaces = lowest.potentials, lowest.whole_potentials, lowest.fields
        of_lowest, of_whole, of_fields = (ties_of(W, carried_over(bcs, W)) for W in spaces)
        into = tied_map(inclusion(*spaces[:2]), of_whole, of_lowest)
        is_free = product(magnitudes(into), ~is_free, transpose=True) == 0
        d = tied_map(exterior_derivative(*spaces[::2]), of_fields, of_lowest)
        self._into, d = (scaled(matrix, columns=is_free) for matrix in (into, d))
        self._Z = as_aij(PETSc.Mat().createNest([[d, lowest.others]], comm=d.comm))
        self._assembler = Assembler(BlockForm(for_values(a, lowest.fields), compiler))
        self._bcs = carried_over(bcs, lowest.fields)

    def update(self) -> None:
        """Take the present coefficients."""
        self._assembler.form.update()
        self._assembler.add_to(M := self._assembler.create(), self._bcs)
        matrix = galerkin(M, self._Z)
        sizes = np.abs(read(matrix.getDiagonal()))
        scales = np.where(sizes > 0, sizes, 1) ** -0.5
        self._factors = ShiftedFactors(matrix, scales, scales, "floating_")

    def solve(self, moments: Array) -> Array:
        """The coefficients of the basis for some moments. Both have the potentials first."""
        potentials, others = np.split(moments, [self._into.getLocalSize()[0]])
        potentials = adjoint_product(self._into, potentials)
        found = self._factors.solve(np.concatenate([potentials, others]))
        potentials, others = np.split(found, [len(potentials)])
        return np.concatenate([product(self._into, potentials), others])
