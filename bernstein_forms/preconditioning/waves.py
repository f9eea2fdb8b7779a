"""How fine a coarse space must be to carry a wave across the domain."""

from math import factorial

from mpi4py import MPI

import numpy as np

from ..fem.geometry import determinant, diameter, jacobians, num_owned_cells
from ..fem.vectors import Array
from .coefficients import Coefficients

MAX_PHASE_ERROR = 1.5
"""In radians. With more, the coarse solve has the wrong sign far from a source."""


def wavenumbers(coefficients: Coefficients) -> Array:
    """Re k on each owned cell, where -k² is β/α. It is 0 where waves die at once."""
    beta, alpha = coefficients.scalars(False), coefficients.scalars(True)
    squares = -np.divide(beta, alpha, out=0 * (beta + alpha), where=alpha != 0)
    k = np.sqrt(squares if np.iscomplexobj(squares) else squares.clip(0))
    return np.where(k.real > 1.5 * np.abs(k.imag), k.real, 0)


def coarse_degree(coefficients: Coefficients) -> int | None:
    """The least degree that resolves the waves, or None if no degree below the element's does.

    The relative error of the wavenumber at degree p is (p! / (2p)!)² (kh)^2p / (4p + 2), after
    Ainsworth's analysis of dispersion. It is averaged over the volume, and taken across the domain.
    A third of the element's degree is always taken, since that costs little and saves iterations.
    """
    mesh, k = coefficients.mesh, wavenumbers(coefficients)
    n, comm, length = mesh.topology.dim, mesh.comm, diameter(mesh)
    volumes = np.abs(determinant(jacobians(mesh)[: num_owned_cells(mesh)]))
    kh, whole = k * volumes ** (1 / n), comm.allreduce(volumes.sum())
    degree = coefficients.fields[0].definition.degree
    for p in range(max(degree // 3, 1), degree):
        error = k * (factorial(p) / factorial(2 * p)) ** 2 * kh ** (2 * p) / (4 * p + 2)
        across = comm.allreduce(error @ volumes) / whole * length
        within = comm.allreduce((error * volumes ** (1 / n)).max(initial=0), MPI.MAX)
        if max(across, 4 * within) <= MAX_PHASE_ERROR:
            return p
    return None
