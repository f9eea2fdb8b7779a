"""A mass term on the closed fields of one space."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..fem.closed import CONTRAST, ClosedBasis, closed_basis, levels_of
from ..fem.dofs import require_definition
from ..fem.matrices import magnitudes
from ..fem.parallel import least_positive, on_any_rank
from ..fem.periodic.spaces import Condition, ties_of
from ..fem.periodic.ties import Ties
from ..fem.spaces import space_of
from ..fem.types import EPSILON, NOISE, NOISE_MARGIN, SCALAR, Array
from ..fem.vectors import adjoint_product, norms_by_label, product
from .restriction import BOTH, ClosedOperator


class ClosedMass:
    """M + N, and a basis Z of the closed fields that suits them. All methods are collective.

    N is an L2 product that is negligible beside M. It is there only if M vanishes on some DOFs.
    The moments of a load r are Zᴴ r.

    Attributes:
        form: That of M + N, with the terms that cancel.
        sizes, all_sizes: Those of the rows of M, and of M + N.
        beta: About M's coefficient at each DOF, and 0 where it vanishes.
        has_contrast: Whether that spans more than one material.
        basis: Z.
        is_free: Which columns of Z count. The others are fixed potentials.
        diagonal: The rough size of each column's pivot. Each `find_basis` makes a new array.
        materials: For each column, a number that those with a like β share.
    """

    def __init__(self, mass: ClosedOperator) -> None:
        self._mass, self.space, self.compiler = mass, mass.spaces[0], mass.compiler
        (v, u), mesh = mass.form.arguments(), self.space.mesh
        self._unit = ClosedOperator(ufl.inner(u, v) * ufl.dx(mesh), BOTH, mass.compiler)
        self._weight, self.comm = fem.Constant(mesh, SCALAR.type(0)), mesh.comm
        self.form = mass.form + self._weight * self._unit.form
        self._levels: Any = None
        self._basis_ties: Ties | None = None

    def measure(self, bcs: list[Condition], fixed: Array) -> None:
        """Take the present coefficients and conditions. The fields vanish where `fixed`."""
        self.bcs, self.fixed, self.ties = bcs, fixed, ties_of(self.space, bcs)
        self._mass.update()
        self._unit.update()
        self.sizes, self._units = (self.ties.summed(op.sizes) for op in (self._mass, self._unit))
        self.beta = self.sizes / self._units
        least = least_positive(self.comm, self.beta)
        self.has_contrast = on_any_rank(self.comm, (self.beta > CONTRAST * least).any())
        lacks_mass = on_any_rank(self.comm, not self.beta[~fixed].all())
        self._weight.value = lacks_mass * (least / CONTRAST**2 if np.isfinite(least) else 1)
        self.all_sizes = self.sizes + self._weight.value.real * self._units

    def find_basis(self, given: ClosedBasis | None) -> None:
        """Make Z for the last measurement, unless it is given. It stays if it still suits."""
        levels, ties = levels_of(self.comm, self.beta, self.fixed), self.ties or None
        is_moved = ties is not self._basis_ties or not np.array_equal(levels, self._levels)
        if given or on_any_rank(self.comm, is_moved):
            basis = given or closed_basis(self.space, self.potentials, levels, self.bcs)
            self.basis, self._levels, self._basis_ties = basis, levels, ties
            self._matrices = [matrix for matrix in (basis.derivative, basis.others) if matrix]
            self._magnitudes = list(map(magnitudes, self._matrices))
            self.is_free = np.append(basis.is_free, np.ones(basis.others.getLocalSize()[1], bool))
        self.diagonal = np.where(self.is_free, self.bounds(self.all_sizes), 1)
        units = np.where(self.is_free, self.bounds(self._units), np.inf)
        self.materials = levels_of(self.comm, self.diagonal / units, ~self.is_free)

    @cached_property
    def potentials(self) -> fem.FunctionSpace:
        """The space before this one in the complex."""
        return space_of(self.space.mesh, require_definition(self.space, "A closed field").potential)

    @property
    def is_dependent(self) -> bool:
        """Whether the columns of Z are, as curls of potentials. Zᴴ (M + N) Z is then singular."""
        return bool(self.basis.derivative and self.potentials.value_shape)

    @property
    def noise(self) -> float:
        """The share of their terms that moments cannot be matched to. Round-off that contradicts
        a dependence of the columns can pass from a flat cell's large rows to its small ones."""
        return NOISE if self.is_dependent else NOISE_MARGIN * EPSILON

    def moments(self, load: Array) -> Array:
        """Zᴴ r."""
        return self.is_free * np.concatenate([adjoint_product(m, load) for m in self._matrices])

    def moments_of(self, coefficients: Array) -> Array:
        """Zᴴ (M + N) Z times some coefficients."""
        return self.moments(self.times(self.field(coefficients)))

    def norms(self, moments: Array) -> Array:
        """For each material, the norm of some moments over their pivots."""
        return norms_by_label(self.comm, moments / self.diagonal, self.materials)

    def bounds(self, load: Array) -> Array:
        """|Z|ᵀ |r|: the size of the terms in each moment."""
        parts = [product(m, np.abs(load), True).real for m in self._magnitudes]
        return self.is_free * np.concatenate(parts)

    def field(self, coefficients: Array) -> Array:
        """Z times some coefficients."""
        potentials, others = np.split(self.is_free * coefficients, [len(self.basis.is_free)])
        d = self.basis.derivative
        return product(self.basis.others, others) + (product(d, potentials) if d else 0)

    def times(self, x: Array) -> Array:
        """(M + N) x."""
        x = self.ties.expand(x.astype(SCALAR))
        added = self._weight.value * self._unit.times(x) if self._weight.value else 0 * x
        return self.ties.fold(added + self._mass.times(x)) * ~self.fixed
