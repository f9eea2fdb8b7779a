"""Every use of DOLFINx's private parts, which change between its releases."""

from collections.abc import Callable
from typing import Any

from dolfinx import fem


def identity(held: Any) -> Any:
    """The C++ object behind a Python one. Two wrappers are the same thing if these are."""
    return getattr(held, "_cpp_object", held)


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is on a space or on a part of it."""
    return bool(identity(V).contains(identity(bc.function_space)))


class LiveCondition(fem.DirichletBC):
    """A condition that calls `refresh` whenever DOLFINx uses it, perhaps on some ranks only."""

    def __init__(self, bc: fem.DirichletBC, refresh: Callable[[], None]) -> None:
        self._bc, self._refresh = bc, refresh

    @property
    def _cpp_object(self) -> Any:
        self._refresh()
        return self._bc._cpp_object
