"""The solve in a space of low degree."""

from petsc4py import PETSc

import numpy as np

from ..fem.dofs import numbering
from ..fem.options import default_options
from ..kernels.arrays import INDEX, SCALAR
from .auxiliary import GAMG, configure_multigrid
from .factors import Factors
from .frames import Frame
from .model import Model
from .reference import Array
from .sorting import SortedCells
from .subspace import Subspace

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

    def __init__(
        self, cells: SortedCells, frame: Frame, fixed: Array, prefix: str, has_waves: bool
    ) -> None:
        """Multigrid would lose waves on its coarser levels, so they get factors at any size."""
        self._space = space = Subspace(cells, frame)
        self._fixed = space.touching(fixed)
        self._matrix = self._create_matrix()
        self.solver, self._defaults = Factors(cells.mesh.comm, prefix), dict[str, object]()
        unknowns = cells.mesh.comm.allreduce((~self._fixed[: space.owned]).sum())
        limit = MAX_DIRECT.get((cells.definition.n, cells.definition.k), np.inf)
        is_multigrid = unknowns > limit and not has_waves
        self.is_costly = is_multigrid or (cells.definition.n == 3 and unknowns > COSTLY)
        if is_multigrid:
            configure_multigrid(self.solver.ksp, self._matrix, space, self._fixed)
            self._defaults = GAMG
        with default_options(prefix, self._defaults):
            self.solver.ksp.setFromOptions()

    def update(self, model: Model) -> None:
        """Take a model."""
        space, size = self._space, self._space.columns.shape[1]
        ones = self._fixed[: space.owned].sum()
        values = np.zeros(len(model.rough) * (size * model.cells.copies) ** 2 + ones, SCALAR)
        values[len(values) - ones :] = 1
        matrices = values[: len(values) - ones].reshape(-1, *[model.cells.copies] * 2, size, size)
        for cells, part in model.integrals(space.frame.matrix, _products):
            matrices[cells] += part
        self._matrix.setValuesCOO(values)
        with default_options(self.solver.ksp.getOptionsPrefix(), self._defaults):
            self.solver.update(self._matrix, space.cells.definition.n)

    def correct(self, defect: Array, result: Array) -> None:
        """Set the owned part of `result` to the step that removes a defect."""
        coefficients = self._space.restrict(defect)
        coefficients[self._fixed[: len(coefficients)]] = 0
        coefficients[:] = -self.solver.solve(coefficients)
        coefficients[self._fixed[: len(coefficients)]] = 0
        self._space.prolong(result)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.solver.destroy()
        self._matrix.destroy()

    def _create_matrix(self) -> PETSc.Mat:
        """A matrix for values with axes (cell, field, field, function, function), and then ones."""
        space, mesh, copies = self._space, self._space.cells.mesh, self._space.cells.copies
        numbers = numbering(space.index_map, copies).astype(INDEX)
        columns = space.columns[: mesh.topology.index_map(mesh.topology.dim).size_local]
        free = np.where(self._fixed, -1, numbers)[
            copies * columns[:, None] + np.arange(copies)[:, None]
        ]
        pairs = np.broadcast_arrays(free[:, :, None, :, None], free[:, None, :, None, :])
        diagonal = numbers[: space.owned][self._fixed[: space.owned]]
        matrix = PETSc.Mat().create(mesh.comm)
        matrix.setSizes([(space.owned, PETSc.DECIDE)] * 2, copies)
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(np.concatenate([part.ravel(), diagonal]) for part in pairs))
        return matrix


def _products(root: Array) -> Array:
    return root.mT[:, None] @ root
