"""Dirichlet conditions from any kind of data."""

from typing import Any, overload

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities

from ..fem.aliases import Array, FieldData, Indices
from ..fem.dofs import cell_dofs, checked_indices, num_local, num_owned, shared_marks, whole_space
from ..fem.parallel import collectively, on_any_rank, size_with_ghosts, warn
from ..fem.periodic.spaces import Condition
from ..fem.private import LiveCondition
from .interpolation import Interpolant
from .kinds import Data


@overload
def dirichletbc(
    V: fem.FunctionSpace, value: FieldData, facets: npt.ArrayLike
) -> fem.DirichletBC: ...
@overload
def dirichletbc(
    value: FieldData, dofs: Any, V: fem.FunctionSpace | None = None
) -> fem.DirichletBC: ...
def dirichletbc(*args: Any, **kwargs: Any) -> fem.DirichletBC:
    """A DOLFINx condition that gives some DOFs the values of an interpolant. Collective.

    Call it as `dirichletbc(V, value, facets)`, or as DOLFINx's `dirichletbc(value, dofs, V)`. On
    facets it fixes the value in H1, the tangential part in H(curl) and the normal part in H(div).

    Args:
        V: A space, or a subspace such as `W.sub(0)`. By default that of a `Function` value.
        value: A number, a vector, a `Constant`, a callable, a UFL expression or a `Function`.
            The number 0 suits any shape. As in DOLFINx, the condition follows later changes to a
            `Constant` and to a `Function`, which may have any element. Other data is interpolated
            now, and again by the condition's method `update()`.
        facets: The local indices of the facets. A rank may have none.
        dofs: What `locate_dofs_topological` gives for V, or for V and the space of the value.
    """
    if "facets" in kwargs or (args and isinstance(args[0], fem.FunctionSpace)):
        return _on_facets(*args, **kwargs)
    return _on_dofs(*args, **kwargs)


def _on_facets(V: fem.FunctionSpace, value: FieldData, facets: npt.ArrayLike) -> fem.DirichletBC:
    topology, element = V.mesh.topology, V.ufl_element()
    dim = topology.dim - 1
    if element.is_mixed:
        raise ValueError("A condition is for one part of a mixed space. Pass V.sub(i).")
    if not any(element.num_entity_closure_dofs[dim]):
        raise ValueError(
            f"{element} has no DOFs on facets. Impose the condition weakly, or for a trace space "
            "call dirichletbc(value, dofs, V)."
        )
    topology.create_connectivity(dim, dim + 1)
    count = size_with_ghosts(topology.index_map(dim))
    with collectively(V.mesh.comm):
        indices = checked_indices(facets, count, "facet", "locate_entities_boundary")
    indices = np.flatnonzero(np.bincount(indices)).astype(np.int32)
    adjacent = compute_incident_entities(topology, indices, dim, dim + 1)
    return _Condition(V, value, fem.locate_dofs_topological(V, dim, indices), adjacent)


