"""Compilation through FFCx, with the options that these bases need."""

from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import Mesh

_OPTIONS = {"table_atol": 1e-14, "table_rtol": 1e-14}

FORM_COMPILER_OPTIONS: dict[str, Any] = dict(_OPTIONS)
"""Pass as `form_compiler_options`. By default FFCx rounds table entries below 1e-9 to zero.
Bernstein polynomials have many such values, and errors then stall near 1e-9."""


def compile_form(form: ufl.Form, dtype: npt.DTypeLike = default_scalar_type) -> fem.Form:
    """`dolfinx.fem.form` with our options."""
    return fem.form(form, dtype=np.dtype(dtype).type, form_compiler_options=dict(_OPTIONS))


def compile_expression(
    expression: ufl.core.expr.Expr, points: npt.NDArray[Any], mesh: Mesh, dtype: npt.DTypeLike
) -> fem.Expression:
    """`dolfinx.fem.Expression` with our options, at points of the reference cell."""
    # FFCx keys its cache with the printed points, which NumPy would round and abridge.
    with np.printoptions(threshold=points.size, floatmode="unique", legacy=False):
        return fem.Expression(
            expression,
            points.astype(mesh.geometry.x.dtype),
            comm=mesh.comm,
            form_compiler_options=dict(_OPTIONS),
            dtype=np.dtype(dtype).type,
        )


def scalar_type(mesh: Mesh) -> np.dtype[Any]:
    """DOLFINx's default scalar type, real or complex, at the precision of the mesh."""
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    return np.result_type(mesh.geometry.x.dtype, np.complex64 if is_complex else np.float32)
