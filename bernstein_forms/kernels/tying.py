"""Assembled matrices under periodic conditions."""

from petsc4py import PETSc

import numpy as np

from ..fem.matrices import add_matrix, galerkin, joined, with_diagonal
from ..fem.parallel import on_any_rank
from ..fem.types import Array
from ..fem.vectors import read, write
from .conditions import Constraints
from .execution.blocks import BlockForm


class Tying:
    """Turns each block A of a form into Cᴴ A C. All methods are collective."""

    def __init__(self, form: BlockForm) -> None:
        self._form = form
        self._pattern: object = None

    def add_to(
        self,
        matrix: PETSc.Mat,
        plain: PETSc.Mat,
        rows: Constraints,
        columns: Constraints,
        diag: float,
    ) -> None:
        """Add the tied blocks to a matrix, which gets the places that this needs.

        `plain` is the matrix without any conditions, as a nest if there are blocks. It is used up.
        """
        form, blocks = self._form, {}
        for (i, j), block in form.blocks.items():
            part = plain.getNestSubMatrix(i, j) if form.is_blocked else plain
            bases = columns.basis(j), rows.basis(i)
            blocks[i, j] = galerkin(part, *bases)
            if block.is_square:
                blocks[i, j] = with_diagonal(blocks[i, j], diag * rows.fixed[form.test.slices[i]])
            for held in (part, *bases):
                held.destroy()
        plain.destroy()
        sums = self._sums(matrix, blocks)
        # A matrix whose pattern stays keeps the analysis of its factors.
        pattern = matrix.handle, [tied.getInfo()["nz_used"] for _, tied in sums]
        is_new = on_any_rank(form.comm, pattern != self._pattern)
        self._pattern = pattern
        for total, tied in sums:
            add_matrix(total, tied, is_new)
        matrix.assemble()
        for held in (*blocks.values(), *(tied for _, tied in sums)):
            held.destroy()

    def _sums(
        self, matrix: PETSc.Mat, blocks: dict[tuple[int, int], PETSc.Mat]
    ) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        """Pairs of a part of the matrix and what is to be added to it."""
        if matrix.getType() == "nest":
            return [(matrix.getNestSubMatrix(*place), tied) for place, tied in blocks.items()]
        if not self._form.is_blocked:
            return [(matrix, blocks[0, 0])]
        return [(matrix, joined(self._form.arranged(blocks)))]


def fit_null_spaces(matrix: PETSc.Mat, is_image: Array) -> None:
    """A user gives whole fields, such as constants. A tied matrix needs zero at the images."""
    for kind in ("NullSpace", "TransposeNullSpace"):
        given = getattr(matrix, f"get{kind}")()
        if not given or given.getAttr(__name__):
            continue
        fields = [*map(read, given.getVecs()), *[np.ones(len(is_image))] * given.hasConstant()]
        vectors = [write(matrix.createVecRight(), field * ~is_image) for field in fields]
        for i, vector in enumerate(vectors):
            for other in vectors[:i]:
                vector.axpy(-vector.dot(other), other)
            vector.normalize()
        fitted = PETSc.NullSpace().create(vectors=vectors, comm=matrix.comm)
        fitted.setAttr(__name__, True)
        getattr(matrix, f"set{kind}")(fitted)
