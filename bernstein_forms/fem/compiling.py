"""Compilation through FFCx, with the options that these bases need."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import EntityMap, Mesh

from .aliases import AnyForm, Array, Settings

_OPTIONS = {"table_atol": 1e-14, "table_rtol": 1e-14}

FORM_COMPILER_OPTIONS: dict[str, Any] = dict(_OPTIONS)
"""Pass as `form_compiler_options`. By default FFCx rounds table entries below 1e-9 to zero.
Bernstein polynomials have many such values, and errors then stall near 1e-9."""


@contextmanager
def within_nesting_limit() -> Iterator[None]:
    """Explain the RecursionError that UFL and FFCx raise for a deeply nested expression."""
    try:
        yield
    except RecursionError:
        raise ValueError(
            "The form has too many terms, or is nested too deeply: UFL's limit is about 200. "
            "Interpolate a long sum into a Function, or use the tags of a measure as one tuple."
        ) from None


class Compiler(NamedTuple):
    """DOLFINx's arguments for compiling. The user's options win over ours."""

    form_compiler_options: Settings | None = None
    jit_options: Settings | None = None
    entity_maps: Sequence[EntityMap] | None = None

    @within_nesting_limit()
    def form(self, form: AnyForm, dtype: npt.DTypeLike = default_scalar_type) -> Any:
        """`dolfinx.fem.form`, for a form or nested lists of forms. Collective."""
        return fem.form(form, entity_maps=self.entity_maps, **self._arguments(dtype))

    @within_nesting_limit()
    def expression(
        self,
        expression: ufl.core.expr.Expr,
        points: Array,
        mesh: Mesh,
        dtype: npt.DTypeLike,
    ) -> fem.Expression:
        """`dolfinx.fem.Expression`, at points of the reference cell. Collective."""
        # FFCx keys its cache with the printed points, which NumPy would round and abridge.
        with np.printoptions(threshold=points.size, floatmode="unique", legacy=False):
            points = points.astype(mesh.geometry.x.dtype)
            return fem.Expression(expression, points, comm=mesh.comm, **self._arguments(dtype))

    def _arguments(self, dtype: npt.DTypeLike) -> dict[str, Any]:
        return {
            "dtype": np.dtype(dtype).type,
            "form_compiler_options": _OPTIONS | dict(self.form_compiler_options or {}),
            "jit_options": dict(self.jit_options or {}),
        }


def scalar_type(mesh: Mesh) -> np.dtype[Any]:
    """DOLFINx's default scalar type, real or complex, at the precision of the mesh."""
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    return np.result_type(mesh.geometry.x.dtype, np.complex64 if is_complex else np.float32)
