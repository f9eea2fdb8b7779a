"""Choosing shifts until no wanted mode is missing.

Each shift clears a region around it: a search there from a new random start, away from the known
modes, finds no more. So it also has all copies of a multiple value. The search ends when those
regions cover each place at which a mode would be wanted.
"""

from math import inf
from typing import Any

import numpy as np

from ...fem.aliases import Array
from ...fem.options import Options
from ...fem.scalars import IS_COMPLEX
from ..errors import Failure
from ..limits import ACCURACY
from .check import EQUAL, FAINT, Mode, backward_error, check_error, is_faint, refined
from .pencil import Pencil
from .schur import Stall, find
from .transformations import Damped, Transformation

OFFSET = 6.18e-4
"""A shift keeps this relative distance from a target, which may well be an eigenvalue."""
REACH = 30
"""A shift tells modes apart while it is within so many times their own size of them."""
STEEPEST = 10
"""A mode oscillates if |Im λ| is less than so many times Re λ. That is a Q of at least 0.74."""
LOWEST = 1e-6
"""If 0 is crowded, the search reaches down to this share of `Spectrum.unit`, or of the target."""
MAX_FAINT = 20
"""So many modes are told apart near 0. That is enough for the rigid motions of three bodies."""
MAX_OTHERS = 100
"""So many fields that do not oscillate may lie nearer to the target than the modes do."""
MAX_SHIFTS = 50
"""A third of them can clear thirty powers of ten."""


