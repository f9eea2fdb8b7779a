"""The canonical interpolant of any kind of data."""

from typing import Any

import numpy as np
from dolfinx import fem

from ..elements.functionals import dual_functionals
from ..elements.ufl_elements import definition_of
from ..fem.dofs import cell_dofs, stored_components, whole_space
from ..fem.parallel import collectively
from ..fem.types import Array, FieldData
from .evaluation import reference_element, turn
from .kinds import Data
from .piola import map_values

CHUNK = 2**15
"""Points treated at a time, so that their values stay in cache."""


def interpolate(u: fem.Function, data: FieldData) -> None:
    """Set u to the canonical interpolant of the data, ghost values included. Collective.

    Args:
        u: A Function, or a part `w.sub(i)` of one.
        data: A number, a vector, a `Constant`, a callable, a UFL expression or a `Function` on the
            same mesh. The number 0 suits any shape. If it is not finite, u is left as it was.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"interpolate needs a DOLFINx Function, got {type(u).__name__}.")
    fill(u, data, must_be_finite=True)


def fill(u: fem.Function, data: FieldData, must_be_finite: bool) -> None:
    """`interpolate`, which may also pass on values that are not finite."""
    V = u.function_space
    with collectively(V.mesh.comm):
        source = Data(data, V.mesh, u.ufl_shape)
    interpolant, result = Interpolant(V, source), u.x.array.copy()
    with collectively(V.mesh.comm):
        interpolant.write(result, np.arange(len(V.dofmap.list), dtype=np.int32))
        if must_be_finite and not np.isfinite(result[cell_dofs(V)]).all():
            raise ValueError("The data is not finite at some interpolation points.")
    u.x.array[:] = result
    u.x.scatter_forward()


class Interpolant:
    """The coefficients that data gets in a space. Making one is collective; using it is not."""

    def __init__(self, V: fem.FunctionSpace, data: Data, first_component: int = 0) -> None:
        self._V, self._data, self._parts = V, data, []
        self._components = slice(first_component, first_component + int(np.prod(V.value_shape)))
        V.mesh.topology.create_entity_permutations()
        if V.ufl_element().is_mixed:
            for part in map(V.sub, range(V.num_sub_spaces)):
                self._parts.append(Interpolant(part, data, first_component))
                first_component += int(np.prod(part.value_shape))
        else:
            self._points, self._weights = _functionals(V)
            self._sample = data.at(self._points)
            if reference_element(V.ufl_element()) is None:
                self._scratch = fem.Function(whole_space(V), dtype=data.dtype.type)

    def write(self, array: Array, cells: Array) -> None:
        """Set the coefficients of some cells. Where cells disagree, the last one wins.

        A coefficient is NaN only if it depends on a value that is not finite.
        """
        for part in self._parts:
            part.write(array, cells)
        if self._parts or not len(cells):
            return
        step = len(cells) if self._data.is_callable else max(CHUNK // len(self._points), 16)
        for chunk in np.split(cells, range(step, len(cells), step)):
            found = 0 if self._data.is_zero else self._coefficients(chunk, array.dtype)
            array[cell_dofs(self._V, chunk)] = found

    def _coefficients(self, cells: Array, dtype: np.dtype[Any]) -> Array:
        V, element = self._V, self._V.ufl_element()
        values = self._sample(cells)[:, :, self._components]
        if np.iscomplexobj(values) and dtype.kind != "c":
            if np.nan_to_num(values.imag).any():
                raise ValueError("The data has complex values, and the Function is real.")
            values = values.real
        values = values.astype(dtype, copy=False)
        if (reference := reference_element(element)) is None:
            return self._through_dolfinx(values, cells)
        with np.errstate(invalid="ignore"):
            kind = reference.map_type
            values = map_values(values, kind, V.mesh, self._points, cells, forward=False)
        if element.is_symmetric:
            values = _triangle(values, V.value_shape)
        rows = values.mT.reshape(len(cells) * element.block_size, -1)
        if self._weights is not None:
            rows = _apply_functionals(self._weights, rows)
        coefficients = rows.reshape(len(cells), element.block_size, -1).mT.reshape(len(cells), -1)
        return turn(V, V.element.Tt_inv_apply, coefficients, cells)

    def _through_dolfinx(self, values: Array, cells: Array) -> Array:
        """For elements that are no differential forms, such as Regge's."""
        if self._V.element.interpolation_ident:
            return values.reshape(len(cells), -1)
        self._scratch.interpolate(lambda _: values.reshape(-1, values.shape[2]).T, cells)
        return self._scratch.x.array[cell_dofs(self._scratch.function_space, cells)]


def _functionals(V: fem.FunctionSpace) -> tuple[Array, Array | None]:
    """The points, and the weights of the values there unless those are the coefficients."""
    element, points = V.ufl_element(), V.element.interpolation_points
    if (definition := definition_of(element)) and definition.degree == 0:
        # Basix was given the value at the centroid. The canonical DOF is the mean.
        ((inside, weights),) = dual_functionals(definition).values()
        return inside.astype(points.dtype), weights[0].astype(points.dtype)
    if (reference := reference_element(element)) is None or reference.interpolation_is_identity:
        return points, None
    return points, reference.interpolation_matrix


def _apply_functionals(weights: Array, values: Array) -> Array:
    """values @ weights.T, in which a weight of zero also cancels a value that is not finite."""
    finite = np.isfinite(values)
    if finite.all():
        return values @ weights.T
    result = np.where(finite, values, 0) @ weights.T
    result[~finite @ np.abs(weights).T > 0] = np.nan
    return result


def _triangle(values: Array, shape: tuple[int, ...]) -> Array:
    """The stored components of symmetric tensors."""
    stored = stored_components(shape, symmetric=True)
    kept = values[:, :, np.unique(stored, return_index=True)[1]]
    tolerance = np.finfo(values.dtype).eps ** 0.5 * np.abs(values).max(axis=(1, 2), keepdims=True)
    if (np.abs(kept[:, :, stored] - values) > tolerance).any():
        raise ValueError("The space holds symmetric tensors, and the data is not symmetric.")
    return kept
