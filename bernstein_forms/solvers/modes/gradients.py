"""The gradients in an eigenvalue problem in H(curl). They are modes, and nobody wants them."""

import numpy as np
import ufl

from ...fem.aliases import Action, Array
from ...fem.compiling import Compiler
from ...fem.parallel import summed
from ...fem.vectors import norm, random_vector
from ...kernels.conditions import Constraints
from ...kernels.restriction import TEST, ClosedOperator
from ..closed.fields import ClosedFields
from ..inverses.krylov import RTOL


class Gradients:
    """Those that vanish on the walls, and where a has a term on facets. Collective.

    Attributes:
        count: How many they are, with the other closed fields.
    """

    def __init__(
        self, a: ufl.Form, m: ufl.Form, mass: Action, constraints: Constraints, direct: bool
    ) -> None:
        """`mass` is the action of m, and `direct` asks for factors for the potentials."""
        stiffness = ClosedOperator(a, TEST, Compiler())
        stiffness.update(*constraints.ties)
        self._times, self._free = mass, ~constraints.fixed
        self._comm = stiffness.space.mesh.comm
        self._fields = ClosedFields(ClosedOperator(m, TEST, Compiler()), direct)
        self._fields.measure(constraints, stiffness.on_facets)
        self._fields.find_basis(None)
        self.count = int(summed(self._comm, self._fields.is_free.sum()))
        self._check(stiffness, self._free & ~stiffness.on_facets)

    def removed_from(self, x: Array) -> Array:
        """x less the closed field that is nearest in the norm of m."""
        fields = self._fields
        z = fields.solve(fields.moments(self._mass(x)), fields.bounds(fields.mass.sizes * x), RTOL)
        return x if z is None else x - z

    def penalty(self) -> Action:
        """A Hermitian operator that is one to two times M on gradients, and zero on other modes.

        It is M G B Gᴴ M, where G is the gradient and B is roughly the inverse of Gᴴ M G.
        """
        fields, inverse = self._fields, self._fields.rough_inverse()
        return lambda x: self._mass(fields.field(inverse(fields.moments(self._mass(x)))))

    def harmonic_fields(self) -> list[Array]:
        """The closed fields that are orthogonal to all gradients, or Failure if they are many."""
        return self._fields.harmonic()

    def _mass(self, x: Array) -> Array:
        return self._times(x) * self._free

    def _check(self, stiffness: ClosedOperator, inside: Array) -> None:
        """They can only be left out if they are modes, all with one value."""
        comm, fields = self._comm, self._fields
        g = fields.field(random_vector(len(fields.is_free), comm.rank))
        Ag, Mg = stiffness.times(g) * inside, self._mass(g) * inside
        energy, mass = summed(comm, [np.vdot(g, Ag), np.vdot(g, Mg)])
        if norm(comm, Ag - energy / (mass or 1) * Mg) > RTOL * norm(comm, Ag):
            raise ValueError(
                "In H(curl), a must vanish on gradients, as (α curl u, curl v) does. For other "
                "forms, give SLEPc the matrices from assemble_matrix."
            )
