"""The values of a UFL expression at the same reference points of many cells."""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from ..fem.compiling import Compiler, within_nesting_limit
from ..fem.types import Array, Expr
from .analysis.integrand import NotCovered
from .analysis.program import Stored
from .analysis.quadrature import Rule
from .analysis.routing import check_types
from .analysis.translation import Translator
from .arrays import lanes, vectors
from .execution.kernel import Kernel
from .generation.generator import Task


@within_nesting_limit()
def sampler(e: Expr, points: Array, mesh: Mesh, dtype: npt.DTypeLike) -> Callable[[Array], Array]:
    """A function from cells to values with axes (cell, point, flat component). Collective."""
    axes = len(points), int(np.prod(e.ufl_shape))
    try:
        check_types(e, mesh)
        lowered = apply_derivatives(apply_algebra_lowering(e))
        translate = Translator(mesh)
        components = (translate(lowered, index) for index in np.ndindex(e.ufl_shape))
        stores = {Stored("point", i): value for i, value in enumerate(components)}
    except NotCovered:
        expression = Compiler().expression(e, points, mesh, dtype)
        return lambda cells: expression.eval(mesh, cells).reshape(-1, *axes)
    task = Task(stores=stores, widths=(axes[1], 0))
    rule = Rule(points, np.ones(len(points)))
    kernel = Kernel(task, rule, mesh, Compiler())

    def sample(cells: Array) -> Array:
        found = vectors(-(-len(cells) // lanes()), *axes)
        kernel(np.ascontiguousarray(cells, np.int32), point=found)
        return found.transpose(0, 3, 1, 2).reshape(-1, *axes)[: len(cells)]

    return sample
