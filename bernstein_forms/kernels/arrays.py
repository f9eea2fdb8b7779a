"""The arrays that Python and the C code share: their vectors and their tables."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from ..fem.types import SCALAR, Array, Indices


class Sparse(NamedTuple):
    """The C type `sparse`."""

    start: npt.NDArray[np.int32]
    row: npt.NDArray[np.int32]
    column: npt.NDArray[np.int32]
    value: npt.NDArray[np.float64]


class Runs(NamedTuple):
    """The C type `runs`."""

    count: int  # type: ignore[assignment]
    length: Indices | None
    start: Indices


def runs_of(places: Indices) -> Runs:
    """A table of places in an array, by the runs of consecutive ones that all its rows have."""
    follows = (np.diff(places[:64], axis=1) == 1).all(axis=0)
    if follows.sum() > 0.6 * len(follows):  # Or the first rows have shown that runs are short.
        follows &= (np.diff(places, axis=1) == 1).all(axis=0)
    first = np.flatnonzero(np.append(True, ~follows)[: places.shape[1]])
    if len(first) > 0.3 * places.shape[1]:  # Short runs cost more than they save.
        return Runs(places.shape[1], None, places)
    lengths = np.diff(first, append=places.shape[1]).astype(np.int32)
    return Runs(len(first), lengths, places.take(first, axis=1))


def grouped(count: int, group: Indices, row: Indices, column: Indices, value: Array) -> Sparse:
    """Entries sorted into `count` groups. Each group keeps its order."""
    order = np.argsort(group, kind="stable")
    start = np.searchsorted(np.asarray(group)[order], np.arange(count + 1))
    row, column = (np.asarray(index, np.int32)[order] for index in (row, column))
    return Sparse(start.astype(np.int32), row, column, np.asarray(value, np.float64)[order])


@cache
def processor() -> str:
    """The processor's model and instruction sets, or "" if this system does not tell."""
    keys = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return "\n".join(sorted({line for line in lines if line.startswith(keys)}))
    return ""


def lanes() -> int:
    """The number of cells that one vector holds."""
    return (64 if "avx512f" in processor() else 32) // SCALAR.itemsize


def vectors(*shape: int) -> Array:
    """Zeros with axes (*shape, lane), aligned to a cache line."""
    size = int(np.prod(shape)) * lanes() * SCALAR.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(SCALAR).reshape(*shape, lanes())


def in_batches(values: Array) -> Array:
    """Values with axes (cell, point, number) as vectors with axes (batch, point, number, lane)."""
    full, rest = divmod(len(values), lanes())
    found = vectors(full + (rest > 0), *values.shape[1:])
    by_cell = found.transpose(0, 3, 1, 2)
    by_cell[:full] = values[: full * lanes()].reshape(by_cell[:full].shape)
    by_cell[full:, :rest] = values[full * lanes() :]
    return found
