"""Adding cell matrices to a PETSc matrix.

Once cell matrices cost O(1) an entry, PETSc's search for each entry's place costs several times
more than they do. So cells without ghost DOFs are written straight into the matrix's arrays.
"""

import ctypes
from pathlib import Path
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from ...fem.types import INDEX, SCALAR, Array, Indices, Mask
from ..generation.jit import load_file
from .cell_matrices import CellMatrices

SOURCE = Path(__file__).with_suffix(".c")
PETSC = ctypes.CDLL(PETSc.__file__)


class Side(NamedTuple):
    """The rows or the columns that cell matrices go to."""

    dofs: Indices
    """The local DOFs of a space, with axes (cell, basis function)."""
    fixed: Mask
    """The DOFs whose entries stay zero."""
    offset: int = 0
    """Where the space starts in the local numbering of the matrix."""


def add_cell_matrices(matrix: PETSc.Mat, source: CellMatrices, rows: Side, columns: Side) -> None:
    """Add the matrices of some cells."""
    arrays, direct = _owned_block(matrix), np.zeros(len(rows.dofs), bool)
    if arrays is not None:
        ranges = matrix.getOwnershipRange(), matrix.getOwnershipRangeColumn()
        own_rows, own_columns = map(_positions, (rows, columns), matrix.getLGMap(), ranges)
        height, width = matrix.getLocalSize()
        direct = np.ones(len(own_rows), bool)
        for places, end in [(own_rows, height), (own_columns, width)]:
            direct[np.flatnonzero(places >= end) // places.shape[1]] = False
        place = np.zeros(width, INDEX)
    for cells, matrices in source.chunks():
        if (chosen := np.flatnonzero(direct[cells])).size:
            r, c = own_rows[cells], own_columns[cells]
            arguments = (len(chosen), chosen, matrices, r.shape[1], r, c.shape[1], c)
            if load_file(SOURCE, source.cache).insert(*arguments, *(arrays or ()), place):
                raise ValueError("out lacks entries that the form needs. Assemble without out.")
        if (chosen := np.flatnonzero(~direct[cells])).size:
            # Zeros are added, not skipped: PETSc drops the places that a first assembly leaves out.
            r = rows.dofs[cells][chosen]
            c = columns.dofs[cells][chosen]
            values = matrices[chosen]
            values[rows.fixed[r]] = 0
            values.mT[columns.fixed[c]] = 0
            r = (r + rows.offset).astype(INDEX)
            c = (c + columns.offset).astype(INDEX)
            matrix.setValuesLocalRCV(r, c, values.reshape(len(chosen), -1), True)


def _positions(side: Side, numbering: PETSc.LGMap, owned: tuple[int, int]) -> Array:
    """Each cell's places in the owned block: -1 for a fixed DOF, and past its end for a ghost."""
    places = numbering.indices[side.offset :][: len(side.fixed)] - INDEX.type(owned[0])
    places[places < 0] = owned[1] - owned[0]
    places[side.fixed] = -1
    return places[side.dofs]


def _owned_block(matrix: PETSc.Mat) -> list[Array] | None:
    """The CSR arrays of the owned rows and columns, if any. petsc4py gives only copies."""
    function = getattr(PETSC, "MatSeqAIJGetCSRAndMemType", None)
    if function is None or not matrix.assembled or matrix.getType() not in ("seqaij", "mpiaij"):
        return None
    block = matrix.getDiagonalBlock()
    pointers = [ctypes.c_void_p() for _ in range(3)]
    if function(ctypes.c_void_p(block.handle), *map(ctypes.byref, pointers), None):
        return None

    def view(pointer: ctypes.c_void_p, size: int, dtype: np.dtype[Any]) -> Array:
        memory = (ctypes.c_char * (size * dtype.itemsize)).from_address(pointer.value or 0)
        return np.frombuffer(memory, dtype) if size else np.zeros(0, dtype)

    starts = view(pointers[0], block.getSize()[0] + 1, INDEX)
    count = int(starts[-1])
    return [starts, view(pointers[1], count, INDEX), view(pointers[2], count, SCALAR)]
