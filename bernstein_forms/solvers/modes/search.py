"""Searching at one shift after another until no wanted mode is missing.

A shift clears a region around it once a search there finds nothing, from a new random start and
away from the known modes. So it also has all copies of a multiple value.
"""

from math import inf
from typing import Any

import numpy as np

from ...fem.options import Options
from ...fem.types import IS_COMPLEX
from ..errors import Failure
from .check import EQUAL, FAINT, Mode, backward_error, check_error, is_faint, refined
from .pencil import Pencil
from .places import REACH, Places, is_axial, oscillates
from .schur import Stall, find
from .transformations import Damped, Transformation

OFFSET = 1 + 6.18e-4
"""A shift is so many times its aim, which may well be an eigenvalue."""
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
        self._pencil, self._spectrum, spectrum = pencil, pencil.spectrum, pencil.spectrum
        self._count, self._options, self.known = count, options, list[Mode]()
        if pencil.forms.c and spectrum.anchor and target and not oscillates(target):
            raise ValueError("With damping, λ = ω² for a frequency ω, so target must be positive.")
        if spectrum.has_slack and pencil.forms.a.form.obstacle and target is None:
            raise ValueError("FFCx hides this guide's materials, so give -k² max(ε μ) as target.")
        aim = (0 if pencil.forms.c else spectrum.anchor) if target is None else target
        self._aim, self._is_aimed = aim.real if spectrum.is_real else aim, aim != 0 or target == 0
        is_lowest = target is None and spectrum.is_real and spectrum.sign >= 0
        self._places = Places(pencil, self._aim, is_lowest or aim == -inf)

    def run(self) -> list[Mode]:
        """The wanted modes, checked, or Failure."""
        pencil, places, spectrum = self._pencil, self._places, self._spectrum
        shift = OFFSET * self._aim if places.are_possible(self._aim) else None
        for _ in range(MAX_SHIFTS):
            if not len(left := places.left(self._to_beat())):
                return self._checked()
            operator = self._operator(OFFSET * places.next_shift(left) if shift is None else shift)
            try:
                shift = None
                self._clear(operator)
            except Stall as stall:
                shift = (value := stall.args[0]) + (operator.shift - value) / REACH
                if is_faint(pencil, value) and not places.is_crowded:
                    self.known = [mode for mode in self.known if not is_faint(pencil, mode.value)]
                    spectrum.unit, shift = FAINT * spectrum.unit, 0
        raise Failure(f"{MAX_SHIFTS} shifts have not found the modes. Try a target near them.")

    def _operator(self, shift: Any) -> Transformation:
        """A - σ M is nearly singular on the static fields unless σ keeps away from 0."""
        pencil, places, unit = self._pencil, self._places, self._spectrum.unit
        if pencil.forms.c:
            return Damped(pencil, shift)
        if abs(shift) < unit and not places.is_crowded:
            return Transformation(pencil, -OFFSET * unit, is_cayley=False)
        is_far = abs(shift) > unit * (REACH**2 if shift.real > 0 else REACH) and is_axial(shift)
        if not IS_COMPLEX or self._spectrum.is_real:
            shift = float(shift.real or abs(shift))
        return Transformation(pencil, shift, bool(is_far or places.is_crowded or places.cleared))

    def _clear(self, operator: Transformation) -> None:
        """Find modes until the others lie beyond the places that a shift should clear.

        Cayley's form stops sooner, at the first that is not wanted, and leaves the rest to others.
        """
        pencil, places = self._pencil, self._places
        while (edge := places.edge_for(operator, self._to_beat())) < inf:
            floor = edge * (1 + EQUAL)  # Copies of the last value need not be found.
            if not (found := find(operator, self.known, self._lacking(), floor, self._options)):
                break
            self.known = refined(pencil, self.known, found)
            faint = [m for m in self.known if m.is_static or is_faint(pencil, m.value)]
            massless = sum(m.is_static and not m.mass for m in faint)  # One Jordan chain has two.
            if (len(faint) > MAX_FAINT or massless > 2) and not places.is_crowded:
                if massless <= 2 and 2 * sum(mode.is_static for mode in faint) <= len(faint):
                    raise Stall(0)
                self.known = [m for m in self.known if not is_faint(pencil, m.value)]
                places.is_crowded = True
                return
            values, lasts = np.array([mode.value for mode in found]), self._to_beat()[-1:]
            nearest = places.distance(values).min() - EQUAL * abs(operator.shift)
            if operator.is_cayley and any(places.distance(m.value) < nearest for m in lasts):
                edge = np.abs(operator.theta(values)).max()
                break
        else:
            return
        places.cleared[operator] = edge * (1 - EQUAL)  # The last value must lie inside.
        if pencil.may_count:  # By Sylvester's law, the pivots show all to the left.
            below = sum(mode.value < operator.shift for mode in self.known)
            if pencil.solver.negative_pivots() == below:
                places.bottom = max(places.bottom, operator.shift)

    def _wanted(self) -> list[Mode]:
        modes = [mode for mode in self.known if not (mode.is_static or self._decays(mode))]
        return sorted(modes, key=lambda mode: self._places.distance(mode.value))[: self._count]

    def _to_beat(self) -> list[Mode]:
        return modes if len(modes := self._wanted()) == self._count else []

    def _decays(self, mode: Mode) -> bool:
        """Whether a lone field with losses is left out, because it does not oscillate.

        A negative λ can also be that of a bound state. So with an aim, it must be m that keeps the
        field from oscillating, as in a metal, and the aim must not be among such fields.
        """
        if self._spectrum.is_hermitian or oscillates(mode.value):
            return False
        is_metal = mode.mass.real < abs(mode.mass.imag) and (oscillates(self._aim) or not self._aim)
        is_lone = self._pencil.forms.a.field_count == 1
        return bool(self._pencil.forms.c or (is_lone and (is_metal or not self._is_aimed)))

    def _lacking(self) -> int:
        """How many modes to ask for. Where many are left out, more such are likely."""
        if (others := sum(map(self._decays, self.known))) > MAX_OTHERS:
            raise Failure(
                f"The {others} fields next to {self._aim:g} do not oscillate. Give a target "
                "near the modes. Losses that grow with the frequency belong in damping."
            )
        return max(self._count - len(self._wanted()), others, 1)

    def _checked(self) -> list[Mode]:
        sees_all = IS_COMPLEX or self._spectrum.is_real or not self._places.is_crowded
        if not (sees_all or self._to_beat()):
            raise Failure("The modes are far from the real axis, and need complex scalars.")
        blur = max((abs(mode.value) for mode in self.known if mode.is_static), default=0)
        for mode in (modes := self._wanted()):
            check_error(mode.value, blur / abs(mode.value), "round-off error", self._options)
            size = backward_error(self._pencil, mode)
            check_error(mode.value, size, "backward error", self._options)
        return modes
