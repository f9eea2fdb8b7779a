"""The degree at which a nearly incompressible solid does not lock.

Its displacements must nearly keep div u = 0. A space with too few unknowns for that shows nothing
of the error, since it is as stiff as the solution's own.
"""

from dataclasses import replace
from math import comb

import numpy as np
from dolfinx import fem

from ..elements.definition import Definition
from ..fem.dofs import cell_dofs, constrained, num_local, num_owned, shared_marks
from ..fem.parallel import OutOfReach, summed
from ..fem.spaces import space_like
from ..fem.types import Mask
from .residual import Residual
from .walls import conditions_for

INCOMPRESSIBLE = 200
"""Up to this λ/μ, even a space that locks shows a third of the error."""
SURPLUS = 1.15
"""A space locks if it has fewer unknowns for each equation of div u = 0."""
MAX_DEGREE, MAX_UNKNOWNS = 7, 200_000
"""How far the degree is raised. The factors of a larger space may not fit in memory."""


def unlocked(residual: Residual, definition: Definition, is_rubber: Mask) -> Definition:
    """That element, or the next of a higher degree that does not lock on some cells. Collective."""
    fields = residual.coefficients.fields
    least = max(definition.degree, definition.n)  # Degree 2 bends badly in 3D, whatever its count.
    for degree in range(least, max(least, MAX_DEGREE) + 1):
        W = space_like(fields[0].layout.space, higher := replace(definition, degree=degree))
        if higher != definition and W.dofmap.index_map.size_global * len(fields) > MAX_UNKNOWNS:
            break
        if not _locks(W, constrained(W, conditions_for(W, fields, residual.bcs)), is_rubber):
            return higher
    raise OutOfReach(
        "the solid is nearly incompressible, and locks on this mesh. Use a higher degree, and "
        "more than one cell across the solid"
    )


def _locks(W: fem.FunctionSpace, fixed: Mask, is_rubber: Mask) -> bool:
    """Whether a space with some fixed local DOFs locks on some owned cells."""
    n, degree = W.mesh.topology.dim, W.ufl_element().degree
    inside, outside = np.zeros((2, num_local(W)), bool)
    inside[cell_dofs(W, np.flatnonzero(is_rubber))] = True
    # The other material may be far stiffer, and hold what it touches.
    outside[cell_dofs(W, np.flatnonzero(~is_rubber))] = True
    is_free = shared_marks(W, inside) & ~shared_marks(W, outside) & ~fixed
    unknowns, cells = summed(W.mesh.comm, [is_free[: num_owned(W)].sum(), is_rubber.sum()])
    return bool(unknowns < SURPLUS * cells * comb(degree - 1 + n, n))
