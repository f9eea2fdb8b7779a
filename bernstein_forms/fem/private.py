"""Every use of DOLFINx's private parts, which change between its releases."""

from typing import Any

from dolfinx import fem

from .types import Array


def identity(held: Any) -> Any:
    """The C++ object behind a Python one. Two wrappers are the same thing if these are."""
    return getattr(held, "_cpp_object", held)


def constrains(bc: fem.DirichletBC, V: fem.FunctionSpace) -> bool:
    """Whether a condition is on a space or on a part of it."""
    return bool(identity(V).contains(identity(bc.function_space)))


def dofs_by_cell(bc: fem.DirichletBC) -> tuple[Array, Any]:
    """The dofmap of the space of a condition, and the layout of its rows."""
    dofmap = identity(bc.function_space).dofmap
    return dofmap.map(), dofmap.dof_layout


class LiveCondition(fem.DirichletBC):
    """A condition whose values are brought up to date whenever they are used.

    Users may call its methods on some ranks only. DOLFINx's assemblers take its C++ object, and do
    so on all ranks that hold any of its DOFs.
    """

    def __init__(self, bc: fem.DirichletBC) -> None:
        self._bc = bc

    def _refresh(self, is_assembly: bool) -> None:
        raise NotImplementedError

    @property
    def _cpp_object(self) -> Any:
        self._refresh(is_assembly=True)
        return self._bc._cpp_object

    @property
    def function_space(self) -> Any:
        return self._bc.function_space

    @property
    def g(self) -> Any:
        self._refresh(is_assembly=False)
        return self._bc.g

    def dof_indices(self) -> Any:
        return self._bc.dof_indices()

    def set(self, x: Array, x0: Array | None = None, alpha: float = 1) -> None:
        self._refresh(is_assembly=False)
        self._bc.set(x, x0, alpha)
