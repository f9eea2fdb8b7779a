"""Solves with a mass term on the closed fields: those whose grad, curl or div is zero."""

from math import acosh, ceil
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ...fem.aliases import Action, Array
from ...fem.closed import CONTRAST, ClosedBasis, closed_basis, levels_of
from ...fem.dofs import require_definition
from ...fem.matrices import magnitudes
from ...fem.options import Options
from ...fem.parallel import on_any_rank
from ...fem.periodic.spaces import conditions_like
from ...fem.periodic.ties import Ties
from ...fem.scalars import EPSILON, NOISE_MARGIN, SCALAR
from ...fem.spaces import space_of
from ...fem.vectors import (
    adjoint_product,
    extreme_eigenvalues,
    iterate,
    norm,
    product,
    random_vector,
)
from ...kernels.conditions import Constraints
from ...kernels.execution.blocks import BlockForm
from ...kernels.restriction import TEST, ClosedOperator, for_potentials
from ...preconditioning.stages.floating import FEW, floating_parts
from ..checked.correction import ACCURACY, MAX_CORRECTIONS
from ..errors import Failure
from ..inverses.choice import Inverse
from ..inverses.krylov import RTOL, Krylov
from ..systems.system import FormSystem

STEPS = 100
"""The most iterations of one correction."""
MAX_CONDITION = 200
"""That takes 13 of Chebyshev's steps. With more, they cost as much as a solve."""


