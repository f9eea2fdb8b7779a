"""Small symmetric tensors on many cells, with axes (row, column, cell)."""

from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from ..elements.definition import Definition
from ..fem.geometry import determinant, inverse, jacobians, num_owned_cells

Array = npt.NDArray[Any]

ROUND_OFF = 1e-12


def trace(tensors: Array) -> Array:
    """The traces."""
    return np.einsum("iic->c", tensors)


def transformed(tensors: Array, matrix: Array) -> Array:
    """M^T G M for each tensor G."""
    size = matrix.shape[1]
    return (np.kron(matrix, matrix).T @ tensors.reshape(len(matrix) ** 2, -1)).reshape(
        size, size, -1
    )


def condition(tensors: Array, shift: float = 0) -> Array:
    """tr G tr G^-1 / n² for G plus `shift` times its trace, or inf where that is not definite.

    It is one for a multiple of the identity. This is Gauss-Jordan elimination on all cells at once,
    which takes a tenth of the time of their eigenvalues.
    """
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
    """|Re G| + |Im G|, with the absolute values of the eigenvalues. It is positive semidefinite."""
    total = np.zeros(tensors.shape)
    for part in (tensors.real, tensors.imag):
        part = part * np.where(trace(part) < 0, -1, 1)
        if (mixed := ~is_semidefinite(part)).any():
            values, axes = np.linalg.eigh(part[:, :, mixed].T)
            part[:, :, mixed] = ((axes * np.abs(values)[:, None]) @ axes.mT).T
        total += part
    return total


def unit_tensors(mesh: Mesh, definition: Definition, derivative: bool, copies: int = 1) -> Array:
    """The tensors of (u, v) or (du, dv) with the coefficient one, as if the cells were straight."""
    J = jacobians(mesh)[: num_owned_cells(mesh)]
    volumes = np.abs(determinant(J))
    degree = (definition.k if definition.proxy else 0) + derivative
    if degree == 0:
        tensors = volumes[None, None]
    elif degree == definition.n > 1:
        tensors = 1 / volumes[None, None]
    elif degree == 1 and definition.proxy != "div":
        tensors = np.einsum("cik,cjk,c->ijc", K := inverse(J), K, volumes)
    else:
        tensors = np.einsum("cki,ckj,c->ijc", J, J, 1 / volumes)
    return np.kron(np.eye(copies)[:, :, None], tensors)
