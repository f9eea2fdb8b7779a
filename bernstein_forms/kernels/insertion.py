"""Adding cell matrices to a PETSc matrix.

Once cell matrices cost O(1) an entry, PETSc's search for each entry's place costs several times
more than they do. So cells without ghost DOFs are written straight into the matrix's arrays.
"""

import ctypes
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from .fields import Layout
from .jit import INDEX, SCALAR, load_file

SOURCE = Path(__file__).with_suffix(".c")


def add_cell_matrices(
    matrix: PETSc.Mat,
    chunks: Iterable[tuple[slice, npt.NDArray[Any]]],
    rows: npt.NDArray[Any],
    columns: npt.NDArray[Any],
    active: npt.NDArray[np.bool_],
) -> None:
    """Add the matrices of the active cells at local rows and columns; negative ones are skipped."""
    height, width = matrix.getLocalSize()
    arrays = _owned_block(matrix)
    direct = (rows.max(axis=1) < height) & (columns.max(axis=1) < width) & (arrays is not None)
    place = np.zeros(width, INDEX)
    for cells, matrices in chunks:
        r, c = rows[cells], columns[cells]
        if (chosen := np.flatnonzero(active[cells] & direct[cells])).size:
            arguments = (len(chosen), chosen, matrices, r.shape[1], r, c.shape[1], c)
            if load_file(SOURCE).insert(*arguments, *(arrays or ()), place):
                raise ValueError("out lacks entries that the form needs. Assemble without out.")
        if (chosen := np.flatnonzero(active[cells] & ~direct[cells])).size:
            matrix.setValuesLocalRCV(
                r[chosen], c[chosen], matrices[chosen].reshape(len(chosen), -1), True
            )


def free_dofs(layout: Layout, fixed: npt.NDArray[np.bool_]) -> npt.NDArray[Any]:
    """The DOFs of each cell, with -1 for the fixed ones."""
    dofs = layout.dofs
    return np.asarray(np.where(fixed[dofs], -1, dofs) if fixed.any() else dofs, INDEX)


def add_to_diagonal(matrix: PETSc.Mat, rows: npt.NDArray[np.bool_], value: float) -> None:
    """Add a value to the diagonal of some owned rows."""
    if (dofs := np.flatnonzero(rows).astype(INDEX)[:, None]).size:
        matrix.setValuesLocalRCV(dofs, dofs, np.full(dofs.shape, value, SCALAR), True)


def _owned_block(matrix: PETSc.Mat) -> list[npt.NDArray[Any]] | None:
    """The CSR arrays of the owned rows and columns, if any. petsc4py gives only copies."""
    function = getattr(ctypes.CDLL(PETSc.__file__), "MatSeqAIJGetCSRAndMemType", None)
    if function is None or not matrix.assembled or matrix.getType() not in ("seqaij", "mpiaij"):
        return None
    block, pointers = matrix.getDiagonalBlock(), [ctypes.c_void_p() for _ in range(3)]
    if function(ctypes.c_void_p(block.handle), *map(ctypes.byref, pointers), None):
        return None

    def view(pointer: ctypes.c_void_p, size: int, dtype: np.dtype[Any]) -> npt.NDArray[Any]:
        memory = (ctypes.c_char * (size * dtype.itemsize)).from_address(pointer.value or 0)
        return np.frombuffer(memory, dtype) if size else np.zeros(0, dtype)

    starts = view(pointers[0], block.getSize()[0] + 1, INDEX)
    count = int(starts[-1])
    return [starts, view(pointers[1], count, INDEX), view(pointers[2], count, SCALAR)]
