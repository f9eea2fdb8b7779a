"""PETSc matrices with the layout of two function spaces."""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .dofs import global_indices, num_owned
from .requirements import require_petsc4py
from .types import INDEX, IS_COMPLEX, SCALAR, Array, Indices


def petsc_sizes(V: fem.FunctionSpace) -> tuple[int, int]:
    """PETSc's pair of the owned and the global size."""
    return num_owned(V), V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def matrix_from_rows(
    rows: fem.FunctionSpace,
    columns: fem.FunctionSpace,
    starts: Indices,
    indices: Indices,
    values: Array,
) -> PETSc.Mat:
    """An assembled AIJ matrix from its owned rows in CSR form, with global column indices."""
    csr = starts.astype(INDEX), indices.astype(INDEX), values.astype(SCALAR)
    sizes = petsc_sizes(rows), petsc_sizes(columns)
    matrix = PETSc.Mat().createAIJ(sizes, csr=csr, comm=rows.mesh.comm)
    return _like_dolfinx(matrix, rows, columns)


def matrix_from_blocks(
    rows: fem.FunctionSpace, columns: fem.FunctionSpace, owned: Any, other: Any
) -> PETSc.Mat:
    """An assembled AIJ matrix that takes over CSR arrays without copying them.

    `owned` has the owned columns, by local index, and `other` the rest, by global index.
    """
    comm, sizes = rows.mesh.comm, (petsc_sizes(rows), petsc_sizes(columns))
    arrays = (owned, other) if comm.size > 1 else owned
    matrix = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)
    return _like_dolfinx(matrix, rows, columns)


def matrix_from_entries(
    comm: MPI.Comm, sizes: tuple[int, int], rows: Indices, columns: Indices, values: Array
) -> PETSc.Mat:
    """An assembled AIJ matrix with some owned sizes, from entries by global index. Collective."""
    require_petsc4py()
    matrix = PETSc.Mat().create(comm)
    matrix.setSizes([(size, PETSc.DECIDE) for size in sizes])
    matrix.setType("aij")
    matrix.setPreallocationCOO(rows.astype(PETSc.IntType), columns.astype(PETSc.IntType))
    matrix.setValuesCOO((values if IS_COMPLEX else values.real).astype(PETSc.ScalarType))
    return matrix


def adjoint(matrix: PETSc.Mat) -> PETSc.Mat:
    """The conjugate transpose. Collective."""
    return matrix.hermitianTranspose(PETSc.Mat())


def galerkin(matrix: PETSc.Mat, basis: PETSc.Mat, tests: PETSc.Mat | None = None) -> PETSc.Mat:
    """Qᴴ A P, for a basis P and one of the tests Q, which by default is the same. Collective."""
    if tests is None and not IS_COMPLEX:  # This product takes no conjugate.
        return matrix.ptap(basis)
    left = adjoint(basis if tests is None else tests)
    right = matrix.matMult(basis)
    smaller = left.matMult(right)
    left.destroy()
    right.destroy()
    return smaller


def with_diagonal(matrix: PETSc.Mat, values: Array) -> PETSc.Mat:
    """A matrix plus a diagonal for which it may lack the places. It is used up. Collective."""
    (starts, columns, entries) = matrix.getValuesCSR()
    first = matrix.getOwnershipRange()[0]
    own = np.arange(first, first + len(values), dtype=columns.dtype)
    offsets = columns - own.repeat(np.diff(starts))
    places = np.flatnonzero(offsets == 0)
    entries[places] += values[columns[places] - first]
    is_new = values != 0
    is_new[columns[places] - first] = False
    new = np.flatnonzero(is_new)
    before = np.concatenate([[0], np.cumsum(offsets < 0)])
    places = starts[new] + before[starts[new + 1]] - before[starts[new]]
    starts[1:] += np.cumsum(is_new, dtype=starts.dtype)
    csr = starts, np.insert(columns, places, own[new]), np.insert(entries, places, values[new])
    whole = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    whole.setBlockSizes(*matrix.getBlockSizes())
    matrix.destroy()
    return whole


