"""Freeing PETSc objects as soon as their owner is dropped, where that is safe."""

import gc
from collections.abc import Callable
from functools import wraps
from typing import Any

_phase = "stop"


def _note_phase(phase: str, _: object) -> None:
    global _phase
    _phase = phase


gc.callbacks.append(_note_phase)


class Owner:
    """On several ranks petsc4py only queues dropped objects, so their memory would pile up.

    Destroying them is collective. All ranks drop a last reference at the same line, but they
    collect reference cycles at different times, so then the objects are left to that queue.
    """

    _owned: tuple[str, ...] = ()
    """The attributes to destroy, in order."""

    def __del__(self) -> None:
        if _phase == "start":
            return
        for name in self._owned:
            if (held := getattr(self, name, None)) is not None:
                held.destroy()


def may_fail(method: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """For an owner's collective method. An error's traceback can hold the owner in a cycle, which
    some ranks collect before its last use and others after. So from then on it destroys nothing."""

    @wraps(method)
    def guarded(self: Owner) -> Any:
        try:
            return method(self)
        except BaseException:
            self._owned = ()
            raise

    return guarded
