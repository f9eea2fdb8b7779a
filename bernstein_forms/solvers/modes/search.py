"""Choosing shifts, and searching near them until no wanted mode is missing."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ...fem.aliases import Array
from ...fem.options import Options
from ...fem.parallel import summed
from ...fem.vectors import by_parts
from ..errors import Failure
from ..limits import ACCURACY
from .arnoldi import nearest
from .pencil import Pencil

OFFSET = 6.18e-4
"""The shift keeps this relative distance from a target, which may well be an eigenvalue."""
REACH = 30
"""A shift tells modes apart while it is within so many times their own size of them."""
FAINT = 1e-3
"""Modes below this share of `Pencil.unit` are nearly alike to a shift of that size."""


class Mode(NamedTuple):
    """An eigenvalue with its owned coefficients. It is static if only round-off keeps it from 0."""

    value: Any
    """A float, or with losses a complex number."""
    vector: Array
    is_static: bool


class Search(NamedTuple):
    """A Krylov method can miss copies of a multiple value. So this searches again, away from the
    modes that are known, until all that turns up is further off. All methods are collective."""

    pencil: Pencil
    options: Options

    def lowest(self, count: int) -> list[Mode]:
        """The lowest modes that are not static."""
        return sorted_modes(told_apart(self.pencil, self.at_least(count)))[:count]

    def at_least(self, count: int) -> list[Mode]:
        """The same, with the static and the higher ones that came up.

        The shift starts below the modes, and climbs as it locates them better. Unless the
        coefficients show that a is positive, it starts below the whole spectrum.
        """
        pencil = self.pencil
        known = list[Mode]()
        is_placed = self.pencil.sign > 0
        pencil.set_shift(-pencil.unit * (1 + OFFSET) - (not is_placed) * REACH**3 * pencil.largest)
        while True:
            modes = sorted_modes(known)[:count]
            if not is_placed or len(modes) == count:
                other = self._look(known)
                highest = _just_below(modes[-1].value) if len(modes) == count else inf
                if not other or (other.value >= highest and not is_faint(pencil, other)):
                    return known
                if not 0 < (gap := other.value - pencil.shift) <= self._reach(other) / 2:
                    pencil.set_shift(other.value - (gap / REACH if gap > 0 else -gap * REACH))
                    is_placed = False
                    continue
            found = self._find(known, count - len(modes))
            near = [mode for mode in found if mode.value - pencil.shift <= self._reach(mode)]
            near = near or ([] if is_placed else found[:1])
            known = self._checked(known, near)
            is_placed = 0 < len(near) == len(found)

    def around(self, target: float, count: int) -> list[Mode]:
        """The modes nearest to a target."""
        pencil, known = self.pencil, list[Mode]()
        if target <= 0 < pencil.sign:
            return self.lowest(count)
        # A - σ M is nearly singular on the static fields unless σ keeps away from 0.
        shift = (-pencil.unit if abs(target) < pencil.unit else target) * (1 + OFFSET)
        while True:
            pencil.set_shift(shift)
            known = told_apart(pencil, known)
            modes = sorted_modes(known, lambda value: abs(value - target))[:count]
            if len(modes) == count:
                reach = _just_below(abs(modes[-1].value - target))
                other = self._look(known)
                lower = max(target - reach, shift if pencil.sign > 0 else -inf)
                covered = max(target + reach - shift, shift - lower)
                if not other or (
                    abs(other.value - shift) >= covered and not is_faint(pencil, other)
                ):
                    return modes
            if not (found := self._find(known, count - len(modes))):
                return modes
            if shift < 0 and -shift > self._reach(found[0]):
                if abs(target) < -shift / REACH**0.5:  # The spectrum starts far below the unit.
                    shift = -max(abs(target), self._reach(found[0]) / REACH)
                    continue
                if not known and (low := self.lowest(count))[0].value > target:
                    return low
                pencil.set_shift(shift)
            known = self._checked(known, found)

    def _reach(self, mode: Mode) -> float:
        is_low = mode.is_static or is_faint(self.pencil, mode)
        return REACH * (self.pencil.unit if is_low else abs(mode.value))

    def _look(self, known: list[Mode]) -> Mode | None:
        """Roughly the mode nearest to the shift, of those that are not known."""
        return next(iter(self._find(known, 1, ACCURACY)), None)

    def _find(self, known: list[Mode], count: int, tolerance: float = ACCURACY**2) -> list[Mode]:
        pencil, modes = self.pencil, []
        for x in nearest(pencil, [m.vector for m in known], max(count, 1), tolerance, self.options):
            x = x / pencil.norm(x)
            value = float(pencil.dot(x, pencil.stiffness(x)).real)
            modes.append(Mode(value, x, pencil.is_static(value, x)))
        return modes

    def _checked(self, known: list[Mode], new: list[Mode]) -> list[Mode]:
        """Both lists in one, if the new modes have small residuals, and else Failure.

        If (A - σ M)^-1 (A - λ M) x has the norm η, an eigenvalue is within η |λ - σ| of λ. Stiff
        terms do not swamp that residual. The parts along the other modes are left out of it.
        """
        pencil, known = self.pencil, known + new
        for value, x, _ in new:
            residual = x - (value - pencil.shift) * pencil.solve(pencil.mass(x))
            others = [m.vector for m in known if m.vector is not x]
            check_residual(value, pencil.norm(pencil.without(others, residual)), self.options)
        return known


def check_residual(value: complex, size: float, options: Options) -> None:
    """Raise Failure if a mode's relative residual is more than the tolerances allow."""
    loosest = max(float(options.get(key) or 0) for key in ("eps_tol", "ksp_rtol"))
    if not size <= max(ACCURACY, loosest**0.5):
        raise Failure(
            f"The mode with the value {value:g} has a relative residual of {size:.1e}. "
            "The problem may be too badly conditioned. Try a target near that value."
        )


