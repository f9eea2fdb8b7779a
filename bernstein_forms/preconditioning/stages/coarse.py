"""The solve in a space of low degree."""

import numpy as np

from ...fem.options import default_options
from ...fem.types import Array
from ..functions.boundary import Boundary
from ..functions.frames import Frame
from ..functions.sorting import SortedCells
from ..functions.subspace import Subspace
from ..functions.whitney import Whitney
from ..inspection.model import Model
from .auxiliary import GAMG, configure_multigrid
from .coarse_matrix import CoarseMatrix
from .factors import Factors, direct_share

MAX_DIRECT = {(3, 0): 8_000, (3, 1): 15_000, (3, 2): 50_000, (2, 0): 50_000, (2, 1): 150_000}
"""By dimension and form degree, the most unknowns for which factors are faster than multigrid."""
COSTLY = 2_000
"""In 3D, factors for more unknowns have so much fill that their solves are costly."""


class Coarse:
    """An assembled matrix and a KSP for it. All methods are collective.

    Attributes:
        solver: The KSP, with its vectors.
        is_costly: Whether a solve takes longer than a sweep of the smoother at a low degree.
    """

    def __init__(self, cells: SortedCells, frame: Frame, prefix: str, has_waves: bool) -> None:
        self._space = Subspace(cells, frame)
        self._prefix = prefix
        self._has_waves = has_waves
        self._matrix: CoarseMatrix | None = None
        self._whitney: Whitney | None = None

    def update(self, model: Model, boundary: Boundary) -> None:
        """Take a model, and some conditions, which must fix the same DOFs each time."""
        self._space.tie(boundary.rules)
        if self._whitney:
            self._whitney.tie(boundary.rules)
        self._matrix = self._matrix or self._prepare(boundary, model.is_symmetric)
        matrix = self._matrix.assembled(model)
        dim = self._space.cells.definition.n
        with default_options(self._prefix, GAMG if self._whitney else {}):
            self.solver.update(matrix, dim, is_periodic=bool(self._space.ties))

    def correct(self, defect: Array, result: Array) -> None:
        """Set the owned part of `result` to the step that removes a defect."""
        coefficients = self._space.restrict(defect)
        coefficients[self._fixed[: len(coefficients)]] = 0
        coefficients[:] = -self.solver.solve(coefficients)
        coefficients[self._fixed[: len(coefficients)]] = 0
        self._space.prolong(result)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        if self._matrix:
            self.solver.destroy()
            self._matrix.destroy()

    def _prepare(self, boundary: Boundary, is_symmetric: bool) -> CoarseMatrix:
        """Multigrid would lose waves on its coarser levels, so they get factors at any size."""
        space, cells, ties = self._space, self._space.cells, self._space.ties
        n, k, comm = cells.definition.n, cells.definition.k, cells.mesh.comm
        self._fixed = space.touching(boundary.fixed)
        matrix = CoarseMatrix(space, self._fixed)
        self.solver = Factors(comm, self._prefix, is_symmetric and not ties.may_be_complex)
        unknowns = comm.allreduce((~self._fixed[: space.owned] & ~ties.is_image).sum())
        limit = MAX_DIRECT.get((n, k), np.inf)
        if cells.definition.degree > 1:  # At degree 1 factors also save all iterations.
            limit *= direct_share(n, bool(ties))
        is_multigrid = unknowns > limit and not self._has_waves
        self.is_costly = is_multigrid or (n == 3 and unknowns > COSTLY)
        if is_multigrid:
            self._whitney = Whitney(cells, boundary.rules)
            configure_multigrid(self.solver.ksp, matrix.matrix, self._whitney, k, self._fixed)
        with default_options(self._prefix, GAMG if is_multigrid else {}):
            self.solver.ksp.setFromOptions()
        return matrix
