"""Operators whose largest eigenvalues θ are those of the modes near a shift.

Their vectors hold the coefficients that the spectrum keeps, each over its weight. So they have no
units, and the fields with λ = ∞ or λ = 0 that the other coefficients make are not in them.
"""

from typing import Any

import numpy as np

from ...fem.types import Array
from .pencil import Pencil

CAYLEY_FLOOR = 1.25
"""A larger |θ| stands out from the unit disc within two cycles. It is that of 1/9 to 9 times z₀."""
PLAIN_FLOOR = 1e-6
"""Below this, a θ would keep too few digits."""


class Transformation:
    """θ = |z₀| / (z - z₀), for z = λ and the shift z₀, which it sets. All methods are collective.

    Cayley's form θ = (z + z₀) / (z - z₀) sees only the modes of about the size of z₀. It takes 0
    and ∞ to the unit circle, and the values on the far side of 0 into it.

    Attributes:
        floor: Where |θ| is less, modes cannot be told apart.
    """

    def __init__(self, pencil: Pencil, shift: Any, is_cayley: bool) -> None:
        self.pencil, self.shift, self.is_cayley = pencil, shift, is_cayley
        self._kept, self._field = (spectrum := pencil.spectrum).kept, spectrum.field
        self._pole, self._gain = shift, 2 * shift if is_cayley else abs(shift)
        self.size, self.floor = len(spectrum.weights), CAYLEY_FLOOR if is_cayley else PLAIN_FLOOR
        pencil.forms.set_shift(shift)

    def __call__(self, y: Array) -> Array:
        """The action."""
        return self.image(y, self.solve(y))

    def solve(self, y: Array) -> Array:
        """The whole field that the action solves for."""
        return self.pencil.solve(self.pencil.mass(self._field(y)))

    def image(self, y: Array, solved: Array) -> Array:
        """The action, given that field."""
        return self.is_cayley * y + self._gain * self._kept(solved)

    def response(self, value: complex) -> Array:
        """That field over the mode, for the eigenvector of a mode.

        The eigenvector lacks the mode's slack part, which is a field with λ = 0.
        """
        slack = (value or 1) / self.shift
        return np.where(self.pencil.spectrum.is_slack, slack, 1) / (self._z(value) - self._pole)

    def vector(self, value: complex, x: Array) -> Array:
        """The eigenvector for a mode."""
        return self._kept(x)

    def start(self) -> Array:
        """A seeded vector with a part of each mode, and little of λ = ∞ and λ = 0 if it can."""
        y = self.pencil.random(self.size)
        for theta in [1, self.theta(0)] * 2 * self.is_cayley:
            y = self(y) - theta * y
        return y

    def theta(self, values: Any) -> Any:
        """θ for some λ."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.is_cayley + np.divide(self._gain, self._z(values) - self._pole)

    def value(self, theta: Any) -> Any:
        """λ for some θ."""
        return self._pole + self._gain / (theta - self.is_cayley)

    def _z(self, values: Any) -> Any:
        return values


class Damped(Transformation):
    """θ = (z + conj z₀) / (z - z₀) for z = ω, where λ = ω². Its vectors hold x and ω x / |ω₀|.

    Gradients and static fields have ω = 0, and fields that only decay have an imaginary ω. All
    those get |θ| = 1, and each mode with Re ω > 0 gets more.
    """

    def __init__(self, pencil: Pencil, shift: complex) -> None:
        super().__init__(pencil, shift, is_cayley=True)
        self._pole = complex(shift) ** 0.5
        self._gain, self.size = 2 * self._pole.real, 2 * self.size

    def solve(self, y: Array) -> Array:
        pencil, omega = self.pencil, self._pole
        x, rate = map(self._field, np.split(y, 2))
        return pencil.solve(pencil.mass(abs(omega) * rate + omega * x) - 1j * pencil.damping(x))

    def image(self, y: Array, solved: Array) -> Array:
        z, omega = self._kept(solved), self._pole
        return y + self._gain * np.append(z, (y[: len(z)] + omega * z) / abs(omega))

    def vector(self, value: complex, x: Array) -> Array:
        return np.append(y := self._kept(x), self._z(value) / abs(self._pole) * y)

    def value(self, theta: Any) -> Any:
        return super().value(theta) ** 2

    def _z(self, values: Any) -> Any:
        return np.sqrt(values + 0j)
