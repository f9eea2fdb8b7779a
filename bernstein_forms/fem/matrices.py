"""PETSc matrices with the layout of two function spaces."""

from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from .dofs import Indices, global_indices, num_owned


def layout(V: fem.FunctionSpace) -> tuple[int, int]:
    """PETSc's pair of the owned and the global size."""
    return num_owned(V), V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def matrix_from_rows(
    rows: fem.FunctionSpace,
    columns: fem.FunctionSpace,
    starts: Indices,
    indices: Indices,
    values: npt.NDArray[Any] | None = None,
) -> PETSc.Mat:
    """An assembled AIJ matrix from its owned rows in CSR form, with global column indices.

    Like DOLFINx's matrices it knows the local numbering of both spaces.
    """
    comm, sizes = rows.mesh.comm, (rows.dofmap.index_map_bs, columns.dofmap.index_map_bs)
    csr = [np.asarray(array, PETSc.IntType) for array in (starts, indices)]
    if values is not None:
        csr.append(np.asarray(values, PETSc.ScalarType))
    matrix = PETSc.Mat().createAIJ((layout(rows), layout(columns)), sizes, csr=csr, comm=comm)
    maps = [
        PETSc.LGMap().create((global_indices(V)[::size] // size).astype(PETSc.IntType), size, comm)
        for V, size in zip((rows, columns), sizes, strict=True)
    ]
    matrix.setLGMap(*maps)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return matrix
