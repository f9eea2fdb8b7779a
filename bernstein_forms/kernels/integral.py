"""A cell integral with its coefficients evaluated, in batches of cells that fill a vector."""

import numpy as np
import numpy.typing as npt
import ufl

from ..fem.compiling import Compiler
from ..fem.dofs import orientations
from .fields import Layout
from .inputs import Inputs
from .jit import SCALAR, lanes, vectors
from .pointwise import Pointwise
from .quadrature import Rule

CHUNK = 2**16
"""Numbers evaluated at a time, so that they are reordered while still in cache."""


class CellIntegral:
    """The input of the kernels. Making one is collective.

    Attributes:
        cells: The sorted cells.
        orientation: The index of each local cell's DOF transformation.
        point_data: The point factors, with axes (batch, point, factor, lane).
        cell_data: The cell factors, with axes (batch, 1, factor, lane).
        is_finite: Whether all those are finite.
    """

    def __init__(
        self,
        test: Layout,
        trial: Layout,
        pointwise: Pointwise,
        rule: Rule,
        cells: npt.NDArray[np.int32],
        compiler: Compiler,
    ) -> None:
        self.test, self.trial, self.pointwise, self.rule = test, trial, pointwise, rule
        self.mesh, self.cells = test.space.mesh, cells
        self.orientation = orientations(self.mesh)[1]
        batches = -(-len(cells) // lanes())
        self.point_data = vectors(batches, len(rule.weights), len(pointwise.point_factors))
        self.cell_data = vectors(batches, 1, len(pointwise.cell_factors))
        self.is_finite = True
        n = self.mesh.topology.dim
        parts = [
            (pointwise.point_factors, rule.points, self.point_data),
            (pointwise.cell_factors, np.full((1, n), 1 / (n + 1)), self.cell_data),
        ]
        self._factors = [
            (
                compiler.expression(ufl.as_vector(factors), points, self.mesh, SCALAR),
                Inputs([self.mesh.ufl_domain()], *factors),
                data,
            )
            for factors, points, data in parts
            if factors
        ]

    def update(self) -> bool:
        """Evaluate the factors whose inputs are new, and tell whether they changed."""
        changed = False
        for expression, inputs, data in self._factors:
            if not inputs.have_changed():
                continue
            step = max(CHUNK // int(np.prod(data.shape[1:])), 1)
            for first in range(0, len(data), step):
                target = data[first : first + step]
                # The spare lanes of the last batch repeat other cells, and are never read out.
                cells = np.resize(
                    self.cells[first * lanes() :][: step * lanes()], target[:, 0, 0].size
                )
                values = expression.eval(self.mesh, cells).reshape(-1, lanes(), *data.shape[1:3])
                values = values.transpose(0, 2, 3, 1)
                changed = changed or not np.array_equal(target, values)
                target[...] = values
        if changed:
            self.is_finite = all(np.isfinite(data).all() for *_, data in self._factors)
        return changed