class Search:
    """That for the modes nearest to a target, or else the lowest. All methods are collective.

    Attributes:
        known: All modes so far, with the static ones and those that are not wanted.
    """

    def __init__(self, pencil: Pencil, count: int, target: Any, options: Options) -> None:
        self._pencil, self._spectrum = pencil, (spectrum := pencil.spectrum)
        self._count, self._options, self._is_damped = count, options, bool(pencil.forms.c)
        self.known, self._cleared = list[Mode](), list[tuple[Transformation, float]]()
        self._top = REACH**2 * spectrum.largest
        self._bottom = 0 if spectrum.sign > 0 else -self._top
        self._is_crowded, self._has_origin = self._is_damped, False
        """Whether more fields have λ = 0 than can be found, and whether a shift has seen to 0."""
        self._first = (0 if self._is_damped else spectrum.anchor) if target is None else target
        self._target = self._first.real if spectrum.is_real else self._first
        self._is_aimed = bool(target is not None or self._first)
        if target is None and spectrum.is_real and spectrum.sign >= 0:
            self._target = -REACH * self._top
        if self._is_damped and spectrum.anchor and target and not _oscillates(target):
            raise ValueError("With damping, λ = ω² for a frequency ω, so target must be positive.")

    def run(self) -> list[Mode]:
        """The wanted modes, checked, or Failure."""
        shift = self._first if self._holds(np.array([self._first + 0j]))[0] else None
        for _ in range(MAX_SHIFTS):
            if not len(places := self._places_left()):
                for mode in (modes := self._wanted()):
                    size = backward_error(self._pencil, mode)
                    check_error(mode.value, size, "backward error", self._options)
                return modes
            try:
                self._clear(self._operator(self._next_shift(places) if shift is None else shift))
                shift = None
            except Stall as stall:
                if is_faint(self._pencil, shift := stall.args[0]) and not self._is_crowded:
                    self._spectrum.unit, shift = max(abs(shift), FAINT * self._spectrum.unit), 0
        raise Failure(f"{MAX_SHIFTS} shifts have not found the modes. Try a target near them.")

    def _wanted(self) -> list[Mode]:
        modes = [mode for mode in self.known if not (mode.is_static or self._decays(mode))]
        return sorted(modes, key=lambda mode: self._distance(mode.value))[: self._count]

    def _decays(self, mode: Mode) -> bool:
        """Whether a field of a lossy body is left out, because it does not oscillate.

        A negative λ can also be a bound state. So with a target, m must be what keeps the field
        from oscillating, as in a metal, and the target must not ask for such fields.
        """
        if self._spectrum.is_hermitian or _oscillates(mode.value):
            return False
        is_metal = mode.mass.real < abs(mode.mass.imag)
        is_unasked = not self._is_aimed or (
            is_metal and (not self._first or _oscillates(self._first))
        )
        return self._is_damped or bool(is_unasked and self._pencil.forms.a.field_count == 1)

    def _distance(self, values: Any) -> Any:
        """|λ - target| - |target|, with the digits of λ however far the target is."""
        target = self._target
        squares = abs(values) ** 2 - 2 * (values * np.conj(target)).real
        return squares / (abs(values - target) + abs(target)) if target else abs(values)

    def _operator(self, shift: Any) -> Transformation:
        """A - σ M is nearly singular on the static fields unless σ keeps away from 0."""
        pencil, unit = self._pencil, self._spectrum.unit
        if self._is_damped:
            return Damped(pencil, shift * (1 + OFFSET))
        is_near = abs(shift) < unit and not self._is_crowded
        is_far = abs(shift) > unit * (REACH**2 if shift.real > 0 else REACH) and _is_axial(shift)
        is_first = not self._cleared and not is_far
        if not IS_COMPLEX or self._spectrum.is_real:
            shift = float(shift.real or abs(shift))
        is_cayley = self._is_crowded or not (is_near or is_first)
        self._has_origin |= not is_cayley
        return Transformation(pencil, (-unit if is_near else shift) * (1 + OFFSET), is_cayley)

    def _clear(self, operator: Transformation) -> None:
        """Find modes until those that are left lie beyond the places that a shift should clear.

        Cayley's form stops sooner, at the first that is not wanted, and leaves the rest to others.
        """
        pencil, edge = self._pencil, inf
        while len(places := self._places_for(operator)):
            # Copies of the last value are needed only if a loss may set them apart.
            margin = 1 + EQUAL if self._spectrum.is_hermitian else 1 - ACCURACY
            edge = max(np.abs(operator.theta(places)).min() * margin, operator.floor)
            if not (found := find(operator, self.known, self._lacking(), edge, self._options)):
                edge /= margin if edge > operator.floor else 1
                break
            self.known, edge = refined(pencil, self.known, found), inf
            if not self._is_crowded and self._has_too_many_faint():
                return
            values = np.array([mode.value for mode in found])
            if operator.is_cayley and self._distance(values).min() > self._radius():
                edge = np.abs(operator.theta(values)).max()
                break
        self._cleared.append((operator, edge))
        below = sum(mode.value.real < operator.shift.real for mode in self.known)
        if edge < inf and pencil.count_below() == below:
            self._bottom = max(self._bottom, operator.shift)

    def _lacking(self) -> int:
        """How many modes to ask for. Where many are left out, more such are likely."""
        if (others := sum(map(self._decays, self.known))) > MAX_OTHERS:
            raise Failure(
                f"The {others} fields next to {self._target:g} do not oscillate. Give a target "
                "near the modes. Losses that grow with the frequency belong in damping."
            )
        return max(self._count - len(self._wanted()), others, 1)

    def _has_too_many_faint(self) -> bool:
        """If so, either 0 is crowded or the unit is too high, and the search changes to suit."""
        faint = [mode for mode in self.known if is_faint(self._pencil, mode.value)]
        if len(faint) > MAX_FAINT:
            self._is_crowded = 2 * sum(mode.is_static for mode in faint) > len(faint)
            if not self._is_crowded:
                self.known = [mode for mode in self.known if not is_faint(self._pencil, mode.value)]
                self._spectrum.unit, self._has_origin = FAINT * self._spectrum.unit, False
        return len(faint) > MAX_FAINT

    def _radius(self) -> float:
        modes = self._wanted()
        return self._distance(modes[-1].value) if len(modes) == self._count else inf

    def _least(self) -> float:
        """The least |λ| that needs a place."""
        unit, twist = self._spectrum.unit, self._pencil.least_twist
        if not self._is_crowded:
            return FAINT * unit
        return min(LOWEST * unit, FAINT * twist**2 * unit, LOWEST * abs(self._first) or inf)

    def _holds(self, places: Array) -> Array:
        """Which places a mode can have."""
        spectrum, sizes = self._spectrum, np.abs(places)
        holds = (self._bottom <= places.real) & (sizes <= self._top)
        holds &= (spectrum.sign * places.real >= 0) & (sizes >= self._is_crowded * self._least())
        if self._is_damped:
            return holds & _oscillates(places) & (places.imag >= 0)
        # A real shift in Cayley's form sees only the values near the real axis.
        return holds & (
            IS_COMPLEX | _is_axial(places) | ~np.bool(self._is_crowded or self._has_origin)
        )

    def _places_left(self) -> Array:
        """Points for the λ that a wanted mode could have, and that no shift has cleared.

        Without damping, modes that are far from 0 and from those found are near the real axis.
        """
        least, target, is_real = self._least(), self._target, self._spectrum.is_real
        sizes = least * np.exp(np.arange(0, np.log(self._top / least), 0.1))
        turns = np.exp(1j * np.linspace(0, np.arctan(STEEPEST) - EQUAL, 6))
        places = np.outer(sizes, turns if self._is_damped else [1 + 0j, -1]).ravel()
        if (radius := self._radius()) < inf:
            last = (wanted := self._wanted())[-1].value
            turns = np.expm1(1j * np.linspace(0, 2 * np.pi, 2 if is_real else 48, endpoint=False))
            rim = last + (last - target) * (turns.real if is_real else turns)
            rim = np.append(rim, (rim + target) / 2)
            scale = 3 * max(abs(mode.value) for mode in wanted) + self._spectrum.unit
            faint = [least, -least] * is_faint(self._pencil, last)  # Those mix, so all are needed.
            places = places[self._distance(places) < radius]
            places = np.concatenate([places, rim[_is_axial(rim) | (np.abs(rim) < scale)], faint])
        places = places[self._holds(places)]
        for operator, edge in self._cleared:
            places = places[np.abs(operator.theta(places)) < edge * (1 - EQUAL**2)]
        return places

    def _places_for(self, operator: Transformation) -> Array:
        """A plain shift leaves those far to its left, or it would find all as far to its right."""
        places, reach = self._places_left(), 2 * abs(operator.shift)
        if operator.is_cayley or self._target.real > -reach:
            return places
        return places[(places.real > -reach) | ~_is_axial(places)]

    def _next_shift(self, places: Array) -> complex:
        """0, or the place in the middle of the range that is next to the target.

        Below the modes of a compact body a range may be wide. Above, it would hold too many.
        """
        best, reach = places[self._distance(places).argmin()], REACH * self._spectrum.unit
        if not (self._is_crowded or self._has_origin) and (
            abs(best) < reach or not _is_axial(best)
        ):
            return 0
        logs = np.log(places / best)
        is_near = (abs(logs.real) < np.log(2 * REACH)) & (abs(logs.imag) < np.pi / 2)
        is_near &= (places.real < 0) | (np.abs(places) <= max(reach, 2 * abs(best)))
        return complex(places[is_near][np.abs(logs[is_near] - logs[is_near].mean()).argmin()])


def _oscillates(values: Any) -> Any:
    return abs(values.imag) < STEEPEST * values.real


def _is_axial(values: Any) -> Any:
    return abs(values.imag) <= abs(values.real)
