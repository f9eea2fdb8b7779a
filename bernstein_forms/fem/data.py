"""The kinds of data that users give, as one kind that DOLFINx interpolates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .compiling import scalar_type

Array = npt.NDArray[Any]
Sampler = Callable[[Array], Array]
"""Takes points with axes (3, point), and gives values with axes (component, point)."""


def normalise(data: Any, V: fem.FunctionSpace) -> tuple[Any, np.dtype[Any]]:
    """A sampler or a UFL expression of the shape of V, and the scalar type to hold it in."""
    shape, dtype = tuple(V.value_shape), scalar_type(V.mesh)
    if isinstance(data, ufl.core.expr.Expr):
        _check_shape(data.ufl_shape, shape)
        if isinstance(data, fem.Constant):
            return lambda x: _repeat(data.value, x), np.dtype(data.dtype)
        if ufl.domain.extract_domains(data):
            return data, _check_expression(data, V.mesh) or dtype
        data = np.reshape([data((), None, index) for index in np.ndindex(shape)], shape)
    if callable(data):
        return lambda x: _sample(data, x, shape, dtype), dtype
    value = np.array(data)
    if value.dtype.kind not in "iufc":
        raise TypeError(
            "The data must be a number, a vector, a Constant, a callable, a UFL expression or a "
            f"Function, got {data!r}."
        )
    if value.ndim == 0 and value == 0:
        value = np.zeros(shape, value.dtype)
    _check_shape(value.shape, shape)
    if value.dtype.kind == "c":
        dtype = np.result_type(dtype, np.complex64)
    return lambda x: _repeat(value, x), dtype


def _repeat(value: Array, x: Array) -> Array:
    return np.repeat(np.reshape(value, (-1, 1)), x.shape[1], axis=1)


def _sample(function: Sampler, x: Array, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Array:
    size = int(np.prod(shape))
    if x.shape[1] == 0:
        return np.zeros((size, 0), dtype)
    values = np.asarray(function(x))
    if values.shape not in ((size, x.shape[1]), (*shape, x.shape[1])):
        raise ValueError(
            f"The callable must return an array of shape {(*shape, x.shape[1])} for "
            f"{x.shape[1]} points, got {values.shape}."
        )
    if dtype.kind != "c" and np.iscomplexobj(values):
        raise ValueError("The callable returned complex values, and this DOLFINx build is real.")
    return values.reshape(size, -1)


def _check_shape(given: tuple[int, ...], shape: tuple[int, ...]) -> None:
    if given != shape:
        raise ValueError(
            f"The data has shape {given}, and the space has shape {shape}. For H(curl) and H(div), "
            "give the whole vector; its tangential or normal part is used."
        )


def _check_expression(expression: ufl.core.expr.Expr, mesh: Mesh) -> np.dtype[Any] | None:
    """Refuse what cannot be interpolated. Gives the type of the functions inside, if any."""
    if set(ufl.domain.extract_domains(expression)) != {mesh.ufl_domain()}:
        raise ValueError("The data lives on another mesh. Use interpolate_nonmatching first.")
    find = ufl.algorithms.analysis.extract_type
    if find(expression, (ufl.classes.GeometricFacetQuantity, ufl.Argument)):
        raise ValueError(
            "The data is interpolated on cells, so it cannot hold a facet quantity such as "
            "FacetNormal, nor a test or trial function. Give a field that has the wanted trace."
        )
    types = [term.dtype for term in find(expression, (fem.Function, fem.Constant))]
    return np.result_type(*types) if types else None
