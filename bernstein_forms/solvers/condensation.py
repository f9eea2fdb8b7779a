"""Static condensation of the DOFs inside the cells."""

from typing import Any

import numpy as np
import numpy.typing as npt

from ..fem.geometry import num_owned_cells
from ..kernels.fields import Layout
from ..kernels.jit import SCALAR
from .local_solves import Array, cholesky, library, pack


class Condensation:
    """Solves exactly inside each owned cell, and leaves a problem on the skeleton.

    Attributes:
        outer: The number of a cell's DOFs on its boundary. They come before the others.
    """

    def __init__(self, layout: Layout) -> None:
        self.outer = num_outer_dofs(layout)
        cells, inner = num_owned_cells(layout.space.mesh), layout.size - self.outer
        self._L = np.empty((cells, inner * (inner + 1) // 2))
        self._Y = np.empty((cells, inner, self.outer))
        self._data = (cells if inner else 0, self.outer, inner, layout.dofs, self._L, self._Y)
        self._work = np.empty((cells, inner), SCALAR), np.empty(self.outer, SCALAR)

    def condense(self, cells: slice, matrices: Array) -> Array:
        """Factor the interior blocks of some cells, and return their Schur complements."""
        B, I = slice(self.outer), slice(self.outer, None)  # noqa: E741
        L = cholesky(matrices[:, I, I])
        Y = np.linalg.solve(L, matrices[:, I, B])
        self._L[cells], self._Y[cells] = pack(L), Y
        return matrices[:, B, B] - Y.mT @ Y

    def eliminate(self, residual: npt.NDArray[Any]) -> None:
        """Move the interior part of a residual to the skeleton, ghosts included."""
        library().eliminate(*self._data, residual, *self._work)

    def substitute(self, solution: npt.NDArray[Any]) -> None:
        """Fill in the interiors, from the skeleton and the residual last eliminated."""
        library().substitute(*self._data, solution, *self._work)


def num_outer_dofs(layout: Layout) -> int:
    """The number of a cell's DOFs that lie on its boundary."""
    return int(layout.size - layout.space.ufl_element().num_entity_dofs[-1][0])
