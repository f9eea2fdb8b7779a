"""Compilation through FFCx."""

import atexit
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.mesh import EntityMap, Mesh

from ..elements.tables import exact_options
from .types import AnyForm, Array, Settings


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
    """DOLFINx's arguments for compiling. By default, all elements get exact tables."""

    form_compiler_options: Settings | None = None
    jit_options: Settings | None = None
    entity_maps: Sequence[EntityMap] | None = None

    @within_nesting_limit()
    def form(self, form: AnyForm, dtype: npt.DTypeLike = default_scalar_type) -> Any:
        """`dolfinx.fem.form`, for a form or nested lists of forms. Collective."""
        return self._compile(partial(fem.form, form, entity_maps=self.entity_maps), dtype)

    @within_nesting_limit()
    def expression(
        self, expression: ufl.core.expr.Expr, points: Array, mesh: Mesh, dtype: npt.DTypeLike
    ) -> fem.Expression:
        """`dolfinx.fem.Expression`, at points of the reference cell. Collective."""
        # FFCx keys its cache with the printed points, which NumPy would round and abridge.
        with np.printoptions(threshold=points.size, floatmode="unique", legacy=False):
            points = points.astype(mesh.geometry.x.dtype)
            return self._compile(partial(fem.Expression, expression, points, comm=mesh.comm), dtype)

    def _compile(self, build: Callable[..., Any], dtype: npt.DTypeLike) -> Any:
        options = exact_options(self.form_compiler_options)
        build = partial(build, dtype=np.dtype(dtype).type, form_compiler_options=options)
        jit_options = dict(self.jit_options or {})
        try:
            return build(jit_options=jit_options)
        except (OSError, RuntimeError):
            # The cache may be read-only, or locked by another job. DOLFINx raises on all ranks, but
            # tells the cause to the first only. Any other error comes again.
            return build(jit_options=jit_options | {"cache_dir": private_cache()})


def private_cache() -> Path:
    """A folder that only this process uses, and that goes when it ends."""
    return Path(_temporary_folder().name)


@cache
def _temporary_folder() -> TemporaryDirectory[str]:
    folder = TemporaryDirectory(prefix="bernstein_forms-")
    atexit.register(folder.cleanup)
    return folder


def scalar_type(mesh: Mesh) -> np.dtype[Any]:
    """DOLFINx's default scalar type, real or complex, at the precision of the mesh."""
    is_complex = np.issubdtype(default_scalar_type, np.complexfloating)
    return np.result_type(mesh.geometry.x.dtype, np.complex64 if is_complex else np.float32)
