"""Sparse linear algebra over the rationals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import chain
from types import MappingProxyType
from typing import Any

import numpy as np
import numpy.typing as npt

from .terms import Number, collect, exact

Vector = Mapping[Any, Fraction]
"""The non-zero entries of a vector, under keys that can be ordered."""


class Span:
    """The span of some vectors, held in echelon form. The pivot of a row is its largest key."""

    def __init__(self, vectors: Iterable[Vector]) -> None:
        self._rows: dict[Any, tuple[Vector, Vector]] = {}
        for i, vector in enumerate(vectors):
            rest, weights = self._reduce(vector)
            if rest:
                self._rows[max(rest)] = rest, {j: -c for j, c in weights.items()} | {i: Fraction(1)}

    def coordinates(self, vector: Vector) -> dict[int, Fraction] | None:
        """Weights that combine the given vectors to `vector`, or None if there are none."""
        rest, weights = self._reduce(vector)
        return None if rest else weights

    def _reduce(self, vector: Vector) -> tuple[Vector, dict[int, Fraction]]:
        rest, weights = dict(vector), dict[int, Fraction]()
        while rest and (pivot := max(rest)) in self._rows:
            row, origin = self._rows[pivot]
            factor = rest[pivot] / row[pivot]
            _add_multiple(rest, -factor, row)
            _add_multiple(weights, factor, origin)
        return rest, weights


class Matrix:
    """An immutable sparse matrix of Fractions, from its shape and `{(row, column): value}`."""

    def __init__(self, shape: tuple[int, int], entries: Mapping[tuple[int, int], Number]) -> None:
        self._shape = shape
        given = ((index, c) for index, c in entries.items() if c)
        self._entries = {index: c if type(c) is Fraction else exact(c) for index, c in given}
        for index in self._entries:
            self._check(index)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns."""
        return self._shape

    @property
    def entries(self) -> Mapping[tuple[int, int], Fraction]:
        """The non-zero entries."""
        return MappingProxyType(self._entries)

    @property
    def T(self) -> Matrix:
        """The transpose."""
        return Matrix(self._shape[::-1], {(j, i): c for (i, j), c in self._entries.items()})

    def rank(self) -> int:
        """The exact rank."""
        pivots: dict[int, Vector] = {}
        for row in self._rows():
            while row and (j := max(row)) in pivots:
                _add_multiple(row, -row[j] / pivots[j][j], pivots[j])
            if row:
                pivots[j] = row
        return len(pivots)

    def toarray(self, dtype: npt.DTypeLike = object) -> npt.NDArray[Any]:
        """A dense array: of Fractions by default, rounded for `dtype=float`."""
        array = np.full(self._shape, Fraction(0), dtype=dtype)
        for index, c in self._entries.items():
            array[index] = c
        return array

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> Any:
        return self.toarray(object if dtype is None else dtype)

    def __getitem__(self, index: tuple[int, int]) -> Fraction:
        self._check(index)
        return self._entries.get(index, Fraction(0))

    def __matmul__(self, other: Any) -> Any:
        """The product with a Matrix, or with a sequence of numbers, which gives a tuple."""
        if not isinstance(other, Matrix):
            column = self @ Matrix((len(other), 1), {(i, 0): c for i, c in enumerate(other)})
            return tuple(column[i, 0] for i in range(self._shape[0]))
        if self._shape[1] != other._shape[0]:
            raise ValueError(f"Cannot multiply shapes {self._shape} and {other._shape}.")
        rows = other._rows()
        entries = self._entries.items()
        products = (((i, m), c * e) for (i, j), c in entries for m, e in rows[j].items())
        return Matrix((self._shape[0], other._shape[1]), collect(products))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Matrix):
            return NotImplemented
        return (self._shape, self._entries) == (other._shape, other._entries)

    def __hash__(self) -> int:
        return hash((self._shape, frozenset(self._entries.items())))

    def __repr__(self) -> str:
        return f"<{self._shape[0]} x {self._shape[1]} Matrix, {len(self._entries)} non-zeros>"

    def _rows(self) -> list[dict[int, Fraction]]:
        rows: list[dict[int, Fraction]] = [{} for _ in range(self._shape[0])]
        for (i, j), c in self._entries.items():
            rows[i][j] = c
        return rows

    def _check(self, index: tuple[int, int]) -> None:
        if not (0 <= index[0] < self._shape[0] and 0 <= index[1] < self._shape[1]):
            raise IndexError(f"{index} lies outside a matrix of shape {self._shape}.")


def from_columns(height: int, columns: Sequence[Mapping[int, Fraction]]) -> Matrix:
    """The matrix with the given sparse columns."""
    entries = {(i, j): c for j, column in enumerate(columns) for i, c in column.items()}
    return Matrix((height, len(columns)), entries)


def identity(size: int) -> Matrix:
    """The identity matrix."""
    return Matrix((size, size), {(i, i): 1 for i in range(size)})


def determinant(rows: Sequence[Sequence[Fraction]]) -> Fraction:
    """The determinant of a small dense matrix."""
    if not rows:
        return Fraction(1)
    for i, top in enumerate(rows):
        if top[0]:
            rest = [
                [a - row[0] / top[0] * b for a, b in zip(row[1:], top[1:], strict=True)]
                for row in chain(rows[:i], rows[i + 1 :])
            ]
            return (-1) ** i * top[0] * determinant(rest)
    return Fraction(0)


def _add_multiple(target: dict[Any, Fraction], factor: Fraction, vector: Vector) -> None:
    for key, c in vector.items():
        if value := target.get(key, 0) + factor * c:
            target[key] = value
        else:
            del target[key]
