"""The functions of a frame on all cells of a mesh."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ...fem.parallel import collectively, size_with_ghosts
from ...fem.periodic.equations import Rule
from ...fem.periodic.ties import Family, Ties
from ...fem.periodic.turns import all_turns
from ...fem.types import SCALAR, Array, Indices
from ...kernels.arrays import lanes, runs_of, vectors
from ...kernels.generation.jit import load_file
from .frames import Frame
from .sorting import SortedCells

PANEL = 12
NEARBY = 2048
"""So many consecutive cells have their DOFs in cache together."""


class Block(NamedTuple):
    """The DOFs of the owned entities of one dimension, and the functions of their closures."""

    rows: Indices
    columns: Indices
    """The functions of the entity itself come last."""
    own: int
    """How many those are."""
    struct: Any


class Subspace:
    """Numbers the functions, and maps between their coefficients and the space's. Collective.

    The owner of an entity owns its DOFs and its functions, so only the functions have ghosts here.
    With several fields, each function is there once for each, one after the other.

    Attributes:
        cells: The sorted cells.
        frame: The frame.
        index_map: The distribution of the functions of one field.
        owned: The number of coefficients that this rank owns.
        columns: The local functions of one field, with axes (sorted cell, function).
        coefficients: Those of the local functions.
        ties: How periodic conditions join them. The function of a tied entity reaches across.
    """

    def __init__(self, cells: SortedCells, frame: Frame) -> None:
        self.cells, self.frame = cells, frame
        entities = {dim: cells.entities(dim) for dim in np.flatnonzero(frame.counts).tolist()}
        self.index_map, starts = _number(cells.mesh, {dim: frame.counts[dim] for dim in entities})
        own = {dim: np.arange(frame.counts[dim], dtype=np.int32) for dim in entities}
        numbers = (starts[dim][table][:, :, None] + own[dim] for dim, table in entities.items())
        self.columns = np.hstack([n.reshape(len(n), n.shape[1] * n.shape[2]) for n in numbers])
        self._vector = la.vector(self.index_map, cells.copies, SCALAR)
        self.coefficients = self._vector.array
        self.owned = self.index_map.size_local * cells.copies
        self._starts = starts
        self.tie([])
        with collectively(cells.mesh.comm):
            self._library = load_file(Path(__file__).with_suffix(".c"), cells.cache)
        self._blocks = [
            self._block(dim, entities[dim] if dim in entities else cells.entities(dim))
            for dim, faces in enumerate(cells.definition.entities)
            if cells.functions[faces[0]]
        ]

    def tie(self, rules: Sequence[Rule]) -> None:
        """Take the periodic conditions of the fields."""
        counts, generators = self.frame.counts, self.frame.generators
        dims = [dim for dim in self._starts if rules and dim < len(generators)]
        turns = {dim: all_turns(dim, generators[dim], counts[dim]) for dim in dims}
        families = [Family(dim, rules, turns[dim], partial(self._places, dim)) for dim in dims]
        self.ties = Ties(self.cells.mesh, np.zeros(self.owned, bool), families)

    def restrict(self, residual: Array) -> Array:
        """The owned `coefficients`, set to a residual's values on the functions."""
        self.coefficients[:] = 0
        for block in self._blocks:
            self._library.restrict_to_columns(block.struct, residual, self.coefficients)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self.ties.fold(self.coefficients[: self.owned])

    def prolong(self, result: Array) -> None:
        """Set the fields' owned DOFs to the sum of the functions, by the owned `coefficients`."""
        self.ties.expand(self.coefficients)
        self._vector.scatter_forward()
        for block in self._blocks:
            self._library.prolong_to_rows(block.struct, self.coefficients, result)

    def touching(self, marked: Array) -> Array:
        """Which local functions belong to the closure of an entity with a marked DOF."""
        return self._marks(block.columns[marked[block.rows].any(axis=1)] for block in self._blocks)

    def holding(self, marked: Array) -> Array:
        """Which local functions belong to an entity with a marked DOF."""
        own = ((b.columns[:, b.columns.shape[1] - b.own :], b.rows) for b in self._blocks)
        return self._marks(columns[marked[rows].any(axis=1)] for columns, rows in own)

    def images(self) -> Array:
        """Which local functions are periodic images."""
        self.coefficients[: self.owned] = self.ties.is_image
        self._vector.scatter_forward()
        return self.coefficients != 0

    def summed(self, values: Array) -> Array:
        """For the owned functions, the sums of values with axes (owned cell, function, field)."""
        array = self.coefficients.reshape(-1, self.cells.copies)
        columns = self.columns[: len(values)]
        array[:] = 0
        for field in range(self.cells.copies):
            for part in (np.real, np.imag)[: 1 + np.iscomplexobj(values)]:
                sums = np.bincount(columns.ravel(), part(values[:, :, field]).ravel(), len(array))
                part(array)[:, field] = sums
        self._vector.scatter_reverse(la.InsertMode.add)
        return self.ties.summed(self.coefficients[: self.owned].copy())

    def _places(self, dim: int, entities: Indices) -> Indices:
        size = self.cells.copies
        return size * self._starts[dim][entities, None] + np.arange(size * self.frame.counts[dim])

    def _marks(self, chosen: Any) -> Array:
        self.coefficients[:] = 0
        for columns in chosen:
            self.coefficients[columns] = 1
        self._vector.scatter_reverse(la.InsertMode.add)
        self.coefficients[:] = self.ties.spread(self.coefficients != 0)
        self._vector.scatter_forward()
        return self.coefficients != 0

    def _block(self, dim: int, entities: Indices) -> Block:
        cells = self.cells
        copies = self.cells.copies
        faces = self.cells.definition.entities[dim]
        # Any one cell of an entity has all of its closure.
        index_map = cells.mesh.topology.index_map(dim)
        places = np.empty(size_with_ghosts(index_map), np.int64)
        places[entities.ravel()] = np.arange(entities.size)
        cell, entity = np.divmod(np.sort(places[: index_map.size_local]), len(faces))
        # A batch of interiors has one order, so that they are turned together.
        turns = dim == cells.definition.n and len(cells.orders) > 1
        groups = cell // NEARBY * len(cells.orders) + cells.order[cell] if turns else 0 * cell
        by_group = np.argsort(groups, kind="stable")
        cell, entity, groups = cell[by_group], entity[by_group], groups[by_group]
        starts = _batch_starts(np.tile(groups, copies))
        closures = np.array([self._closure(face) for face in faces])
        rows = cells.dofs(dim, cell, entity)
        columns = self.columns.ravel()[cell[:, None] * self.columns.shape[1] + closures[entity]]
        columns = copies * columns + np.arange(copies, dtype=np.int32)[:, None, None]
        rows, columns = (part.reshape(-1, part.shape[2]) for part in (rows, columns))
        matrix = self.frame.matrix[np.ix_(cells.functions[faces[0]], closures[0])]
        struct = self._library.struct(
            "block",
            batches=len(starts) - 1,
            batch_start=starts,
            rows=matrix.shape[0],
            columns=matrix.shape[1],
            row_dofs=runs_of(rows),
            column_dofs=runs_of(columns),
            to_rows=_panels(matrix),
            to_columns=_panels(matrix.T),
            order=np.tile(cells.order[cell], copies)[starts[:-1]] if turns else None,
            turn=cells.reference.interior,
            row_values=vectors(matrix.shape[0] + PANEL),
            turned=vectors(matrix.shape[0] + PANEL),
            column_values=vectors(matrix.shape[1] + PANEL),
        )
        return Block(rows, columns, self.frame.counts[dim], struct)

    def _closure(self, face: tuple[int, ...]) -> list[int]:
        """The frame's functions on the closure of a face, in an order that all faces share."""
        counts, found, start = self.frame.counts, list[int](), 0
        for dim, faces in enumerate(self.cells.definition.entities):
            for part in combinations(face, dim + 1):
                first = start + faces.index(part) * counts[dim]
                found += range(first, first + counts[dim])
            start += len(faces) * counts[dim]
        return found


