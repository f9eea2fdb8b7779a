"""Dense cell matrices at O(1) work an entry (Ainsworth, Andriamaro and Davydov, 2011).

The kernel in cell_matrices.c is the same for every form. This file makes its tables.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from ..exterior.barycentric import tabulate_bernstein
from ..exterior.indices import multi_indices, multinomial
from ..fem.geometry import num_owned_cells
from ..fem.parallel import collectively
from .fields import Channel, Layout
from .integral import CellIntegral
from .jit import SCALAR, Sparse, grouped, lanes, load_file, vectors
from .terms import SplitForm

BLOCK = 8
CHUNK = 2**16
"""Matrix entries made at a time, so that they are used while still in cache."""


class CellMatrices:
    """The matrices of the owned cells, in the bases of the mesh, summed over the fast terms.

    Attributes:
        active: Which cells have a term.
    """

    def __init__(self, form: SplitForm) -> None:
        self._form, self.active = form, np.zeros(len(form.test.dofs), bool)
        for integral in form.integrals:
            self.active[integral.cells] = True
        with collectively(form.mesh.comm):
            self._kernel = load_file(Path(__file__).with_suffix(".c")).add_cell_matrices
            self._tables = [_Tables(integral).arguments() for integral in form.integrals]

    def chunks(self, entries: int = CHUNK) -> Iterator[tuple[slice, npt.NDArray[Any]]]:
        """Ranges of cells and their matrices, with axes (cell, test, trial), in a reused buffer."""
        form, count = self._form, num_owned_cells(self._form.mesh)
        shape = form.test.size, form.trial.size
        step = max(entries // (shape[0] * shape[1] * lanes()), 1) * lanes()
        buffer = np.empty((min(step, count), *shape), SCALAR)
        for first in range(0, count, step):
            matrices = buffer[: count - first]
            matrices.fill(0)
            for integral, tables in zip(form.integrals, self._tables, strict=True):
                ends = np.array([first, first + len(matrices)], np.int32)
                self._kernel(*integral.cells.searchsorted(ends), first, matrices, *tables)
            yield slice(first, first + len(matrices)), matrices


class _Tables:
    def __init__(self, integral: CellIntegral) -> None:
        self._integral, self._test, self._trial = integral, integral.test, integral.trial
        self._n = integral.mesh.topology.dim
        self._columns = sorted({pair[1] for pair in integral.pointwise.coefficients})
        # Pairs of channels with the same coefficient and degree share a box of moments.
        self._boxes: dict[Any, int] = {}
        self._box_of = {}
        for (row, column), products in integral.pointwise.coefficients.items():
            key = self._test.degree(row) + self._trial.degree(column), products
            self._box_of[row, column] = self._boxes.setdefault(key, len(self._boxes))
        self._side = max(degree for degree, _ in self._boxes) + 1
        self._volume = self._side**self._n

    def arguments(self) -> tuple[Any, ...]:
        """The arguments of the kernel after the first four."""
        integral, test, trial = self._integral, self._test, self._trial
        places = [_padded(self._places(trial.degree(column))) for column in self._columns]
        starts = np.cumsum([0, *map(len, places)]).astype(np.int32)
        jobs, uses, tables = self._jobs(places)
        return (
            *(integral.cells, integral.orientation),
            *(test.size, test.transformations, trial.size, trial.transformations),
            *(*integral.point_data.shape[1:3], integral.point_data),
            *(integral.cell_data.shape[2], integral.cell_data),
            *(len(jobs), jobs, uses, tables, np.concatenate(places).astype(np.int32)),
            *(len(self._columns), starts, self._sources(), self._expansion(starts)),
            *(vectors(len(self._boxes) * self._volume), vectors(starts[-1]), vectors(trial.size)),
        )

    def _jobs(self, places: list[Any]) -> tuple[Any, Sparse, Any]:
        """The moments to find, their uses, and their tables. Appends their places to `places`."""
        uses: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for (degree, products), box in self._boxes.items():
            for product in products:
                point, cell = (-1 if factor is None else factor for factor in product)
                uses.setdefault((degree, point), []).append((box, cell))
        tables: list[Any] = []
        offsets, jobs, entries, started = {}, [], [], set()
        for job, ((degree, point), targets) in enumerate(uses.items()):
            if (kind := (degree, point < 0)) not in offsets:
                offsets[kind] = sum(map(len, tables)), sum(map(len, places))
                tables.append(self._weighted_monomials(*kind))
                places.append(self._places(degree))
            jobs.append((point, len(self._scales(degree)), *offsets[kind]))
            for box, cell in targets:
                entries.append((job, box * self._volume, cell, box not in started))
                started.add(box)
        by_job = grouped(len(jobs), *zip(*entries, strict=True))
        return np.array(jobs, np.int32), by_job, np.concatenate(tables)

    def _weighted_monomials(self, degree: int, summed: bool) -> npt.NDArray[np.float64]:
        """w λ^γ, flat from the axes (block of monomials, point, monomial). Summed, as one point."""
        rule = self._integral.rule
        table = (
            rule.weights[:, None] * tabulate_bernstein(degree, rule.points) / self._scales(degree)
        )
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

    def _expansion(self, starts: npt.NDArray[np.int32]) -> Sparse:
        pieces = []
        for column, start in zip(self._columns, starts, strict=False):
            alphas, functions, values = self._monomials(self._trial, column)
            pieces.append((functions, functions, start + alphas, values))
        return _join(self._trial.size, pieces)

    def _monomials(self, layout: Layout, channel: Channel) -> tuple[Any, Any, Any]:
        alphas, functions, values = layout.expansion(channel)
        return alphas, functions, values * self._scales(layout.degree(channel))[alphas]

    def _scales(self, degree: int) -> npt.NDArray[np.float64]:
        return np.array([float(multinomial(alpha)) for alpha in multi_indices(self._n + 1, degree)])

    def _places(self, degree: int) -> npt.NDArray[np.int64]:
        alphas = np.array(multi_indices(self._n + 1, degree))
        return alphas[:, 1:] @ self._side ** np.arange(self._n)[::-1]


def _padded(array: npt.NDArray[Any]) -> npt.NDArray[Any]:
    return np.pad(array, [(0, -len(array) % BLOCK)] + [(0, 0)] * (array.ndim - 1))


def _join(count: int, pieces: list[Any]) -> Sparse:
    return grouped(count, *map(np.concatenate, zip(*pieces, strict=True)))