class ClosedFields:
    """Zᴴ (M + N) Z, for a basis Z of the closed fields. All methods are collective.

    N is an L2 product that is negligible beside M. It is there only if M vanishes on some DOFs.
    The moments of a load r are Zᴴ r.

    Attributes:
        mass: M.
        beta: About its coefficient at each DOF, and 0 where it vanishes.
        is_free: Which columns of Z count. The others are fixed potentials.
    """

    def __init__(self, mass: ClosedOperator, is_direct: bool) -> None:
        """`is_direct` asks for factors for the potentials."""
        self.mass, self._V, self._comm = mass, mass.space, mass.space.mesh.comm
        v, u = ufl.TestFunction(self._V), ufl.TrialFunction(self._V)
        self._unit = ClosedOperator(ufl.inner(u, v) * ufl.dx(self._V.mesh), TEST, mass.compiler)
        self._weight = fem.Constant(self._V.mesh, SCALAR.type(0))
        self._is_direct = is_direct
        self._whole = mass.form + self._weight * self._unit.form
        self._levels: Any = None
        self._ties: Ties | None = None
        self._potentials: Inverse | None = None

    def measure(self, constraints: Constraints, held: Array | bool = False) -> None:
        """Take the present coefficients and conditions. The fields also vanish where `held`."""
        (ties,) = constraints.ties
        fixed = constraints.fixed | held
        self._bcs = constraints.bcs
        self.mass.update(ties)
        self._unit.update(ties)
        self._fixed = fixed
        self.beta = self.mass.sizes / self._unit.sizes
        comm = self._comm
        least = comm.allreduce(self.beta[self.beta > 0].min(initial=np.inf), MPI.MIN)
        lacks_mass = on_any_rank(comm, not self.beta[~fixed].all())
        weight = least / CONTRAST**2 if np.isfinite(least) else 1
        self._weight.value = lacks_mass * weight
        self._all_sizes = self.mass.sizes + self._weight.value.real * self._unit.sizes

    def find_basis(self, given: ClosedBasis | None) -> bool:
        """Make Z for the last measurement, unless it is given. Tell whether it has changed."""
        comm, levels = self._comm, levels_of(self._comm, self.beta, self._fixed)
        if given is None and self._potentials is None:
            self._potentials = self._potential_inverse()
        ties = self.mass.ties or None
        is_moved = ties is not self._ties or not np.array_equal(levels, self._levels)
        if is_new := bool(given) or on_any_rank(comm, is_moved):
            self._basis = given or closed_basis(self._V, self._Q, levels, self._bcs)
            self._levels, self._ties = levels, ties
            self._matrices = [m for m in (self._basis.derivative, self._basis.others) if m]
            self._magnitudes = list(map(magnitudes, self._matrices))
            extra = np.ones(self._basis.others.getLocalSize()[1], bool)
            self.is_free = np.concatenate([self._basis.is_free, extra])
            self._floating = floating_parts(self._whole, self._basis, self._bcs, self.mass.compiler)
        if self._floating:
            self._floating.update()
        if self._potentials:
            self._laplace.update(conditions_like(self._bcs, self._Q, ~self._basis.is_free))
        self._diagonal = np.where(self.is_free, self.bounds(self._all_sizes), 1)
        return is_new

    def moments(self, load: Array) -> Array:
        """Zᴴ r."""
        return self.is_free * np.concatenate([adjoint_product(m, load) for m in self._matrices])

    def bounds(self, load: Array) -> Array:
        """|Z|ᵀ |r|: the size of the terms in each moment."""
        parts = [product(m, np.abs(load), True).real for m in self._magnitudes]
        return self.is_free * np.concatenate(parts)

    def field(self, coefficients: Array) -> Array:
        """Z times some coefficients."""
        potentials, others = np.split(self.is_free * coefficients, [len(self._basis.is_free)])
        d = self._basis.derivative
        return product(self._basis.others, others) + (product(d, potentials) if d else 0)

    def added_mass(self, x: Array) -> Array:
        """N x."""
        return self._weight.value * self._unit.times(x) if self._weight.value else 0 * x

    def whole_mass(self, x: Array) -> Array:
        """(M + N) x."""
        return self.mass.times(x) + self.added_mass(x)

    def solve(
        self, moments: Array, terms: Array, goal: float = NOISE_MARGIN * EPSILON
    ) -> Array | None:
        """The closed z for which (M + N) z has some moments, or None if they are small already.

        What is left is at most `goal` times the terms that it is the sum of. That holds as a
        current, which good conductors dominate, and as a field, which is the same over β.
        """
        z = None
        total = 0 * moments
        left = moments
        found = terms
        last = np.inf
        for _ in range(MAX_CORRECTIONS):
            weightings = [np.ones(len(left)), 1 / self._diagonal]
            sizes = [self._norm(w * left) / (self._norm(w * found) or 1) for w in weightings]
            size, weights = max(sizes), weightings[int(np.argmax(sizes))]
            # On flat cells round-off may stop it short of the goal.
            if size <= goal or last / 2 < size <= ACCURACY**2:
                return z
            coefficients = self._gmres(left, weights, max(goal / size / 10, RTOL))
            step, total, last = self.field(coefficients), total + coefficients, size
            # If two steps cancel, their round-off stays, and that is not a closed field.
            if self._norm(z := step if z is None else z + step) < self._norm(step):
                z = self.field(total)
            left = moments - self.moments(self.whole_mass(z))
            found = terms + self.bounds(self._all_sizes * z)
        raise Failure(f"it left a relative defect of {size:.1e} in Gauss's law")

    def cycle(self, moments: Array) -> Array:
        """Roughly the potentials that have some moments. The other coefficients stay zero."""
        result, count = np.zeros_like(moments), len(self._basis.is_free)
        if self._potentials:
            result[:count] = self._potentials.precondition(moments[:count])
        return result

    def rough_inverse(self) -> Action:
        """Like `cycle`, but its product with Zᴴ M Z has eigenvalues from 1 to 2.

        It takes as many of Chebyshev's steps with the cycle as that needs, or raises Failure.
        """
        assert self._potentials
        times, cycle = self._laplace.times, self._potentials.precondition
        is_free, count = self._basis.is_free, len(self._basis.is_free)
        load = is_free * random_vector(count, self._comm.rank) * self._diagonal[:count] ** 0.5
        least, largest = extreme_eigenvalues(self._comm, load, times, cycle, STEPS)
        if not largest < MAX_CONDITION * least:
            raise Failure("the cycle is too weak for the potentials")
        middle = (1.05 * largest + least) / 2
        radius = (1.05 * largest - least) / 2
        steps = ceil(acosh(3) / acosh(middle / radius))  # They leave a third of an error.
        roots = middle + radius * np.cos(np.pi * (np.arange(steps) + 0.5) / steps)
        lowest = 1 - np.prod(1 - least / roots)

        def inverse(moments: Array) -> Array:
            x = cycle(moments[:count]) / roots[0]
            for root in roots[1:]:
                x += cycle(moments[:count] - times(x)) / root
            return np.pad(x / lowest, (0, len(moments) - count))

        return inverse

    def harmonic(self) -> list[Array]:
        """A basis of the closed fields whose moments on the potentials vanish."""
        others, first = self._basis.others.size[1], len(self._basis.is_free)
        if others > FEW:
            raise Failure(f"it has {others} static fields")
        places = np.arange(len(self.is_free))
        units = (((places == first + i) * SCALAR.type(1)) for i in range(others))
        return [z for unit in units if (z := self.solve(unit, abs(unit), RTOL)) is not None]

    def _gmres(self, moments: Array, weights: Array, rtol: float) -> Array:
        weights = weights / self._norm(weights * moments)
        count = len(self._basis.is_free)

        def operator(coefficients: Array) -> Array:
            return weights * self.moments(self.whole_mass(self.field(coefficients)))

        def smooth(left: Array) -> Array:
            return self.cycle(left) + (np.arange(len(left)) >= count) * left / self._diagonal

        def preconditioner(residual: Array) -> Array:
            if not self._floating:
                return smooth(residual / weights)
            coarse = self._floating.solve(residual / weights)
            return coarse + smooth((residual - operator(coarse)) / weights)

        return iterate(
            self._comm, weights * moments, operator, preconditioner, "fgmres", rtol, STEPS
        )[0]

    def _potential_inverse(self) -> Inverse:
        self._Q = space_of(self._V.mesh, require_definition(self._V, "Gauss").potential)
        form = for_potentials(self._whole, self._Q)
        self._laplace = FormSystem(BlockForm(form, self.mass.compiler))
        inverse = Inverse(self._laplace, Krylov(self._comm, Options(None, None)))
        inverse.demand = "the fields have factors" * self._is_direct
        return inverse

    def _norm(self, values: Array) -> float:
        return norm(self._comm, values)
