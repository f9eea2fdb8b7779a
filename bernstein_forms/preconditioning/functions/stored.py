"""Reference data that takes long to find at high degree, kept in the JIT cache."""

import hashlib
import pickle
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from ...elements.definition import Definition, face_dofs
from ...elements.orientation import all_orders
from ...elements.ufl_elements import FORMAT
from ...fem.parallel import collectively
from ...fem.types import Array
from ...kernels.arrays import Sparse, grouped
from ...kernels.generation.jit import build_once
from .frames import Frame, coarse_frame
from .reference import renumbered


class Reference(NamedTuple):
    """What the preconditioner needs to know about an element."""

    whitney: Frame
    moves: Array
    """For each order and basis function of the renumbered cell, the cell's own that it has most of.
    Where DOFs only permute, that is the same function."""
    interior: Sparse
    """The interior coefficients of a cell (columns) from those of the renumbered cell (rows), in
    groups by order."""


def reference_data(definition: Definition, comm: MPI.Comm, folder: Path) -> Reference:
    """The data of an element. Collective."""
    counts, matrix, generators, moves, *interior = _shared(_arrays, definition, comm, folder)
    return Reference(Frame(counts, matrix, generators), moves, Sparse(*interior))


def stored_frame(
    make: Callable[[Definition], Frame], definition: Definition, comm: MPI.Comm, folder: Path
) -> Frame:
    """A frame of an element. Collective."""
    return Frame(*_shared(make, definition, comm, folder))


def _shared(
    make: Callable[[Definition], Any], definition: Definition, comm: MPI.Comm, folder: Path
) -> Any:
    """Eigenvectors are not unique, and ranks must agree on them. So all take the first rank's."""
    with collectively(comm):
        found = _stored(make, definition, folder) if comm.rank == 0 else None
    return found if comm.size == 1 else comm.bcast(found)


@lru_cache(maxsize=32)
def _stored(make: Callable[[Definition], Any], definition: Definition, folder: Path) -> list[Array]:
    identity = f"{FORMAT} {make.__name__} {definition} {np.__version__} {_sources()}"
    path = folder / f"frame_{hashlib.sha256(identity.encode()).hexdigest()[:32]}.pickle"
    path = build_once(path, lambda new: new.write_bytes(pickle.dumps(list(make(definition)))))
    return list(pickle.loads(path.read_bytes()))


def _arrays(definition: Definition) -> list[Any]:
    size = definition.space.dim
    if definition.discontinuous:
        nothing = grouped(1, *[np.zeros(0, int)] * 4)
        return [np.zeros(0, int), np.zeros((size, 0)), [], np.arange(size)[None], *nothing]
    inside = face_dofs(definition)[tuple(range(definition.n + 1))]
    moves, entries = [], []
    for number, order in enumerate(all_orders(definition.n)):
        matrix = renumbered(definition, order, np.eye(size))
        moves.append(np.abs(matrix).argmax(axis=0))
        block = matrix[inside.start :, inside.start :]
        columns, rows = np.nonzero(np.abs(block) > 1e-9)
        entries.append((np.full(len(rows), number), rows, columns, block[columns, rows]))
    interior = grouped(len(moves), *map(np.concatenate, zip(*entries, strict=True)))
    return [*coarse_frame(definition), np.array(moves), *interior]


@cache
def _sources() -> str:
    names = ("frames.py", "reference.py", "stored.py")
    return "".join(Path(__file__).with_name(name).read_text(encoding="utf-8") for name in names)