def add_matrix(total: PETSc.Mat, other: PETSc.Mat, needs_places: bool) -> None:
    """Add another matrix to one, which may have to get more places for that. Collective."""
    patterns, kept = PETSc.Mat.Structure, null_spaces(total)
    total.assemble()
    total.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    total.axpy(1, other, patterns.DIFFERENT if needs_places else patterns.SUBSET)
    total.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    set_null_spaces(total, kept)  # A new pattern is a new matrix to PETSc.


def null_spaces(matrix: PETSc.Mat) -> dict[str, PETSc.NullSpace]:
    """Those that are set on a matrix, by their kind."""
    kinds = ("NullSpace", "TransposeNullSpace", "NearNullSpace")
    return {kind: found for kind in kinds if (found := getattr(matrix, f"get{kind}")())}


def set_null_spaces(matrix: PETSc.Mat, found: dict[str, PETSc.NullSpace]) -> None:
    """Set such null spaces on a matrix."""
    for kind, null_space in found.items():
        getattr(matrix, f"set{kind}")(null_space)


def scaled(matrix: PETSc.Mat, rows: Any = 1, columns: Any = 1) -> PETSc.Mat:
    """The matrix itself, with its owned rows and columns times some factors. Collective."""
    right, left = matrix.createVecs()
    left.array[:], right.array[:] = rows, columns
    matrix.diagonalScale(left, right)
    left.destroy()
    right.destroy()
    return matrix


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy in compressed-row form. Collective."""
    return matrix.convert("aij", PETSc.Mat())


def joined(blocks: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
    """One matrix from rows of blocks. Each rank has its part of each block in turn. Collective."""
    nest = PETSc.Mat().createNest(blocks, comm=next(filter(None, blocks[0])).comm)
    whole = as_aij(nest)
    nest.destroy()
    return whole


def zero_matrix(comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
    """One without entries, of some owned sizes. Collective."""
    return matrix_from_entries(comm, (rows, columns), *np.zeros((3, 0)))


def embedding(comm: Any, places: Indices, size: int) -> PETSc.Mat:
    """The map that puts a vector's owned entries in some places of one with so many. Collective."""
    rows, columns = (comm.exscan(count) or 0 for count in (size, len(places)))
    entries = rows + places, columns + np.arange(len(places)), np.ones(len(places))
    return matrix_from_entries(comm, (size, len(places)), *entries)


def magnitudes(matrix: PETSc.Mat, squared: bool = False) -> PETSc.Mat:
    """The matrix of the magnitudes of the entries, or of their squares. Collective."""
    starts, columns, values = _owned_rows(matrix)
    values[:] = values * values.conj() if squared else abs(values)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values), comm=matrix.comm)


def row_norms(matrix: PETSc.Mat) -> Array:
    """The Euclidean norms of the owned rows. Collective."""
    starts, _, values = _owned_rows(matrix)
    sums = np.add.reduceat(np.append((values * values.conj()).real, 0), starts[:-1])
    return np.sqrt(sums * (np.diff(starts) > 0))


def _owned_rows(matrix: PETSc.Mat) -> Any:
    """Copies of the three arrays of the compressed-row form."""
    plain = matrix if matrix.getType() in ("seqaij", "mpiaij") else as_aij(matrix)
    arrays = plain.getValuesCSR()
    if plain is not matrix:
        plain.destroy()
    return arrays


def _like_dolfinx(matrix: PETSc.Mat, *spaces: fem.FunctionSpace) -> PETSc.Mat:
    """Give a matrix the block sizes, local numberings and options of DOLFINx's matrices."""
    sizes = [V.dofmap.index_map_bs for V in spaces]
    matrix.setBlockSizes(*sizes)
    blocks = (global_indices(V)[::size] // size for V, size in zip(spaces, sizes, strict=True))
    pairs = zip(blocks, sizes, strict=True)
    maps = [PETSc.LGMap().create(own.astype(INDEX), size, matrix.comm) for own, size in pairs]
    matrix.setLGMap(*maps)
    matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, True)
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    return matrix


def columns_of(matrix: PETSc.Mat) -> list[Array]:
    """The owned part of each. Collective."""
    return [matrix.getColumnVector(i).array_r.copy() for i in range(matrix.size[1])]