def is_faint(pencil: Pencil, mode: Mode) -> bool:
    """Whether a mode is far below the others, and no shift will come near it.

    That is so for a constant field under a phase close to 1, whose value can be of any smallness,
    and for any such mode with losses. A search finds all faint modes together, and they may mix.
    """
    is_out_of_reach = pencil.least_twist**2 < FAINT or not pencil.is_hermitian
    return bool(is_out_of_reach and abs(mode.value) < FAINT * pencil.unit)


def told_apart(pencil: Pencil, modes: list[Mode]) -> list[Mode]:
    """The same modes, with the faint ones separated by a dense eigenvalue problem. Collective."""
    X = np.array([mode.vector for mode in modes if is_faint(pencil, mode)])
    if len(X) < 2:
        return modes
    A, M = (
        summed(pencil.comm, X.conj() @ np.array([by_parts(action, x) for x in X]).T)
        for action in (pencil.stiffness, pencil.mass)
    )
    # Hermitian modes are orthonormal already.
    found = np.linalg.eigh(A) if pencil.is_hermitian else np.linalg.eig(np.linalg.solve(M, A))
    values, vectors = pencil.comm.bcast(found)
    values = values.astype(float if pencil.is_hermitian else complex).tolist()
    pairs = zip(values, (x / pencil.norm(x) for x in vectors.T @ X), strict=True)
    faint = [Mode(value, x, pencil.is_static(value, x)) for value, x in pairs]
    return faint + [mode for mode in modes if not is_faint(pencil, mode)]


def sorted_modes(modes: list[Mode], key: Callable[[float], float] = float) -> list[Mode]:
    """Those that are not static, by their values or by a function of those."""
    return sorted((mode for mode in modes if not mode.is_static), key=lambda mode: key(mode.value))


def _just_below(value: float) -> float:
    return value - 10 * ACCURACY**2 * abs(value)
