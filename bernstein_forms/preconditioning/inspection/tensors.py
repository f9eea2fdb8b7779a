"""Small symmetric tensors on many cells, with axes (row, column, cell)."""

from typing import Any

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ...elements.definition import Definition
from ...fem.geometry import (
    ALL,
    coordinate_element,
    determinant,
    inverse,
    jacobians,
    jacobians_at,
    num_owned_cells,
)
from ...fem.types import Array

ROUND_OFF = 1e-12
CHUNK = 4096
"""Arithmetic on so many cells at a time stays in the processor's cache."""


def trace(tensors: Array) -> Array:
    """The traces."""
    return np.einsum("iic->c", tensors)


def transformed(tensors: Array, matrix: Array) -> Array:
    """M^T G M for each tensor G."""
    size = matrix.shape[1]
    flat = np.kron(matrix, matrix).T @ tensors.reshape(len(matrix) ** 2, -1)
    return flat.reshape(size, size, -1)


def condition(tensors: Array, shift: float = 0) -> Array:
    """tr G tr G^-1 / n² for G plus `shift` times its trace, or inf where that is not definite.

    It is one for a multiple of the identity. This is Gauss-Jordan elimination on all cells at once,
    which takes a tenth of the time of their eigenvalues.
    """
    if len(tensors) == 1:
        return np.where(tensors[0, 0] > 0, 1.0, np.inf)
    return np.concatenate([_condition(tensors[..., cells], shift) for cells in _chunks(tensors)])


def _condition(tensors: Array, shift: float) -> Array:
    size, traces = len(tensors), trace(tensors)
    is_definite = traces > 0
    with np.errstate(all="ignore"):
        work = tensors / traces + shift * np.eye(size)[:, :, None]
        for i in range(size):
            pivot, column = work[i, i].copy(), work[:, i].copy()
            is_definite &= pivot > 0
            work[:, i], work[i, i] = 0, 1
            work[i] /= pivot
            column[i] = 0
            work -= column[:, None] * work[i]
        return np.where(is_definite, trace(work) / size**2, np.inf)


def is_definite(tensors: Array) -> Array:
    """Which tensors are positive definite."""
    return condition(tensors) < 1 / ROUND_OFF


def is_semidefinite(tensors: Array) -> Array:
    """Which tensors have no negative eigenvalue."""
    return np.isfinite(condition(tensors, ROUND_OFF)) | ~tensors.any(axis=(0, 1))


def magnitude(tensors: Array) -> Array:
    """|Re S| + |Im S| for the symmetric part S, with the absolute values of the eigenvalues."""
    total, tensors = np.zeros(tensors.shape), (tensors + tensors.transpose(1, 0, 2)) / 2
    for part in (tensors.real, tensors.imag) if np.iscomplexobj(tensors) else (tensors,):
        part = part * np.where(trace(part) < 0, -1, 1)
        if (mixed := ~is_semidefinite(part)).any():
            values, axes = np.linalg.eigh(part[:, :, mixed].T)
            part[:, :, mixed] = ((axes * np.abs(values)[:, None]) @ axes.mT).T
        total += part
    return total


class UnitTensors:
    """The tensors of (u, v) and (du, dv) for the coefficient one, as means over each cell."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._known = mesh, dict[tuple[bool, bool], Array]()
        self._points = mesh.geometry.x.copy()
        self._flatness, self._frames = dict[Definition, Any](), dict[tuple[bool, bool], Array]()

    def is_current(self) -> bool:
        """Whether the mesh has not moved since these were made."""
        return np.array_equal(self._points, self._mesh.geometry.x)

    def flatness(self, definition: Definition) -> Any:
        """The `condition` of the tensors for (u, v), which is 1 for a scalar element."""
        if definition not in self._flatness:
            found = condition(self(definition, False)) if definition.proxy else 1
            self._flatness[definition] = found
        return self._flatness[definition]

    def frame(self, definition: Definition, derivative: bool) -> Array:
        """F with F U Fᵀ = 1, for each of the tensors U."""
        if (key := _kind(definition, derivative)) not in self._frames:
            roots = np.linalg.cholesky(self(definition, derivative).T)
            self._frames[key] = inverse(roots).transpose(1, 2, 0)
        return self._frames[key]

    def __call__(self, definition: Definition, derivative: bool, copies: int = 1) -> Array:
        """Those of the owned cells. The result for one copy is shared, and must not be changed."""
        is_scalar, _ = key = _kind(definition, derivative)
        if key not in self._known:
            size, count = 1 if is_scalar else definition.n, num_owned_cells(self._mesh)
            found = self._known[key] = np.empty((size, size, count))
            samples = self._jacobians()[:, :count]
            for cells in _chunks(found):
                found[..., cells] = np.mean([_unit_tensors(J[cells], *key) for J in samples], 0)
        tensors = self._known[key]
        return tensors if copies == 1 else np.kron(np.eye(copies)[:, :, None], tensors)

    def _jacobians(self) -> Array:
        """At points of equal weight. The vertices of a sound curved cell may lie in one plane."""
        if coordinate_element(self._mesh).degree == 1:
            return jacobians(self._mesh)[None]
        points = basix.make_quadrature(self._mesh.basix_cell(), 2)[0]
        return jacobians_at(self._mesh, points, ALL).swapaxes(0, 1).astype(np.float64)


def _kind(definition: Definition, derivative: bool) -> tuple[bool, bool]:
    """Whether a value or a derivative is a scalar, and whether its map is covariant."""
    degree = (definition.k if definition.proxy else 0) + derivative
    is_scalar = degree == 0 or degree == definition.n > 1
    return is_scalar, degree == 0 or (degree == 1 and definition.proxy != "div")


def _unit_tensors(J: Array, is_scalar: bool, is_covariant: bool) -> Array:
    volumes = np.abs(determinant(J))
    weights = volumes if is_covariant else 1 / volumes
    if is_scalar:
        return weights[None, None]
    rows = (inverse(J) if is_covariant else J.mT).transpose(1, 2, 0)
    return np.einsum("ikc,jkc->ijc", rows, rows) * weights


def _chunks(tensors: Array) -> list[slice]:
    """Slices that cover the cells. A rank without cells gets an empty one."""
    return [slice(first, first + CHUNK) for first in range(0, tensors.shape[2] or 1, CHUNK)]
