"""How fine a coarse space must be to carry a wave across the domain."""

from math import factorial

import numpy as np

from ...fem.geometry import diameter, relative_volumes
from ...fem.parallel import OutOfReach, largest, summed
from ...fem.types import Array
from .coefficients import Coefficients

MAX_PHASE_ERROR = 1.5
"""In radians. With more, the coarse solve has the wrong sign far from a source."""


def wavenumbers(coefficients: Coefficients) -> Array:
    """Re k on each owned cell, where -k² is β/α. It is 0 where waves die at once."""
    beta, alpha = coefficients.scalars(False), coefficients.scalars(True)
    squares = -np.divide(beta, alpha, out=0 * (beta + alpha), where=alpha != 0)
    k = np.sqrt(squares if np.iscomplexobj(squares) else squares.clip(0))
    return np.where(k.real > 1.5 * np.abs(k.imag), k.real, 0)


def coarse_degree(coefficients: Coefficients) -> int:
    """The least degree that resolves the waves, or OutOfReach if none below the element's does.

    The error of the wavenumber is averaged over the volume, and taken across the domain. A third of
    the element's degree is always taken, since that costs little and saves iterations.
    """
    mesh = coefficients.mesh
    k = wavenumbers(coefficients)
    volumes = relative_volumes(coefficients.mesh)
    h = volumes ** (1 / mesh.topology.dim)
    comm = mesh.comm
    length = diameter(mesh)
    degree = coefficients.fields[0].definition.degree
    whole = comm.allreduce(volumes.sum())
    for p in range(max(degree // 3, 1), degree):
        error = k * _dispersion(k * h, p)
        across = comm.allreduce(error @ volumes) / whole * length
        if max(across, 4 * largest(comm, error * h)) <= MAX_PHASE_ERROR:
            return p
    raise OutOfReach(
        "it is indefinite, and no coarse space of a lower degree than the element's resolves its "
        "waves on this mesh"
    )


def mean_dispersion(coefficients: Coefficients) -> float:
    """The relative error of the wavenumber at the element's degree, over the volume. Collective."""
    definition = coefficients.fields[0].definition
    volumes = relative_volumes(coefficients.mesh)
    kh = wavenumbers(coefficients) * volumes ** (1 / definition.n)
    sums = [_dispersion(kh, definition.degree) @ (volumes * (kh > 0)), volumes.sum()]
    return float(np.divide(*summed(coefficients.mesh.comm, sums)))


def _dispersion(kh: Array, p: int) -> Array:
    """The relative error of the wavenumber at degree p, after Ainsworth's analysis."""
    return (factorial(p) / factorial(2 * p)) ** 2 * kh ** (2 * p) / (4 * p + 2)
