"""Dirichlet conditions from any kind of data."""

from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import compute_incident_entities

from .compiling import compile_expression
from .data import normalise
from .dofs import cell_dofs, constrained
from .parallel import collectively


def dirichletbc(V: fem.FunctionSpace, value: Any, facets: npt.ArrayLike) -> fem.DirichletBC:
    """A DOLFINx condition that gives V the trace of `value` on some facets. Collective.

    The trace is the value for H1, the tangential part for H(curl), and the normal part for H(div).

    Args:
        V: A space, or a subspace such as `W.sub(0)`.
        value: A number, a vector, a `Constant`, a callable, a UFL expression or a `Function`.
            The number 0 suits any shape. As in DOLFINx, the condition follows later changes to a
            `Constant` and to a `Function` with V's element. Other data is interpolated now, and
            again by the condition's method `update()`.
        facets: The local indices of the facets. A rank may have none.
    """
    mesh, element = V.mesh, V.ufl_element()
    if element.is_mixed:
        raise ValueError("A condition is for one part of a mixed space. Pass V.sub(i).")
    if not any(element.num_entity_closure_dofs[mesh.topology.dim - 1]):
        raise ValueError(f"{element} has no DOFs on facets. Impose the condition weakly.")
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    mesh.topology.create_entity_permutations()  # Collective, so not left to the interpolation.
    with collectively(mesh.comm):
        indices = _checked_facets(V, facets)
    return _Condition(V, value, indices)


class _Condition(fem.DirichletBC):
    """A condition whose values are the canonical interpolant of the data."""

    def __init__(self, V: fem.FunctionSpace, value: Any, facets: npt.NDArray[np.int32]) -> None:
        mesh, dim = V.mesh, V.mesh.topology.dim - 1
        self._data: Any = None
        self._constant = None
        if _is_function_like(value, V):
            self._g = value
        else:
            with collectively(mesh.comm):
                self._data, dtype = normalise(value, V)
            # Not collapse(), whose dofmap is wrong for blocked elements on unordered meshes.
            space = fem.functionspace(mesh, V.ufl_element()) if len(V.component()) else V
            self._g = fem.Function(space, dtype=dtype.type)
            if isinstance(self._data, ufl.core.expr.Expr):
                points = space.element.interpolation_points
                self._data = compile_expression(self._data, points, mesh, dtype)
        space = self._g.function_space
        own_dofs = fem.locate_dofs_topological(space, dim, facets)
        if space is V:
            self._bc = fem.dirichletbc(self._g, own_dofs)
        else:
            pairs = fem.locate_dofs_topological((V, space), dim, facets)
            self._bc = fem.dirichletbc(self._g, pairs, V)

        # A rank may own a DOF of the facets and none of the facets. So take all cells with such a
        # DOF, and those next to the facets last, so that their values stand.
        self._mask = constrained(space, [fem.dirichletbc(self._g, own_dofs)])
        touching = np.flatnonzero(self._mask[cell_dofs(space)].any(axis=1))
        adjacent = compute_incident_entities(mesh.topology, facets, dim, dim + 1)
        self._cells = np.concatenate([np.setdiff1d(touching, adjacent), adjacent]).astype(np.int32)
        self.update()
        if isinstance(value, fem.Constant):
            self._constant, self._last = value, np.array(value.value)

    def update(self) -> None:
        """Interpolate the data again, after something in it has changed. Collective."""
        if self._data is None:
            return
        # A callable may be undefined away from the facets. Those points have weight zero in our
        # DOFs, which cancels a huge number, though not a NaN.
        data, huge = self._data, float(np.finfo(self._g.dtype).max) ** 0.8

        def finite(x: npt.NDArray[Any]) -> npt.NDArray[Any]:
            values = data(x)
            return np.where(np.isfinite(values), values, huge)

        with collectively(self._g.function_space.mesh.comm):
            self._g.interpolate(data if isinstance(data, fem.Expression) else finite, self._cells)
            self._g.x.array[~self._mask] = 0
            if not (np.abs(self._g.x.array) < huge**0.6).all():
                raise ValueError(
                    "The boundary data is not finite. A callable must be finite on the facets, "
                    "and a UFL expression in the cells that touch them."
                )
        self._g.x.scatter_forward()

    @property
    def _cpp_object(self) -> Any:
        # DOLFINx reads this whenever it uses the condition, perhaps on some ranks only. All ranks
        # find the same coefficients for a constant, so no communication is needed.
        if self._constant is not None and not np.array_equal(self._constant.value, self._last):
            self._last = np.array(self._constant.value)
            self._g.interpolate(self._data, self._cells)
        return self._bc._cpp_object


def _is_function_like(value: Any, V: fem.FunctionSpace) -> bool:
    """Whether the value is a whole Function with V's mesh and element."""
    return (
        isinstance(value, fem.Function)
        and value.function_space.mesh is V.mesh
        and value.ufl_element() == V.ufl_element()
        and not len(value.function_space.component())
    )


def _checked_facets(V: fem.FunctionSpace, facets: npt.ArrayLike) -> npt.NDArray[np.int32]:
    indices, index_map = np.asarray(facets), V.mesh.topology.index_map(V.mesh.topology.dim - 1)
    count = index_map.size_local + index_map.num_ghosts
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise TypeError(
            "facets must be an array of facet indices, as from locate_entities_boundary."
        )
    if indices.size and (indices.min() < 0 or indices.max() >= count):
        raise ValueError(f"Facet indices on this rank run from 0 to {count - 1}; got others.")
    return np.unique(indices).astype(np.int32)
