"""Dense cell matrices at O(1) work an entry (Ainsworth, Andriamaro and Davydov, 2011).

The kernel in cell_matrices.c is the same for every form. This file makes its tables.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from ...exterior.barycentric import multinomials, tabulate_bernstein
from ...exterior.indices import multi_indices
from ...fem.dofs import coordinate_list, orientations
from ...fem.parallel import collectively
from ...fem.types import SCALAR, Array, Indices
from ..analysis.fields import Channel, Expansion, Layout
from ..arrays import Sparse, grouped, lanes, vectors
from ..generation.jit import cache_folder, load_file
from ..generation.turning import steps
from .integral import Pairing

BLOCK = 8
CHUNK = 2**16
"""Matrix entries made at a time, so that they are used while still in cache."""


class Job(NamedTuple):
    """The C type `job`."""

    factor: int
    monomials: int
    table: int
    places: int
    uses: int


class Use(NamedTuple):
    """The C type `use`."""

    box: int
    factor: int
    is_first: bool


class CellMatrices:
    """The matrices of cells, in the bases of the mesh, summed over some pairings. Collective.

    Attributes:
        cells: The sorted cells that have a term.
        cache: The folder for compiled code.
    """

    def __init__(self, pairings: Sequence[Pairing]) -> None:
        counts = np.bincount(np.concatenate([pairing.cells for pairing in pairings]))
        self.cells = np.flatnonzero(counts).astype(np.int32)
        self._shape = (pairings[0].test.size, pairings[0].trial.size)
        mesh = pairings[0].test.mesh
        self._slots = [self.cells.searchsorted(pairing.cells) for pairing in pairings]
        self.cache = cache_folder(pairings[0].compiler)
        orientation = orientations(mesh)[1]
        with collectively(mesh.comm):
            self._library = load_file(Path(__file__).with_suffix(".c"), self.cache)
            struct = partial(self._library.struct, "tables", orientation=orientation)
            pairs = zip(pairings, self._slots, strict=True)
            self._tables = [struct(slots=slots, **_Tables(own).members()) for own, slots in pairs]

    def chunks(self) -> Iterator[tuple[Indices, Array]]:
        """Some cells and their matrices, with axes (cell, test, trial), in a reused buffer."""
        count, (rows, columns) = len(self.cells), self._shape
        step = max(CHUNK // (rows * columns * lanes()), 1) * lanes()
        buffer = np.empty((min(step, count), rows, columns), SCALAR)
        for first in range(0, count, step):
            matrices = buffer[: count - first]
            matrices.fill(0)
            for slots, tables in zip(self._slots, self._tables, strict=True):
                begin, end = slots.searchsorted([first, first + len(matrices)])
                self._library.add_cell_matrices(tables, begin, end, first, matrices)
            yield self.cells[first : first + step], matrices


class _Tables:
    def __init__(self, integral: Pairing) -> None:
        self._integral, self._test, self._trial = integral, integral.test, integral.trial
        self._n = integral.test.mesh.topology.dim
        self._columns = sorted({pair[1] for pair in integral.coefficients})
        # Pairs of channels with the same coefficient and degree share a box of moments.
        self._boxes: dict[Any, int] = {}
        self._box_of = {}
        for (row, column), products in integral.coefficients.items():
            key = self._test.degree(row) + self._trial.degree(column), products
            self._box_of[row, column] = self._boxes.setdefault(key, len(self._boxes))
        self._side = max(degree for degree, _ in self._boxes) + 1
        self._volume = self._side**self._n

    def members(self) -> dict[str, Any]:
        """The members of the kernel's struct that come from the pairing."""
        integral, test, trial = self._integral, self._test, self._trial
        places = [_padded(self._places(trial.degree(column))) for column in self._columns]
        starts = np.cumsum([0, *map(len, places)]).astype(np.int32)
        return (
            self._moments(places)
            | self._column_turn()
            | {
                "cells": integral.cells,
                "rows": test.size,
                "columns": trial.size,
                "row_turn": test.transformations,
                "points": integral.point_data.shape[1],
                "point_factors": integral.point_data.shape[2],
                "cell_factors": integral.cell_data.shape[2],
                "point": integral.point_data,
                "cell": integral.cell_data,
                "channels": len(self._columns),
                "channel_start": starts,
                "sources": self._sources(),
                "expansion": self._expansion(starts),
                "moments": vectors(len(self._boxes) * self._volume),
                "partial": vectors(starts[-1]),
                "row": vectors(trial.size + lanes()),
                "spare": vectors(trial.size),
            }
        )

    def _column_turn(self) -> dict[str, Any]:
        """The steps of the trial functions' DOF transformation."""
        rows: list[tuple[Any, ...]] = []
        pieces: list[Any] = [(np.zeros(0, int),) * 4]
        for field in self._trial.fields:
            for matrix, start, *condition in steps(field.definition, False) if field.turns else ():
                entries = coordinate_list(matrix)
                pieces.append((np.full(len(entries[0]), len(rows)), *entries))
                rows.append((field.dofs.start + start, matrix.shape[0], *condition))
        return {
            "step_count": len(rows),
            "steps": np.array(rows, np.int32),
            "column_turn": _join(len(rows), pieces),
            "bits": self._trial.mesh.topology.get_cell_permutation_info() if rows else None,
        }

    def _moments(self, trial_places: list[Any]) -> dict[str, Any]:
        """The moments to find, with their tables, their places, and their uses."""
        uses: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for (degree, products), box in self._boxes.items():
            for product in products:
                point, cell = (-1 if factor is None else factor for factor in product)
                uses.setdefault((degree, point), []).append((box, cell))
        tables: list[Any] = []
        places = list(trial_places)
        offsets = {}
        jobs = []
        all_uses = []
        started = set()
        for (degree, point), targets in uses.items():
            if (kind := (degree, point < 0)) not in offsets:
                offsets[kind] = sum(map(len, tables)), sum(map(len, places))
                tables.append(self._weighted_monomials(*kind))
                places.append(self._places(degree))
            count = len(multinomials(self._n, degree))
            jobs.append(Job(point, count, *offsets[kind], len(targets)))
            for box, cell in targets:
                all_uses.append(Use(box * self._volume, cell, box not in started))
                started.add(box)
        return {
            "job_count": len(jobs),
            "jobs": np.array(jobs, np.int32),
            "uses": np.array(all_uses, np.int32),
            "monomials": np.concatenate(tables),
            "places": np.concatenate(places).astype(np.int32),
        }

    def _weighted_monomials(self, degree: int, summed: bool) -> npt.NDArray[np.float64]:
        """w λ^γ, flat from the axes (block of monomials, point, monomial). Summed, as one point."""
        rule = self._integral.rule
        weighted = rule.weights[:, None] * tabulate_bernstein(degree, rule.points)
        table = weighted / multinomials(self._n, degree)
        table = table.sum(axis=0, keepdims=True) if summed else table
        return _padded(table.T).reshape(-1, BLOCK, len(table)).mT.ravel()

    def _sources(self) -> Sparse:
        pieces = []
        for (row, column), box in self._box_of.items():
            alphas, functions, values = self._monomials(self._test, row)
            group = functions * len(self._columns) + self._columns.index(column)
            place = box * self._volume + self._places(self._test.degree(row))[alphas]
            pieces.append((group, functions, place, values))
        return _join(self._test.size * len(self._columns), pieces)

    def _expansion(self, starts: Indices) -> Sparse:
        pieces = []
        for column, start in zip(self._columns, starts, strict=False):
            alphas, functions, values = self._monomials(self._trial, column)
            pieces.append((0 * functions, functions, start + alphas, values))
        return _join(1, pieces)

    def _monomials(self, layout: Layout, channel: Channel) -> Expansion:
        alphas, functions, values = layout.expansion(channel, self._integral.rule.facet)
        factors = multinomials(self._n, layout.degree(channel))[alphas]
        return Expansion(alphas, functions, values * factors)

    def _places(self, degree: int) -> npt.NDArray[np.int64]:
        alphas = np.array(multi_indices(self._n + 1, degree))
        return alphas[:, 1:] @ self._side ** np.arange(self._n)[::-1]


def _padded(array: Array) -> Array:
    return np.pad(array, [(0, -len(array) % BLOCK)] + [(0, 0)] * (array.ndim - 1))


def _join(count: int, pieces: list[Any]) -> Sparse:
    return grouped(count, *map(np.concatenate, zip(*pieces, strict=True)))