def _on_dofs(value: FieldData, dofs: Any, V: fem.FunctionSpace | None = None) -> fem.DirichletBC:
    if V is None and not isinstance(value, fem.Function):
        raise TypeError("Only a Function has a space of its own. Call dirichletbc(value, dofs, V).")
    V = value.function_space if V is None else V
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"V must be a DOLFINx FunctionSpace, got {type(V).__name__}.")
    is_pair = np.ndim(dofs) == 2 and len(dofs) == 2
    is_copied = is_pair and isinstance(value, fem.Function)
    is_copied = is_copied and value.ufl_element() == V.ufl_element()
    with collectively(V.mesh.comm):
        count = num_local(V) // (1 if is_pair else V.dofmap.bs)
        own = checked_indices(dofs[0] if is_pair else dofs, count, "DOF", "locate_dofs_topological")
        if is_copied:
            theirs = checked_indices(dofs[1], value.x.array.size, "DOF", "locate_dofs_topological")
        if len(V.component()) and not np.isin(own, cell_dofs(V)).all():
            raise ValueError("Some DOFs are not in the subspace V. Locate them with V itself.")
    if is_copied:
        return fem.dirichletbc(value, [own, theirs], V)
    if isinstance(value, int | float | complex | np.number | np.ndarray):
        # As in DOLFINx, the condition's attribute g is then a Constant that can be changed.
        dtype = Data(value, V.mesh, V.value_shape).dtype
        value = fem.Constant(V.mesh, np.full(V.value_shape, value, dtype))
    condition = _Condition(V, value, own // V.dofmap.bs if is_pair else own)
    condition.given = value if isinstance(value, fem.Constant) else None
    return condition


def synchronise(bcs: list[Condition]) -> None:
    """Let conditions follow their data, with the same values on all ranks. Collective."""
    for bc in bcs:
        if isinstance(bc, _Condition) and bc._values:
            bc._values.synchronise()


class _Condition(LiveCondition):
    """A condition on some blocks of DOFs. Where cells disagree, the `preferred` ones win."""

    given: fem.Constant | None = None

    def __init__(
        self,
        V: fem.FunctionSpace,
        value: FieldData,
        blocks: Indices,
        preferred: Indices | None = None,
    ) -> None:
        self._values = None if _is_function_like(value, V) else _Values(V, value)
        g = value if self._values is None else self._values.g
        marks = np.zeros(num_local(V), bool)
        marks.reshape(-1, V.dofmap.bs)[blocks] = True
        # A rank may hold a DOF of the facets and none of the facets. So take all cells with one.
        fixed = shared_marks(V, marks)[cell_dofs(V)]
        partners = np.full(num_local(V), -1, np.int32)
        partners[cell_dofs(V)[fixed]] = cell_dofs(g.function_space)[fixed]
        dofs = np.flatnonzero(partners >= 0).astype(np.int32)
        dofs_of_g = partners[dofs]
        if g.function_space is V:
            bc = fem.dirichletbc(g, dofs[:: V.dofmap.bs] // V.dofmap.bs)
        else:
            bc = fem.dirichletbc(g, [dofs, dofs_of_g], V)
        super().__init__(bc, self._values.follow if self._values else lambda: None)
        if self._values:
            priority = fixed.sum(axis=1)
            if preferred is not None:
                priority[preferred] += fixed.shape[1]
            cells = np.flatnonzero(priority).astype(np.int32)
            self._values.restrict(cells[np.argsort(priority[cells], kind="stable")], dofs_of_g)
        self.update()

    @property
    def g(self) -> Any:
        return super().g if self.given is None else self.given

    def update(self) -> None:
        """Interpolate the data again, after something in it has changed. Collective."""
        if self._values:
            self._values.update()


class _Values:
    """A Function `g` that holds the interpolant of the data at some DOFs."""

    def __init__(self, V: fem.FunctionSpace, value: FieldData) -> None:
        with collectively(V.mesh.comm):
            data = Data(value, V.mesh, V.value_shape)
        space = whole_space(V)
        self.g = fem.Function(space, dtype=data.dtype.type)
        self._interpolant = None if data.is_zero else Interpolant(space, data)
        self._followed = value if isinstance(value, fem.Constant | fem.Function) else None
        self._seen, self._is_shared = b"", True
        self._may_jump = isinstance(value, fem.Function) and not any(
            value.ufl_element() in kind for kind in (ufl.H1, V.ufl_element().sobolev_space)
        )

    def restrict(self, cells: Indices, dofs: Indices) -> None:
        """Choose the DOFs, and the cells that give their values."""
        self._cells, self._dofs = cells, dofs
        if isinstance(self._followed, fem.Function):
            self._sources = np.unique(cell_dofs(self._followed.function_space, cells))

    def update(self) -> None:
        """Interpolate. Collective."""
        with collectively(self.g.function_space.mesh.comm):
            values = self._interpolate()
            if not np.isfinite(values).all():
                raise ValueError(
                    "The boundary data is not finite. A callable must be finite on the facets, "
                    "and a UFL expression in the cells that touch them."
                )
        self._share(values)

    def synchronise(self) -> None:
        """Interpolate if the Constant or the Function has changed. Collective."""
        is_stale = self._inputs() != self._seen or not self._is_shared
        if self._followed is not None and on_any_rank(self.g.function_space.mesh.comm, is_stale):
            self._share(self._interpolate())

    def follow(self) -> None:
        """The same without communication, as DOLFINx may use a condition on some ranks only.

        Where the data is continuous, each rank finds its ghosts' values from its own cells.
        """
        if self._inputs() != self._seen:
            self.g.x.array[self._dofs], self._is_shared = self._interpolate(), False
            if self._may_jump and (self._dofs >= num_owned(self.g.function_space)).any():
                warn(
                    "Discontinuous boundary data has changed, and ranks may disagree where it "
                    "jumps. Call the condition's update() after each change."
                )

    def _share(self, values: Array) -> None:
        self.g.x.array[self._dofs], self._is_shared = values, True
        self.g.x.scatter_forward()

    def _inputs(self) -> bytes:
        """The numbers that the values on this rank follow."""
        if isinstance(self._followed, fem.Function):
            return bytes(self._followed.x.array[self._sources].tobytes())
        return b"" if self._followed is None else bytes(np.asarray(self._followed.value).tobytes())

    def _interpolate(self) -> Array:
        scratch, self._seen = np.zeros_like(self.g.x.array), self._inputs()
        is_zero = isinstance(self._followed, fem.Constant) and not self._followed.value.any()
        if self._interpolant and not is_zero:
            self._interpolant.write(scratch, self._cells)
        return scratch[self._dofs]


def _is_function_like(value: FieldData, V: fem.FunctionSpace) -> bool:
    """Whether the value is a Function whose coefficients V can take as they are."""
    return (
        isinstance(value, fem.Function)
        and value.function_space.mesh is V.mesh
        and value.ufl_element() == V.ufl_element()
        and (value.function_space is V or not len(value.function_space.component()))
    )
