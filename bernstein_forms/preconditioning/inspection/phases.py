"""Complex tensors whose eigenvalues have different phases, as those of a matched layer do.

The eigenvalues are those of U⁻¹ G, where U is the tensor for the coefficient one. Both have the
axes (row, column, cell).
"""

from typing import NamedTuple

import numpy as np

from ...fem.types import Array
from .tensors import ROUND_OFF, is_semidefinite, trace

WIDEST = np.pi / 3
"""The widest angle between the phases of a tensor that the smoother can take.

A function's weight has one phase, so a step multiplies each part of the error by 1 - z, where z is
up to this angle off the real line. Then |1 - z| < 1 for |z| < 1. With more, the steps amplify some
parts, the cycle's eigenvalues circle the origin, and GMRES stalls.
"""


def spans(tensors: Array, unit: Array) -> Array:
    """The angle that the phases of each tensor span, or 0 if it is clearly less than WIDEST."""
    found, spectra = np.zeros(tensors.shape[2]), _Spectra.of(tensors, unit)
    found[spectra.cells] = np.minimum(np.ptp(spectra.angles, axis=1), np.pi)
    return found


def narrowed(tensors: Array, unit: Array, kept: Array) -> Array:
    """The tensors with their phases drawn together to span at most WIDEST, except on some cells."""
    cells, values, vectors, angles = _Spectra.of(tensors, unit)
    least = angles.min(axis=1, keepdims=True)
    largest = angles.max(axis=1, keepdims=True)
    excess = 1 - WIDEST / np.maximum(largest - least, WIDEST)
    turns = -excess * (angles - (least + largest) / 2) * ~kept[cells, None]
    changes = values * np.expm1(1j * turns)
    added = unit[:, :, cells].T @ (vectors * changes[:, None]) @ np.linalg.pinv(vectors)
    tensors = tensors.copy()
    tensors[:, :, cells] += (added + added.mT).T / 2
    return tensors


class _Spectra(NamedTuple):
    """Those of the cells whose phases may span more than WIDEST. The first axis is the cell."""

    cells: Array
    values: Array
    vectors: Array
    angles: Array
    """The phases, less that of the largest value."""

    @classmethod
    def of(cls, tensors: Array, unit: Array) -> "_Spectra":
        turned = tensors * np.exp(-1j * np.angle(trace(tensors)))
        edges = (np.tan(WIDEST / 2) * turned.real + sign * turned.imag for sign in (1, -1))
        cells = np.flatnonzero(~np.all([is_semidefinite(edge) for edge in edges], axis=0))
        quotients = np.linalg.solve(unit[:, :, cells].T, tensors[:, :, cells].T)
        values, vectors = np.linalg.eig(quotients)
        ratios = values / np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], 1)
        return cls(cells, values, vectors, np.angle(ratios) * (np.abs(ratios) > ROUND_OFF))
