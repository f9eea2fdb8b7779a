"""Small symmetric tensors on many cells, with axes (row, column, cell)."""

from typing import Any

import numpy as np
import numpy.typing as npt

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
