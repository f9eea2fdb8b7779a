"""The kernel of the curl, which an eigensolver must keep out of."""

import numpy as np
import ufl
from dolfinx import fem

from ..fem.derivatives import exterior_derivative
from ..fem.dofs import num_owned, work_vector
from ..fem.parallel import on_any_rank
from ..fem.spaces import functionspace
from ..fem.vectors import Array, read, write
from .inverse import Inverse
from .rescue import MUMPS_OPTIONS

CLEANING = {"ksp_rtol": 1e-5, "ksp_max_it": 30}
"""Gradients come in only as errors, so it is enough to reduce them."""


class Gradients:
    """The gradients in an H(curl) space that meet its conditions.

    Attributes:
        count: How many are independent, if the mesh is in one piece.
    """

    def __init__(
        self, V: fem.FunctionSpace, degree: int, m: ufl.Form, fixed: Array, is_direct: bool
    ) -> None:
        Q = functionspace(V.mesh, ("P", degree))
        self._d = exterior_derivative(Q, V)
        self._potential, self._field = self._d.createVecs()
        # A potential is fixed if its gradient reaches a fixed DOF. Random weights cannot cancel.
        weights = 1 + np.random.default_rng(V.mesh.comm.rank).random(len(fixed))
        self._d.multTranspose(write(self._field, fixed * weights), self._potential)
        marks = work_vector(Q, np.float64)
        marks.array[: num_owned(Q)] = self._free = self._potential.array_r == 0
        marks.scatter_forward()
        bc = fem.dirichletbc(fem.Function(Q), np.flatnonzero(marks.array == 0).astype(np.int32))
        has_constant = not on_any_rank(V.mesh.comm, fixed.any())
        self.count = V.mesh.comm.allreduce(int(self._free.sum())) - has_constant
        gradients = ufl.grad(ufl.TestFunction(Q)), ufl.grad(ufl.TrialFunction(Q))
        laplace = ufl.replace(m, dict(zip(m.arguments(), gradients, strict=True)))
        options = MUMPS_OPTIONS | ({"pc_type": "cholesky"} if is_direct else CLEANING)
        self._inverse = Inverse(laplace, [bc], options)

    def nearest(self, moments: Array) -> Array:
        """The gradient that is nearest to x in the norm of m, from M x."""
        self._d.multTranspose(write(self._field, moments), self._potential)
        write(self._potential, self._inverse.estimate(read(self._potential) * self._free))
        self._d.mult(self._potential, self._field)
        return read(self._field)

    def destroy(self) -> None:
        for part in (self._inverse, self._d, self._potential, self._field):
            part.destroy()
