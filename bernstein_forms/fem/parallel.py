"""Communication: errors that reach every rank, and rows sent to their owners."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import graph, has_ptscotch
from dolfinx.common import IndexMap
from dolfinx.mesh import GhostMode, create_cell_partitioner

from .types import Array, Indices


class OutOfReach(ValueError):
    """A method does not suit its input, and another may. The message says why."""


_KEPT_TYPES = (OutOfReach, FileNotFoundError, OSError, ImportError, TypeError, ValueError)
_interrupted = threading.Event()


@contextmanager
def collectively(comm: MPI.Comm) -> Iterator[None]:
    """If the block raises on any rank, raise on all. The block itself must not communicate."""
    error = None
    try:
        yield
    except Exception as caught:
        error = caught
    if not on_any_rank(comm, error is not None):
        return
    kind = next((kind for kind in _KEPT_TYPES if isinstance(error, kind)), RuntimeError)
    reports = comm.allgather(error and (kind, f"{error} (on rank {comm.rank})"))
    kind, message = next(filter(None, reports))
    # The variable ties the error and its traceback into a cycle, and must do so on all ranks. Or
    # some would free the objects in those frames at once, which is collective, and others later.
    error = error or kind(message)
    raise error


@contextmanager
def interruptible(comm: MPI.Comm) -> Iterator[None]:
    """Let Ctrl-C wait for the next `heed_interrupt`, where all ranks stop together. A second one
    does not wait, and a handler that the user has set stays."""

    def defer(*_: object) -> None:
        _interrupted.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    is_ours = threading.current_thread() is threading.main_thread()
    if is_ours := is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, defer)
    try:
        yield
        heed_interrupt(comm)
    finally:
        _interrupted.clear()
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


def heed_interrupt(comm: MPI.Comm) -> None:
    """Raise KeyboardInterrupt on all ranks if one has had Ctrl-C while it was `interruptible`."""
    if on_any_rank(comm, _interrupted.is_set()):
        raise KeyboardInterrupt


def warn(message: str) -> None:
    """A RuntimeWarning that points at the user's line."""
    frame, level = sys._getframe(), 1
    inside = "bernstein_forms.", "contextlib"
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def on_any_rank(comm: MPI.Comm, condition: object) -> bool:
    """Whether a condition, or one of an array of them, holds somewhere."""
    holds = condition.any() if isinstance(condition, np.ndarray) else bool(condition)
    return bool(holds if comm.size == 1 else summed(comm, int(holds)))


def largest(comm: MPI.Comm, values: Any) -> Any:
    """The largest of all ranks' values, and of zero."""
    return comm.allreduce(np.max(values, initial=0), MPI.MAX)


def least_positive(comm: MPI.Comm, values: Array) -> float:
    """The least of all ranks' positive values, or infinity if there is none."""
    return float(comm.allreduce(values[values > 0].min(initial=np.inf), MPI.MIN))


def summed(comm: MPI.Comm, values: npt.ArrayLike) -> Array:
    """The sum of an array over the ranks. mpi4py's `allreduce` would pickle it."""
    total = np.array(values, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


def gathered(comm: MPI.Comm, rows: Array) -> Array:
    """The rows of all ranks, in the order of the ranks."""
    return rows if comm.size == 1 else np.concatenate(comm.allgather(rows))


def exchange(comm: MPI.Comm, destinations: Indices, *arrays: Array) -> list[Array]:
    """Send row i of each array to the rank `destinations[i]`, and return the rows received."""
    parcels: list[Any] = [None] * comm.size
    for rank in np.flatnonzero(np.bincount(destinations)):
        parcels[rank] = [array[destinations == rank] for array in arrays]
    received = [[array[:0] for array in arrays], *filter(None, comm.alltoall(parcels))]
    return [np.concatenate(parts) for parts in zip(*received, strict=True)]


def cell_partitioner(ghost_mode: GhostMode, links: int | None) -> Any:
    """DOLFINx's, for at most so many cells at a facet, and by SCOTCH if it has that.

    Its default may be ParMETIS, which fails if no cell on some rank has a neighbour.
    """
    method = graph.partitioner_scotch() if has_ptscotch else graph.partitioner()
    return create_cell_partitioner(method, ghost_mode, links)


def size_with_ghosts(index_map: IndexMap) -> int:
    """How many indices this rank holds."""
    return int(index_map.size_local + index_map.num_ghosts)


def owners(index_map: IndexMap) -> Indices:
    """The rank that owns each local index of a DOLFINx IndexMap."""
    own = np.full(index_map.size_local, index_map.comm.rank, np.int32)
    return np.concatenate([own, index_map.owners])


def fetched(comm: MPI.Comm, numbers: Indices, array: Array) -> Array:
    """Some rows of an array whose rows are numbered through the ranks in turn."""
    if comm.size == 1:
        return array[numbers]
    ends = np.cumsum(comm.allgather(len(array)))
    holders = np.searchsorted(ends, numbers, side="right")
    asked, askers = exchange(comm, holders, numbers, np.full(len(numbers), comm.rank))
    (answers,) = exchange(comm, askers, array[asked - (ends[comm.rank] - len(array))])
    rows = np.empty_like(answers)
    rows[np.argsort(holders, kind="stable")] = answers
    return rows