def _number(mesh: Mesh, counts: dict[int, int]) -> tuple[IndexMap, dict[int, Indices]]:
    """An index map with so many numbers for each entity, and each local entity's first number."""
    maps = {dim: mesh.topology.index_map(dim) for dim in counts}
    comm = mesh.comm
    # These have the axes (rank, dimension).
    entities = np.array(comm.allgather([index_map.size_local for index_map in maps.values()]))
    sizes = entities * list(counts.values())
    first_entity = entities.cumsum(axis=0) - entities
    first_number = sizes.cumsum().reshape(sizes.shape) - sizes
    starts, ghosts, owners = dict[int, Indices](), [], []
    next_ghost = sizes[comm.rank].sum()
    for i, (dim, count) in enumerate(counts.items()):
        index_map, ranks = maps[dim], maps[dim].owners
        own = sizes[comm.rank, :i].sum() + count * np.arange(index_map.size_local)
        of_ghosts = next_ghost + count * np.arange(len(ranks))
        starts[dim] = np.concatenate([own, of_ghosts]).astype(np.int32)
        next_ghost += count * len(ranks)
        numbers = first_number[ranks, i] + count * (index_map.ghosts - first_entity[ranks, i])
        ghosts.append((numbers[:, None] + np.arange(count)).ravel())
        owners.append(ranks.repeat(count))
    size = int(sizes[comm.rank].sum())
    return IndexMap(comm, size, np.concatenate(ghosts), np.concatenate(owners), 1), starts


def _batch_starts(groups: Array) -> Array:
    """Where batches start that stay within runs of one group, and where the last one ends."""
    places = np.arange(len(groups))
    run_starts = np.maximum.accumulate(np.where(np.diff(groups, prepend=-1) != 0, places, 0))
    return np.append(places[(places - run_starts) % lanes() == 0], len(groups))


def _panels(matrix: Array) -> Array:
    padded = np.pad(matrix, [(0, -len(matrix) % PANEL), (0, 0)])
    return np.ascontiguousarray(padded.reshape(-1, PANEL, matrix.shape[1]).mT)
