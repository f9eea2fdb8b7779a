"""The span of earlier solutions. Those of a band of frequencies lie close to a small space."""

from mpi4py import MPI

import numpy as np

from ...fem.parallel import summed
from ...fem.types import NOISE, Action, Array
from ...fem.vectors import norm

CAPACITY = 20
"""So many solutions are kept. A guess briefly takes as many vectors again."""


class History:
    """The latest solutions of one problem. All methods are collective.

    Attributes:
        first_version: The version of the system that the first solution belongs to.
    """

    def __init__(self, comm: MPI.Comm, size: int) -> None:
        self._comm, self._basis = comm, np.zeros((0, size))  # Its rows are orthonormal.
        self._solutions = np.zeros((0, 0))  # Their coefficients in the basis, as columns.
        self.first_version: int | None = None

    def add(self, x: Array, version: int) -> None:
        """Keep a solution, in place of the oldest if there is no room."""
        self.first_version = self.first_version or version
        if len(self._basis) == CAPACITY:
            turn, self._solutions = self._comm.bcast(np.linalg.qr(self._solutions[:, 1:]))
            self._basis = turn.T @ self._basis
        size, known = norm(self._comm, x), np.zeros(len(self._basis))
        for _ in range(2):  # The second pass removes the round-off of the first.
            parts = self._products(self._basis, x)
            x, known = x - parts @ self._basis, known + parts
        if (new := norm(self._comm, x)) > NOISE * size:
            self._basis = np.vstack([self._basis, x / new])
            earlier = np.pad(self._solutions, [(0, 1), (0, 0)])
            self._solutions = np.column_stack([earlier, [*known, new]])

    def best(self, times: Action, b: Array) -> Array:
        """The x in the span for which b - A x is least, by the normal equations."""
        images = np.empty(self._basis.shape, b.dtype)
        for image, vector in zip(images, self._basis, strict=True):
            image[:] = times(vector)
        gram = summed(self._comm, images.conj() @ images.T)
        sizes = np.sqrt(gram.diagonal().real)
        scales = np.outer(*[np.divide(1, sizes, out=0 * sizes, where=sizes > 0)] * 2)
        inverse = self._comm.bcast(scales * np.linalg.pinv(scales * gram, NOISE, hermitian=True))
        y = np.zeros(len(images))
        for _ in range(3):  # Those equations lose half the digits, and corrections regain them.
            y = y + inverse @ self._products(images, b - y @ images)
        return y @ self._basis

    def _products(self, rows: Array, x: Array) -> Array:
        """The conjugate of each row times x."""
        return summed(self._comm, (rows @ x.conj()).conj())
