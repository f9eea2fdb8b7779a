"""The kinds of data that users give, as one kind that has values at points of cells."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..fem.compiling import scalar_type
from ..fem.geometry import push_forward
from ..fem.types import Array, FieldData
from ..kernels.sampling import sampler
from .evaluation import function_values, reference_element

Sampler = Callable[[Array], Array]
"""Takes cells, and gives values with axes (cell, point, flat component). It is not collective."""


class Data:
    """A number, a vector, a Constant, a callable, a UFL expression or a Function, checked.

    Attributes:
        dtype: The scalar type that holds its values.
        is_zero: Whether it is zero, and will stay so.
        is_callable: Whether it is Python code, which expects all its points in one call.
        expression: It as a UFL expression, unless it is numbers or a callable.
    """

    def __init__(self, data: FieldData, mesh: Mesh, shape: tuple[int, ...]) -> None:
        self._mesh = mesh
        self._shape = tuple(shape)
        self.dtype = scalar_type(mesh)
        if isinstance(data, fem.Expression):
            data = data.ufl_expression
        if isinstance(data, ufl.core.expr.Expr):
            data = self._from_expression(data)
        self.is_callable = callable(data) and not isinstance(data, ufl.core.expr.Expr)
        self._data: Any = data if callable(data) else self._from_numbers(data)
        self.expression = self._data if isinstance(self._data, ufl.core.expr.Expr) else None
        self.is_zero = isinstance(self._data, np.ndarray) and not self._data.any()

    def at(self, points: Array) -> Sampler:
        """The data at points of the reference cell. Collective."""
        data = self._data
        mesh = self._mesh
        axes = (len(points), int(np.prod(self._shape)))
        if self.is_callable:
            return lambda cells: self._call(push_forward(mesh, points, cells)).reshape(-1, *axes)
        if isinstance(data, np.ndarray | fem.Constant):
            value = data if isinstance(data, np.ndarray) else data.value
            return lambda cells: np.broadcast_to(value.ravel(), (len(cells), *axes))
        mesh.topology.create_entity_permutations()
        if isinstance(data, fem.Function) and reference_element(data.ufl_element()):
            return function_values(data, points)
        return sampler(data, points, mesh, self.dtype)

    def _from_expression(self, data: ufl.core.expr.Expr) -> Any:
        self._check_shape(data.ufl_shape)
        find = ufl.algorithms.analysis.extract_type
        if types := [term.dtype for term in find(data, (fem.Function, fem.Constant))]:
            self.dtype = np.result_type(*types)
        if isinstance(data, fem.Constant):
            return data
        if not (domains := ufl.domain.extract_domains(data)):
            return np.reshape([data((), None, i) for i in np.ndindex(self._shape)], self._shape)
        if set(domains) != {self._mesh.ufl_domain()}:
            raise ValueError("The data lives on another mesh. Use interpolate_nonmatching first.")
        if find(data, (ufl.classes.GeometricFacetQuantity, ufl.Argument)):
            raise ValueError(
                "The data is interpolated on cells, so it cannot hold a facet quantity such as "
                "FacetNormal, nor a test or trial function. Give a field that has the wanted trace."
            )
        return data

    def _from_numbers(self, data: FieldData) -> Array:
        value = np.array(data)
        if value.dtype.kind not in "iufc":
            raise TypeError(
                "The data must be a number, a vector, a Constant, a callable, a UFL expression or "
                f"a Function, got {data!r}."
            )
        if value.ndim == 0 and value == 0:
            value = np.zeros(self._shape, value.dtype)
        self._check_shape(value.shape)
        if value.dtype.kind == "c":
            self.dtype = np.result_type(self.dtype, np.complex64)
        return value

    def _call(self, points: Array) -> Array:
        """The callable's values, with axes (point, flat component)."""
        x = np.ascontiguousarray(points.reshape(-1, 3).T)
        size = int(np.prod(self._shape))
        if x.shape[1] == 0:
            return np.zeros((0, size))
        values = np.asarray(self._data(x))
        if values.shape not in ((size, x.shape[1]), (*self._shape, x.shape[1])):
            raise ValueError(
                f"The callable must return an array of shape {(*self._shape, x.shape[1])} for "
                f"{x.shape[1]} points, got {values.shape}."
            )
        return values.reshape(size, -1).T

    def _check_shape(self, given: tuple[int, ...]) -> None:
        if given != self._shape:
            raise ValueError(
                f"The data has shape {given}, and the space has shape {self._shape}. For H(curl) "
                "and H(div), give the whole vector; its tangential or normal part is used."
            )
