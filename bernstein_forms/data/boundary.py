"""Dirichlet conditions from any kind of data."""

from typing import Any, overload

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities

from ..fem.dofs import cell_dofs, checked_indices, num_local, shared_marks
from ..fem.parallel import collectively, size_with_ghosts
from ..fem.periodic.spaces import Condition
from ..fem.private import LiveCondition
from ..fem.types import FieldData, Indices
from .boundary_values import BoundaryValues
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
            The number 0 suits any shape. The condition follows later changes to the Constants
            and Functions in it, and to the mesh's coordinates. Only a callable is evaluated once,
            and again by the condition's method `update()`.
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
            bc._values.update(if_changed=True)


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
        self._values = None if _is_function_like(value, V) else BoundaryValues(V, value)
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
        super().__init__(bc)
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

    def _refresh(self, is_assembly: bool) -> None:
        if self._values:
            self._values.follow()
            if is_assembly and self._values.may_jump:
                self._values.share()


def _is_function_like(value: FieldData, V: fem.FunctionSpace) -> bool:
    """Whether the value is a Function whose coefficients V can take as they are."""
    if not isinstance(value, fem.Function) or (W := value.function_space).mesh is not V.mesh:
        return False
    return W.ufl_element() == V.ufl_element() and (W is V or not len(W.component()))
