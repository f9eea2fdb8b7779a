"""The maps of values between the reference cell and the cells of a mesh."""

import basix
import numpy as np
from dolfinx.mesh import Mesh

from ..fem.geometry import determinant, inverse, jacobians_at
from ..fem.types import Array

MAPS = (basix.MapType.identity, basix.MapType.covariantPiola, basix.MapType.contravariantPiola)


def map_values(
    values: Array, kind: basix.MapType, mesh: Mesh, points: Array, cells: Array, *, forward: bool
) -> Array:
    """Push values with axes (cell, point, component) to the cells, or pull them back."""
    if kind == basix.MapType.identity:
        return values
    J = jacobians_at(mesh, points, cells)
    if kind == basix.MapType.covariantPiola:
        transposed = inverse(J) if forward else J
    else:
        volume = determinant(J)[..., None, None]
        transposed = (J / volume if forward else inverse(J) * volume).mT
    if J.shape[1] == 1:
        return values @ transposed[:, 0]
    return np.einsum("cpi,cpij->cpj", values, transposed)
