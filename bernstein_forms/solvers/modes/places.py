"""The places in the complex plane at which a wanted mode could still hide."""

from math import inf
from typing import Any

import numpy as np

from ...fem.types import IS_COMPLEX, Array
from .check import EQUAL, FAINT, Mode, is_faint
from .pencil import Pencil
from .transformations import Transformation

REACH = 30
"""A shift tells modes apart while it is within so many times their own size of them."""
STEEPEST = 10
"""A mode oscillates if |Im λ| is less than so many times Re λ. That is a Q of at least 0.74."""
LOWEST = 1e-6
"""If 0 is crowded, the search reaches down to this share of `Spectrum.unit`, or of the target."""
OVERLAP, WIDE = 0.99, 5
"""A shift clears this share of a |θ| of the places, to cover the arcs between them and the copies
that a loss sets apart. After the first it clears at least to that |θ|, so as not to creep."""


class Places:
    """Those for the modes nearest to an aim, or else for the lowest. All ranks have the same.

    Attributes:
        target: What the modes are nearest to. For the lowest real values it is below them all.
        bottom: No mode that is not known lies to the left of this.
        is_crowded: Whether more fields have λ = 0 than can be found.
        cleared: Transformations, each with a |θ| from which on it has no mode that is not known.
    """

    def __init__(self, pencil: Pencil, aim: Any, is_lowest: bool) -> None:
        self._pencil, self._spectrum, self._aim = pencil, pencil.spectrum, aim
        self._top = REACH**2 * pencil.spectrum.largest
        self.target = -REACH * self._top if is_lowest else aim
        self.bottom = 0 if pencil.spectrum.sign > 0 else -self._top
        self.is_crowded, self.cleared = bool(pencil.forms.c), dict[Transformation, float]()

    def distance(self, values: Any) -> Any:
        """|λ - target| - |target|, with the digits of λ however far the target is."""
        squares = abs(values) ** 2 - 2 * (values * np.conj(self.target)).real
        return squares / (abs(values - self.target) + abs(self.target) + np.finfo(float).tiny)

    def are_possible(self, values: Any) -> Any:
        """Whether a mode can have some values."""
        is_possible = (self.bottom <= values.real) & (self._spectrum.sign * values.real >= 0)
        is_possible &= (self.is_crowded * self._least() <= abs(values)) & (abs(values) <= self._top)
        if self._pencil.forms.c:
            return is_possible & oscillates(values) & (values.imag >= 0)
        # A real shift in Cayley's form sees only the values near the real axis.
        return is_possible & (is_axial(values) | IS_COMPLEX | self._may_use_origin())

    def left(self, wanted: list[Mode]) -> Array:
        """Points for the λ that would be better than some modes, if any, and are not cleared.

        They lie along rays, and around the wanted region and each cleared one, so that no gap
        goes unseen. Without damping, values far from 0 and from those modes are near an axis.
        """
        least, is_real, rays = self._least(), self._spectrum.is_real, np.array([1, -1, 1j, -1j])
        if self._pencil.forms.c:
            rays = np.exp(1j * np.linspace(0, np.arctan(STEEPEST) - EQUAL, 6))
        elif is_real or not self.is_crowded:
            rays = rays[:2]
        grid = np.outer(least * np.exp(np.arange(0, np.log(self._top / least), 0.1)), rays)
        steps = np.array([0, -2]) if is_real else np.expm1(2j * np.pi * np.arange(48) / 48)
        rims = (self._open(op.value(edge * (1 + steps)), op) for op, edge in self.cleared.items())
        places, rim = self._open(grid.ravel()), np.concatenate([rays[:0], *rims])
        if wanted:
            last = wanted[-1].value
            places, rim = (x[self.distance(x) < self.distance(last)] for x in (places, rim))
            rim = np.append(rim, self._open(last + (last - self.target) * steps))
            if is_faint(self._pencil, last):  # Those come mixed, so all are needed.
                places = np.append(places, self._open(least * rays))
        near = 2 * max((abs(mode.value) for mode in wanted), default=0) + self._spectrum.unit
        return np.append(places, rim[is_axial(rim) | (np.abs(rim) < near)])

    def edge_for(self, operator: Transformation, wanted: list[Mode]) -> float:
        """The least |θ| of those that a shift should clear.

        A plain one leaves those far to its left, or it would find all modes as far to its right.
        """
        places, reach = self.left(wanted), 2 * abs(operator.shift)
        if not operator.is_cayley and self.target.real < -reach:
            places = places[(places.real > -reach) | ~is_axial(places)]
        edge = np.abs(operator.theta(places)).min(initial=inf)
        edge = edge if self._spectrum.is_real else OVERLAP * edge
        return float(max(min(edge, WIDE) if self.cleared and edge < inf else edge, operator.floor))

    def next_shift(self, places: Array) -> complex:
        """0, or the middle of the range of some places that is next to the target.

        Below the modes of a compact body a range may be wide. Above, it would hold too many.
        """
        best, reach = places[self.distance(places).argmin()], REACH * self._spectrum.unit
        is_low = -2 * self._spectrum.unit < best.real < reach
        if self._may_use_origin() and (is_low or not is_axial(best)):
            return 0
        # With damping a shift clears a range of ω, and so a wider one of λ.
        logs, ratio = np.log(places / best), REACH**2 / 2 if self._pencil.forms.c else 2 * REACH
        is_near = (abs(logs.real) < np.log(ratio)) & (abs(logs.imag) < np.pi / 2)
        is_near &= (places.real < 0) | (np.abs(places) <= max(reach, 2 * abs(best)))
        is_near &= is_axial(places) | IS_COMPLEX
        return complex(places[is_near][np.abs(logs[is_near] - logs[is_near].mean()).argmin()])

    def _open(self, places: Array, owner: Transformation | None = None) -> Array:
        """Those that are possible and not cleared, unless it is by their owner."""
        for operator in self.cleared.keys() - {owner}:
            places = places[np.abs(operator.theta(places)) < self.cleared[operator]]
        return places[self.are_possible(places)]

    def _may_use_origin(self) -> bool:
        """One plain shift sees all places near 0."""
        return not self.is_crowded and all(operator.is_cayley for operator in self.cleared)

    def _least(self) -> float:
        unit, twist = self._spectrum.unit, self._pencil.least_twist
        lowest = min(LOWEST * unit, FAINT * twist**2 * unit, LOWEST * abs(self._aim) or inf)
        return lowest if self.is_crowded else FAINT * unit


def oscillates(values: Any) -> Any:
    """Whether some λ are the squares of frequencies."""
    return abs(values.imag) < STEEPEST * values.real


def is_axial(values: Any) -> Any:
    """Whether they are nearer to the real axis than to the imaginary one."""
    return abs(values.imag) <= abs(values.real)
