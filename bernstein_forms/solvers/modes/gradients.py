"""The gradients in an eigenvalue problem in H(curl). They are modes, and nobody wants them."""

import numpy as np
import ufl

from ...fem.compiling import Compiler
from ...fem.parallel import summed
from ...fem.types import SCALAR, Action, Array
from ...fem.vectors import chebyshev, extreme_eigenvalues, norm, random_vector
from ...kernels.conditions import Constraints
from ...kernels.masses import ClosedMass
from ...kernels.restriction import BOTH, TEST, ClosedOperator
from ...preconditioning.stages.floating import FEW
from ..closed.fields import ClosedSolver
from ..errors import Failure
from ..limits import RTOL, STEPS

MAX_CONDITION = 200
"""That takes 13 of Chebyshev's steps. With more, they cost as much as a solve."""


class Gradients:
    """Those that vanish on the walls, and where a has a term on facets. Collective."""

    def __init__(
        self, a: ufl.Form, m: ufl.Form, mass: Action, constraints: Constraints, direct: bool
    ) -> None:
        """`mass` is the action of m, and `direct` asks for factors for the potentials."""
        stiffness, (self._ties,) = ClosedOperator(a, [TEST], Compiler()), constraints.ties
        self._mass: Action = lambda x: np.where(constraints.fixed, 0, mass(x))
        self._fields = fields = ClosedMass(ClosedOperator(m, BOTH, Compiler()))
        self._solver = ClosedSolver(fields, direct)
        self._comm, on_facets = fields.comm, self._ties.spread(stiffness.on_facets)
        fields.measure(constraints.bcs, constraints.fixed | on_facets)
        fields.find_basis(None)
        self._check(stiffness, ~(constraints.fixed | on_facets))

    def removed_from(self, x: Array) -> Array:
        """x less the closed field that is nearest in the norm of m, to the default tolerance."""
        fields = self._fields
        terms = fields.bounds(fields.sizes * x) * RTOL / fields.noise
        return x - fields.field(self._solver.solve(fields.moments(self._mass(x)), terms))

    def penalty(self) -> Action:
        """A Hermitian operator that is one to two times M on gradients, and zero on other modes.

        It is M G B Gᴴ M, where G is the gradient and B is roughly the inverse of Gᴴ M G.
        """
        fields, inverse = self._fields, self._rough_inverse()
        return lambda x: self._mass(fields.field(inverse(fields.moments(self._mass(x)))))

    def harmonic_fields(self) -> list[Array]:
        """The closed fields that are orthogonal to all gradients, or Failure if they are many."""
        fields = self._fields
        if (others := fields.basis.others.size[1]) > FEW:
            raise Failure(f"it has {others} static fields")
        units = np.eye(others, len(fields.is_free), len(fields.basis.is_free), SCALAR)
        return [fields.field(self._solver.solve(unit, abs(unit))) for unit in units]

    def _rough_inverse(self) -> Action:
        """That B, from as many of Chebyshev's steps with the cycle as it needs, or Failure."""
        fields, laplace = self._fields, self._solver.potentials()
        times, cycle = laplace.system.times, laplace.precondition
        is_free, count = fields.basis.is_free, len(fields.basis.is_free)
        load = is_free * random_vector(count, self._comm.rank) * fields.diagonal[:count] ** 0.5
        least, largest = extreme_eigenvalues(self._comm, load, times, cycle, STEPS)
        if not largest < MAX_CONDITION * least:
            raise Failure("the cycle is too weak for the potentials")
        inverse = chebyshev(times, cycle, least, 1.05 * largest)
        return lambda moments: np.pad(inverse(moments[:count]), (0, len(moments) - count))

    def _check(self, stiffness: ClosedOperator, inside: Array) -> None:
        """They can only be left out if they are modes, all with one value."""
        comm, fields = self._comm, self._fields
        g = fields.field(random_vector(len(fields.is_free), comm.rank))
        Ag = self._ties.fold(stiffness.times(self._ties.expand(g.copy()))) * inside
        Mg = self._mass(g) * inside
        energy, mass = summed(comm, [np.vdot(g, Ag), np.vdot(g, Mg)])
        if norm(comm, Ag - energy / (mass or 1) * Mg) > RTOL * norm(comm, Ag):
            raise ValueError(
                "In H(curl), a must vanish on gradients, as (α curl u, curl v) does. For other "
                "forms, give SLEPc the matrices from assemble_matrix."
            )
