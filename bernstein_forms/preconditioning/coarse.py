"""The solve in a space of low degree."""

from petsc4py import PETSc

import numpy as np

from ..fem.dofs import numbering
from ..fem.matrices import SAME_PLACES
from ..fem.options import default_options
from ..fem.periodic.ties import tied_matrix
from ..kernels.arrays import INDEX, SCALAR
from .auxiliary import GAMG, configure_multigrid
from .boundary import Boundary
from .factors import Factors
from .frames import Frame
from .model import Model
from .reference import Array
from .seams import Untied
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

    def __init__(self, cells: SortedCells, frame: Frame, prefix: str, has_waves: bool) -> None:
        self._space, self._prefix, self._has_waves = Subspace(cells, frame), prefix, has_waves
        self._matrices: list[PETSc.Mat] = []

    def update(self, model: Model, boundary: Boundary) -> None:
        """Take a model and its conditions."""
        space, size = self._space, self._space.columns.shape[1]
        space.tie(boundary.rules)
        if not self._matrices:
            self._prepare(boundary)
        ones = self._fixed[: space.owned].sum()
        values = np.zeros(len(model.rough) * (size * model.cells.copies) ** 2 + ones, SCALAR)
        values[len(values) - ones :] = 1
        matrices = values[: len(values) - ones].reshape(-1, *[model.cells.copies] * 2, size, size)
        for cells, part in model.integrals(space.frame.matrix, _products):
            matrices[cells] += part
        self._matrices[0].setValuesCOO(values)
        if space.ties:
            self._tie()
            Untied(self._matrices[0], space.ties, boundary.rules).attach(self._matrices[1])
        with default_options(self._prefix, self._defaults):
            self.solver.update(self._matrices[-1], space.cells.definition.n)

    def correct(self, defect: Array, result: Array) -> None:
        """Set the owned part of `result` to the step that removes a defect."""
        coefficients = self._space.restrict(defect)
        coefficients[self._fixed[: len(coefficients)]] = 0
        coefficients[:] = -self.solver.solve(coefficients)
        coefficients[self._fixed[: len(coefficients)]] = 0
        self._space.prolong(result)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for held in [self.solver, *self._matrices] if self._matrices else ():
            held.destroy()

    def _prepare(self, boundary: Boundary) -> None:
        """Multigrid would lose waves on its coarser levels, so they get factors at any size."""
        space, comm, definition = (
            self._space,
            self._space.cells.mesh.comm,
            self._space.cells.definition,
        )
        self._fixed = space.touching(boundary.fixed)
        self.solver = Factors(comm, self._prefix, is_symmetric=not space.ties.may_be_complex)
        self._matrices, self._defaults = [self._create_matrix()], dict[str, object]()
        unknowns = comm.allreduce((~self._fixed[: space.owned] & ~space.ties.is_image).sum())
        limit = MAX_DIRECT.get((definition.n, definition.k), np.inf)
        is_multigrid = unknowns > limit and not self._has_waves
        self.is_costly = is_multigrid or (definition.n == 3 and unknowns > COSTLY)
        if is_multigrid:
            configure_multigrid(
                self.solver.ksp, self._matrices[0], space, self._fixed, boundary.rules
            )
            self._defaults = GAMG
        with default_options(self._prefix, self._defaults):
            self.solver.ksp.setFromOptions()

    def _tie(self) -> None:
        """Put Cᴴ A C after A. It stays one object, so that its factors keep their analysis."""
        tied = tied_matrix(self._matrices[0], self._space.ties)
        if self._matrices[1:]:
            self._matrices[1].setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            tied.copy(self._matrices[1], SAME_PLACES)
            tied.destroy()
        else:
            self._matrices.append(tied)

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
