"""The sparsity pattern of a form's cell terms."""

from pathlib import Path

from petsc4py import PETSc

import numpy as np

from ...fem.dofs import global_indices, num_owned
from ...fem.geometry import num_owned_cells
from ...fem.matrices import matrix_from_blocks
from ...fem.parallel import collectively, exchange, owners
from ...fem.types import INDEX, SCALAR, Array, Indices
from ..analysis.fields import Layout
from ..generation.jit import load_file
from ..generation.library import Library

SOURCE = Path(__file__).with_suffix(".c")


def create_matrix(
    test: Layout, trial: Layout, cache: Path, chosen: Indices | None = None
) -> PETSc.Mat:
    """A zero matrix with a place for every pair of DOFs that share a cell. Collective.

    By default that is any of the owned cells.
    """
    V, comm = test.space, test.mesh.comm
    owned = slice(num_owned_cells(test.mesh)) if chosen is None else chosen
    count = len(test.dofs[owned])
    # The rows of one mesh entity have the same columns. The lowest of them names their group.
    rows, entities = global_indices(V), _entity_dofs(test)
    groups = np.empty_like(rows)
    for dofs in entities:
        groups[test.dofs[:, dofs]] = rows[test.dofs[:, dofs]].min(axis=1, keepdims=True)
    columns = np.sort(global_indices(trial.space).astype(INDEX)[trial.dofs[owned]], axis=1)

    # Each pair of a cell and one of its entities gives columns to a group, here or on its owner.
    samples = test.dofs[owned][:, [dofs[0] for dofs in entities]].ravel()
    cells = np.repeat(np.arange(count), len(entities))
    own = samples < num_owned(V)
    destinations = owners(V.dofmap.index_map)[samples[~own] // V.dofmap.index_map_bs]
    foreign, more = exchange(comm, destinations, groups[samples[~own]], columns[cells[~own]])
    first_row = V.dofmap.index_map.local_range[0] * V.dofmap.index_map_bs
    targets = np.concatenate([groups[samples[own]], foreign]) - first_row
    cells = np.concatenate([cells[own], count + np.arange(len(more))])
    with collectively(comm):
        library = load_file(SOURCE, cache)
        columns = np.concatenate([columns, more])
        starts, merged = _merge(library, num_owned(V), targets, cells, columns)
        # PETSc keeps the columns that this rank owns apart from the others.
        dofmap = trial.space.dofmap
        low, high = (end * dofmap.index_map_bs for end in dofmap.index_map.local_range)
        groups = groups[: num_owned(V)] - first_row
        outside = np.flatnonzero((merged < low) | (merged >= high))
        outside_starts = np.searchsorted(outside, starts)
        inside = np.delete(merged, outside) - INDEX.type(low)
        blocks = [
            _repeat(library, groups, starts - outside_starts, inside),
            _repeat(library, groups, outside_starts, merged[outside]),
        ]
    return matrix_from_blocks(V, trial.space, *blocks)


def _merge(
    library: Library, count: int, targets: Indices, cells: Indices, columns: Indices
) -> tuple[Indices, Indices]:
    """For each of `count` groups, the union of the columns of the cells that target it."""
    cell_starts = np.concatenate([[0], np.cumsum(np.bincount(targets, minlength=count))])
    starts, width = np.empty(count + 1, np.int64), columns.shape[1]
    merged, spare = np.empty((2, len(cells) * width), INDEX)
    by_group = cells[np.argsort(targets, kind="stable")]
    library.merge_columns(count, cell_starts, by_group, width, columns, starts, merged, spare)
    return starts, merged[: starts[-1]]


def _repeat(
    library: Library, groups: Indices, group_starts: Indices, group_columns: Indices
) -> tuple[Array, ...]:
    """CSR arrays in which each row has the columns of its group."""
    starts = np.concatenate([[0], np.cumsum(np.diff(group_starts)[groups])])
    if starts[-1] > np.iinfo(INDEX).max:
        raise ValueError(f"{starts[-1]:,} non-zeros overflow PETSc's indices. Use more ranks.")
    indices = np.empty(starts[-1], INDEX)
    library.repeat_rows(len(groups), groups, group_starts, group_columns, indices)
    return starts.astype(INDEX), indices, np.zeros(starts[-1], SCALAR)


def _entity_dofs(layout: Layout) -> list[list[int]]:
    """The basis functions of each entity of the cell that has any."""
    dofmap = layout.space.dofmap
    size, counts = dofmap.bs, layout.space.ufl_element().num_entity_dofs
    entities = [(dim, i) for dim, row in enumerate(counts) for i in range(len(row))]
    found = [dofmap.dof_layout.entity_dofs(*entity) for entity in entities]
    return [[size * dof + b for dof in dofs for b in range(size)] for dofs in found if dofs]
