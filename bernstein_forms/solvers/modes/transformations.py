"""Operators whose largest eigenvalues θ are those of the modes near a shift, with losses.

Their vectors have no units: a coefficient is divided by `Pencil.weights`.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ...fem.aliases import Array
from ...fem.vectors import by_parts
from .pencil import Pencil


class Transformation(ABC):
    """That of a pencil for one shift, which it sets. All methods are collective."""

    floor = 0.0
    """Where |θ| is less, modes cannot be told from the fields that do not oscillate."""

    def __init__(self, pencil: Pencil, shift: Any) -> None:
        self.pencil, self.shift, self._weights = pencil, shift, pencil.weights
        self._inverse_weights = (self._weights > 0) / np.where(self._weights > 0, self._weights, 1)
        pencil.set_shift(shift)

    @abstractmethod
    def __call__(self, y: Array) -> Array:
        """The action."""

    @abstractmethod
    def start(self) -> Array:
        """A seeded vector with a part of each mode, and little else."""

    @abstractmethod
    def theta(self, values: Any) -> Any:
        """θ for some λ."""

    @abstractmethod
    def estimate(self, theta: complex) -> complex:
        """λ for a θ."""

    @abstractmethod
    def value(self, x: Array, theta: complex) -> complex:
        """λ from the energies of a mode. Even a tiny loss then has all its digits."""

    @abstractmethod
    def vector(self, value: complex, x: Array) -> Array:
        """The eigenvector for a mode."""

    def field(self, y: Array) -> Array:
        """The mode for an eigenvector."""
        return self._weights * y[: len(self._weights)]


class ShiftInvert(Transformation):
    """(A - σ M)^-1 M without the gradients, for a pencil without damping."""

    def __call__(self, y: Array) -> Array:
        pencil = self.pencil
        x = by_parts(lambda x: pencil.solve(pencil.mass(x)), self.field(y))
        return abs(self.shift) * self._inverse_weights * x

    def start(self) -> Array:
        return self(self(self._inverse_weights * self.pencil.random()))

    def theta(self, values: Any) -> Any:
        return abs(self.shift) / (values - self.shift)

    def estimate(self, theta: complex) -> complex:
        return complex(self.shift + abs(self.shift) / theta)

    def value(self, x: Array, theta: complex) -> complex:
        pencil = self.pencil
        return pencil.paired(pencil.stiffness, x, x) / pencil.paired(pencil.mass, x, x)

    def vector(self, value: complex, x: Array) -> Array:
        return self._inverse_weights * x


class Cayley(Transformation):
    """θ = (ω + conj ω₀) / (ω - ω₀), for A + i ω C - ω² M with λ = ω² and the shift ω₀².

    Its vectors hold x and ω x / |ω₀|. Gradients and static fields have ω = 0, and fields that only
    decay have an imaginary ω. All those get |θ| = 1, and each mode with Re ω > 0 gets more.
    """

    floor = 1.25

    def __init__(self, pencil: Pencil, shift: complex) -> None:
        super().__init__(pencil, shift)
        self._omega = complex(shift) ** 0.5

    def __call__(self, y: Array) -> Array:
        pencil, omega = self.pencil, self._omega
        x, rate = self._weights * y.reshape(2, -1)
        z = pencil.solve(pencil.mass(abs(omega) * rate + omega * x) - 1j * pencil.damping(x))
        inverted = self._inverse_weights * np.array([z, (x + omega * z) / abs(omega)])
        return y * np.tile(pencil.free, 2) + 2 * omega.real * inverted.ravel()

    def start(self) -> Array:
        y = np.concatenate([self._inverse_weights * self.pencil.random() for _ in range(2)])
        for value in 2 * [1, self.theta(0)]:  # These are θ for ω = ∞ and for ω = 0.
            y = self(y) - value * y
        return y

    def theta(self, values: Any) -> Any:
        omega = np.sqrt(values + 0j)
        with np.errstate(divide="ignore", invalid="ignore"):
            return (omega + self._omega.conjugate()) / (omega - self._omega)

    def estimate(self, theta: complex) -> complex:
        return complex((theta * self._omega + self._omega.conjugate()) / (theta - 1)) ** 2

    def value(self, x: Array, theta: complex) -> complex:
        pencil, omega = self.pencil, self.estimate(theta) ** 0.5
        k, c, m = (pencil.paired(f, x, x) for f in (pencil.stiffness, pencil.damping, pencil.mass))
        for _ in range(3):  # Newton's method, for the root next to the estimate.
            omega -= (k + 1j * omega * c - omega**2 * m) / (1j * c - 2 * omega * m)
        return omega**2

    def vector(self, value: complex, x: Array) -> Array:
        y = self._inverse_weights * x
        return np.concatenate([y, complex(value) ** 0.5 / abs(self._omega) * y])
