"""Freeing PETSc objects on several ranks, where that is collective and dropping them is not.

petsc4py queues a dropped object until all ranks have dropped it. That is not enough for a solver:
freeing it frees its parts, and one rank may still hold such a part. And nobody empties the queue of
an old mesh, where an object would hold its form, the mesh, and a dozen of MPI's few communicators.
So this module holds one more reference to each solver, and to each matrix or vector that knows its
form. A later collective call frees those that no rank holds.
"""

from copy import copy
from typing import Any, TypeVar

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

Held = TypeVar("Held")

_kept: dict[tuple[int, ...], list[Any]] = {}
"""For each set of ranks its objects, in an order that those ranks share."""


def keep(held: Held) -> Held:
    """Leave the freeing of a PETSc object to `free_dropped`, and return it. Collective."""
    comm = held.comm.tompi4py()  # type: ignore[attr-defined]
    if comm.size > 1:  # On one rank, it is freed as soon as it is dropped.
        kept = _kept.setdefault(_ranks(comm), [])
        if not any(other == held for other in kept):
            kept.append(copy(held))
    return held


def free_dropped(comm: MPI.Comm) -> None:
    """Free the objects on these ranks that all of them have dropped, on any mesh. Collective."""
    kept = _kept.get(_ranks(comm), [])
    while kept:
        holders = np.array([held.getRefCount() for held in kept])
        comm.Allreduce(MPI.IN_PLACE, holders, MPI.MAX)
        if not (holders == 1).any():
            break
        for held in [kept.pop(i) for i in np.flatnonzero(holders == 1)[::-1]]:
            _free(held)
    if comm.size > 1:  # petsc4py's queue has those that need no keeping, such as work matrices.
        PETSc.garbage_cleanup(comm)


def _free(held: Any) -> None:
    for part in _parts(held):
        keep(part)
    if isinstance(held, PETSc.SNES):  # It would empty its KSP, whoever else holds that.
        held.setKSP(PETSc.KSP().create(held.comm))
    # Each mesh has a communicator, and each communicator has a queue of its own.
    own = held.comm.duplicate()
    held.destroy()
    PETSc.garbage_cleanup(own)
    own.destroy()


def _parts(held: Any) -> list[Any]:
    """What a user can take out of an object, and whose freeing may communicate."""
    if isinstance(held, PETSc.KSP):
        return [held.getPC()]
    if isinstance(held, PETSc.PC):
        try:
            if held.getType() in ("lu", "cholesky"):
                return [held.getFactorMatrix()]
            if held.getType() == "fieldsplit":
                return list(held.getFieldSplitSubKSP())
        except PETSc.Error:  # It was never set up, so it has no parts.
            pass
    return []


def _ranks(comm: MPI.Comm) -> tuple[int, ...]:
    own, world = comm.group, MPI.COMM_WORLD.group
    ranks = tuple(own.Translate_ranks(None, world))
    own.Free()
    world.Free()
    return ranks
