"""The part of a current that no field can balance: its gradient part, where β vanishes.

The solvers remove it, so it is no part of the error, however large it is in the user's residual.
"""

import numpy as np
import ufl
from dolfinx import fem

from ..fem.spaces import cellwise
from ..fem.types import SCALAR, Array
from ..kernels.execution.blocks import is_empty
from ..solvers.problems.linear import LinearProblem
from .residual import Residual
from .walls import conditions_for

ACCURACY = 1e-6
"""About this share of the leak stays in the residual."""


def remove_leak(residual: Residual, Q: fem.FunctionSpace, has_mass: Array) -> None:
    """Take it out of a residual in H(curl), whose potentials are in Q. Collective.

    `has_mass` marks the owned cells on which the potential is to be constant.
    """
    (field,), mesh = residual.coefficients.fields, residual.mesh
    if is_empty(L := residual.on_closed(field, Q)):
        return
    dx = ufl.dx(degree=2 * Q.ufl_element().embedded_superdegree, scheme="gauss_jacobi")
    weight = cellwise(mesh, np.where(has_mass, 1 / ACCURACY, 1).astype(SCALAR))
    a = weight * ufl.inner(ufl.grad(ufl.TrialFunction(Q)), ufl.grad(ufl.TestFunction(Q))) * dx
    bcs = conditions_for(Q, [field], residual.bcs)
    potential = LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_rtol": ACCURACY}).solve()
    residual.subtract(cellwise(mesh, (~has_mass).astype(SCALAR)) * ufl.grad(potential))
