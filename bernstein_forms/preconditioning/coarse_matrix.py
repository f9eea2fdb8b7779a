"""The matrix of a model in a space of low degree."""

from petsc4py import PETSc

import numpy as np

from ..fem.dofs import numbering
from ..fem.geometry import num_owned_cells
from ..fem.matrices import galerkin, matrix_from_entries
from ..fem.parallel import on_any_rank
from ..kernels.arrays import INDEX, SCALAR
from .model import Model
from .reference import Array
from .subspace import Subspace


class CoarseMatrix:
    """It has a one on the diagonal for each fixed function and each periodic image. Collective.

    Attributes:
        matrix: The matrix. Its pattern stays, so that its factors keep their analysis.
    """

    def __init__(self, space: Subspace, fixed: Array) -> None:
        self._space, copies, self._comm = space, space.cells.copies, space.cells.mesh.comm
        numbers, is_image = numbering(space.index_map, copies).astype(INDEX), space.images()
        columns = space.columns[: num_owned_cells(space.cells.mesh)]
        functions = copies * columns[:, None] + np.arange(copies)[:, None]
        self._free = np.where(fixed, -1, numbers)[functions]
        self._at_seams = is_image[functions].any(axis=(1, 2))
        self._ones = numbers[: space.owned][(fixed | is_image)[: space.owned]]
        self._pattern = np.zeros(0, INDEX)
        self.matrix = PETSc.Mat().create(self._comm)
        self.matrix.setSizes([(space.owned, PETSc.DECIDE)] * 2, copies)
        self.matrix.setType("aij")
        self.matrix.setUp()

    def assembled(self, model: Model) -> PETSc.Mat:
        """The matrix with the values of a model, at the present phases."""
        count, copies, size = self._free.shape
        blocks = np.zeros((count, copies, copies, size, size), SCALAR)
        for cells, part in model.integrals(self._space.frame.matrix, _products):
            blocks[cells] += part
        *pattern, tied = self._tied(blocks[self._at_seams])
        if on_any_rank(self._comm, not np.array_equal(pattern, self._pattern)):
            self._pattern, inside = np.array(pattern), _places(self._free[~self._at_seams])
            pairs = zip(inside, pattern, strict=True)
            self.matrix.setPreallocationCOO(
                *(np.concatenate([*pair, self._ones]) for pair in pairs)
            )
        plain = blocks[~self._at_seams] if self._space.ties else blocks
        self.matrix.setValuesCOO(np.concatenate([plain.ravel(), tied, np.ones(len(self._ones))]))
        return self.matrix

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.matrix.destroy()

    def _tied(self, blocks: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and values of Cᴴ A C, for the A of the cells that have images."""
        if not (ties := self._space.ties):
            return np.zeros(0, INDEX), np.zeros(0, INDEX), np.zeros(0)
        sizes, places = self.matrix.getLocalSize(), _places(self._free[self._at_seams])
        plain = matrix_from_entries(self._comm, sizes, *places, blocks.ravel())
        tied = galerkin(plain, ties.matrix)
        starts, columns, values = tied.getValuesCSR()
        rows = np.arange(*tied.getOwnershipRange(), dtype=INDEX).repeat(np.diff(starts))
        plain.destroy()
        tied.destroy()
        return rows, columns, values


def _places(numbers: Array) -> tuple[Array, Array]:
    """The rows and columns for values with axes (cell, field, field, function, function)."""
    rows, columns = np.broadcast_arrays(numbers[:, :, None, :, None], numbers[:, None, :, None, :])
    return rows.ravel(), columns.ravel()


def _products(root: Array) -> Array:
    return root.mT[:, None] @ root
