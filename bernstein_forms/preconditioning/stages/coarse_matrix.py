"""The matrix of a model in a space of low degree."""

from petsc4py import PETSc

import numpy as np

from ...fem.dofs import numbering
from ...fem.geometry import num_owned_cells
from ...fem.matrices import galerkin, matrix_from_entries
from ...fem.parallel import on_any_rank
from ...fem.requirements import require_petsc4py
from ...fem.types import INDEX, SCALAR, Array
from ..functions.subspace import Subspace
from ..inspection.model import Model


class CoarseMatrix:
    """It has a one on the diagonal for each fixed function and each periodic image. Collective.

    Attributes:
        matrix: The matrix. Its pattern stays, so that its factors keep their analysis.
    """

    def __init__(self, space: Subspace, fixed: Array) -> None:
        self._space, copies, self._comm = space, space.cells.copies, space.cells.mesh.comm
        numbers = numbering(space.index_map, copies).astype(INDEX)
        is_image = space.images()
        columns = space.columns[: num_owned_cells(space.cells.mesh)]
        functions = copies * columns[:, None] + np.arange(copies)[:, None]
        self._free = np.where(fixed, -1, numbers)[functions]
        self._at_seams = is_image[functions].any(axis=(1, 2))
        self._ones = numbers[: space.owned][(fixed | is_image)[: space.owned]]
        self.matrix = PETSc.Mat().create(self._comm)
        self.matrix.setSizes([(space.owned, PETSc.DECIDE)] * 2, copies)
        self.matrix.setType("aij")
        self.matrix.setUp()
        self._tied_places = np.zeros(0, INDEX)
        if not space.ties:
            self._allocate(np.zeros((2, 0), INDEX))

    def assembled(self, model: Model) -> PETSc.Mat:
        """The matrix with the values of a model, at the present phases."""
        count, copies, size = self._free.shape
        values = np.zeros((end := count * (copies * size) ** 2) + len(self._ones), SCALAR)
        blocks = values[:end].reshape(count, copies, copies, size, size)
        values[end:] = 1
        for cells, part in model.integrals(self._space.frame.matrix, _products):
            blocks[cells] += part
        if self._space.ties:
            *places, tied = self._tied(blocks[self._at_seams])
            if on_any_rank(self._comm, not np.array_equal(places, self._tied_places)):
                self._allocate(np.array(places))
            values = np.concatenate([values, tied])
        self.matrix.setValuesCOO(values)
        return self.matrix

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.matrix.destroy()

    def _allocate(self, tied_places: Array) -> None:
        """The values are those of the cells away from the seams, the ones, and the tied entries."""
        plain = _places(np.where(self._at_seams[:, None, None], -1, self._free))
        pairs = zip(plain, tied_places, strict=True)
        self._tied_places = tied_places
        require_petsc4py()
        self.matrix.setPreallocationCOO(*(np.concatenate([a, self._ones, b]) for a, b in pairs))

    def _tied(self, blocks: Array) -> tuple[Array, Array, Array]:
        """The rows, columns and values of Cᴴ A C, for the A of the cells that have images."""
        sizes = self.matrix.getLocalSize()
        places = _places(self._free[self._at_seams])
        plain = matrix_from_entries(self._comm, sizes, *places, blocks.ravel())
        tied = galerkin(plain, self._space.ties.matrix)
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
