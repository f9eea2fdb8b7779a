"""The modes of a pencil that is not Hermitian: choosing shifts until no wanted mode is missing.

The wanted modes are those that oscillate, and are nearest to the target in the complex plane.
"""

from math import inf
from typing import Any

import numpy as np

from ...fem.aliases import Array
from ...fem.options import Options
from ...fem.scalars import IS_COMPLEX
from ..errors import Failure
from ..limits import ACCURACY
from .pencil import Pencil
from .schur import EQUAL, find, look
from .search import OFFSET, REACH, Mode, told_apart
from .transformations import Cayley, ShiftInvert, Transformation

STEEPEST = 10
"""A mode oscillates if |Im λ| is less than so many times Re λ. That is a Q of at least 0.74."""
MAX_OTHERS = 100
"""So many fields that do not oscillate may lie nearer to the target than the modes do."""
LOWEST = 1e-6
"""With damping, the search reaches down to this share of `Pencil.unit`, or of the target."""
STEP = 200
"""A shift with no mode near it clears a range of λ whose ends are at least this far apart."""


def lossy_modes(pencil: Pencil, count: int, target: complex | None, options: Options) -> list[Mode]:
    """The wanted modes, with copies of one value orthogonal. By default the target is 0."""
    search = _Search(pencil, count, target if target and target.real > 0 else 0, options)
    if pencil.is_damped:
        search.with_damping()
    else:
        search.without_damping()
    return _orthonormal_copies(pencil, search.wanted())


class _Search:
    """The modes that are known so far. All methods are collective."""

    def __init__(self, pencil: Pencil, count: int, target: complex, options: Options) -> None:
        self._pencil, self._count, self._target, self._options = pencil, count, target, options
        self._known: list[Mode] = []

    def wanted(self) -> list[Mode]:
        """The best of those."""
        modes = [mode for mode in self._known if _oscillates(mode.value) and not mode.is_static]
        return sorted(modes, key=lambda mode: abs(mode.value - self._target))[: self._count]

    def without_damping(self) -> None:
        """One shift gives the modes by their distance from it. It keeps away from 0."""
        pencil, target = self._pencil, self._target
        shift = -pencil.unit if abs(target) < pencil.unit else target if IS_COMPLEX else abs(target)
        operator = ShiftInvert(pencil, shift := shift * (1 + OFFSET))
        while (room := pencil.dimension - len(self._known)) > 0:
            if (radius := self._radius()) < inf:
                theta = look(operator, self._known, self._options)
                if not theta or abs(shift / theta) >= radius + abs(shift - target):
                    break
            if not self._find_more(operator, room):
                break
        self._known = told_apart(pencil, self._known)

    def with_damping(self) -> None:
        """Each shift clears a disc of unknown modes. Go on until those cover all wanted places."""
        pencil, cleared = self._pencil, list[tuple[Cayley, float]]()
        while len(places := self._places_left(cleared)):
            shift = self._target if self._target and not cleared else self._next_shift(places)
            operator = Cayley(pencil, shift * (1 + OFFSET))
            while theta := look(operator, self._known, self._options):
                is_near = abs(operator.estimate(theta) - self._target) < self._radius()
                if not (is_near and self._find_more(operator, pencil.dimension)):
                    break
            cleared.append((operator, abs(theta or operator.floor)))

    def _radius(self) -> float:
        """A mode that seems nearer to the target may be wanted, given the error of a `look`."""
        if len(modes := self.wanted()) < self._count:
            return inf
        last, pencil = modes[-1].value, self._pencil
        error = ACCURACY * (abs(last) if pencil.is_damped else abs(last) + pencil.unit)
        return float(abs(last - self._target) + 10 * error)

    def _find_more(self, operator: Transformation, room: int) -> bool:
        others = sum(not _oscillates(mode.value) for mode in self._known)
        if others > MAX_OTHERS:
            raise Failure(
                f"The {others} fields next to {self._target:g} do not oscillate. Give a target "
                "near the modes. Losses that grow with the frequency belong in damping."
            )
        count = min(max(self._count - len(self.wanted()), others, 1), room)
        self._known += (found := find(operator, self._known, count, self._options))
        return bool(found)

    def _places_left(self, cleared: list[tuple[Cayley, float]]) -> Array:
        """Points for the λ that a wanted mode could have, and that no shift has cleared."""
        pencil, target, radius = self._pencil, self._target, self._radius()
        lowest = LOWEST * min(pencil.unit * pencil.least_twist**2, abs(target) or inf)
        sizes = np.exp(np.arange(np.log(lowest), np.log(REACH**3 * pencil.largest), 0.1))
        angles = np.linspace(0, np.arctan(STEEPEST) - EQUAL, 6)
        places = np.outer(sizes, np.exp(1j * angles)).ravel()
        if radius < inf:
            rim = radius * np.outer([0.5, 1], np.exp(1j * np.linspace(0, 2 * np.pi, 49))).ravel()
            places = np.concatenate([places[np.abs(places - target) < radius], target + rim])
        places = places[_oscillates(places) & (places.imag >= 0) & (np.abs(places) >= lowest)]
        for operator, edge in cleared:
            places = places[np.abs(operator.theta(places)) <= edge]
        return places

    def _next_shift(self, places: Array) -> complex:
        """The place in the middle of the lowest range, or of the one next to the target.

        Below the modes of a compact body a range may be wide. Above, it would hold too many.
        """
        if self._target:
            first = abs(places[np.abs(places - self._target).argmin()])
        else:
            first = np.abs(places).min()
        last = min(first * STEP, max(REACH * self._pencil.unit, 2 * first))
        logs = np.log(places[(first <= np.abs(places)) & (np.abs(places) <= last)])
        return complex(np.exp(logs[np.abs(logs - logs.mean()).argmin()]))


def _oscillates(values: Any) -> Array:
    return np.asarray(abs(values.imag) < STEEPEST * values.real)


def _orthonormal_copies(pencil: Pencil, modes: list[Mode]) -> list[Mode]:
    done = list[Mode]()
    for value, x, _ in modes:
        for other in done:
            if abs(other.value - value) <= EQUAL * abs(value):
                y = other.vector
                x = x - pencil.paired(pencil.mass, x, y) / pencil.paired(pencil.mass, y, y) * y
        done.append(Mode(value, x / pencil.norm(x), False))
    return done
