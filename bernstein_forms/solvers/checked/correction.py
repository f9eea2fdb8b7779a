"""From an approximate inverse to a solution, by the true residual.

A solver's own report is not enough: its norm may have units, its residual may have drifted from
the true one, and a factorisation of a singular matrix seldom fails.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...fem.aliases import Action, Array
from ...fem.scalars import EPSILON, NOISE_MARGIN
from ...fem.vectors import round_off
from ..errors import Failure
from ..systems.scales import Scales

if TYPE_CHECKING:
    from ..closed.gauss import Gauss

MAX_CORRECTIONS = 10
"""Corrections that gain as little as one digit each reach the default tolerance in so many."""
ACCURACY = 1e-4
"""Where round-off leaves a larger relative error, there is a warning. Above its root, an error."""


class Equation(NamedTuple):
    """A x = b. All methods are collective."""

    times: Action
    b: Array
    scales: Scales

    def sizes(self, residual: Array, x: Array, is_final: bool = False) -> Array:
        """A residual in the norms of `Scales.of_residual`, as sizes to compare with one goal.

        The last is held against the terms of its own rows. Those can be far larger than the data,
        so it calls for a third more digits, for as long as corrections can gain them.
        """
        scales, soft = self.scales, self.scales.rows * self.scales.softness
        energy, balance, _ = scales.of_residual(residual, self.b)
        local = scales.ratio(soft * residual, soft * (np.abs(self.b) + scales.terms(x)))
        return np.array([energy, balance / 100, local / 100 if is_final else local**0.75])

    def is_round_off(self, residual: Array, x: Array, goal: float) -> bool:
        """Whether each norm of a residual meets a goal, or is within the error of computing it."""
        noise = np.abs(round_off(self.times, x)) + EPSILON * (self.scales.terms(x) + np.abs(self.b))
        is_noise = self.scales.of_residual(residual, noise) <= NOISE_MARGIN
        return bool((is_noise | (self.sizes(residual, x, is_final=True) <= goal)).all())


def corrected_solution(
    equation: Equation, x: Array, correct: Action | None, goal: float, law: "Gauss | None"
) -> tuple[Array, float]:
    """Correct x until its residual has the size `goal`, or the corrections settle at round-off.

    Gives x, and in the second case an estimate of its relative error. Otherwise this raises
    Failure. `correct` solves for a residual to a few digits. Collective.
    """
    scales, steps, sizes = equation.scales, list[Array](), [np.inf]
    x = law.enforce(x) if law else x
    doubt = law.doubt(None, x) if law else 0.0
    while True:
        has_stalled = len(sizes) > 2 and not sizes[-1] < sizes[-2] / 2
        is_last = has_stalled or len(sizes) > MAX_CORRECTIONS
        residual = equation.b - equation.times(x) - (law.pushed if law else 0)
        size = equation.sizes(residual, x, is_final := is_last or not correct).max()
        if law and (doubt**2 > goal or size > goal):
            size = equation.sizes(residual := law.consistent(residual), x, is_final).max()
        if size <= goal and (doubt**2 <= goal or is_final):
            return x, doubt * is_last
        if is_last or not correct or not np.isfinite(size):
            break
        step, corrected = correct(residual), residual
        x = x + step
        if law:
            lawful = law.enforce(x)
            x, step = lawful, step + (lawful - x)
            doubt = law.doubt(step, x)
        steps = [*steps[-1:], step]
        sizes = [*sizes, max(scales.of_step(step, x), doubt)]
    if is_last and equation.is_round_off(residual, x, goal):
        error = _error(equation, x, residual, steps)
        # A method that cannot reach a very soft mode leaves its part of the residual untouched.
        is_reached = scales.of_residual(corrected - equation.times(steps[1]), corrected)[1] < 0.5
        if is_reached and error**2 <= ACCURACY:
            return x, error
    failure = Failure(
        f"it left a relative residual of {size:.1e}, so it is too weak for this problem, or the "
        "problem is too badly conditioned for double precision"
    )
    failure.best = x if np.isfinite(size) else None
    raise failure


def _error(equation: Equation, x: Array, residual: Array, steps: list[Array]) -> float:
    """The relative error that the last two corrections show."""
    scales = equation.scales
    # Noise differs from step to step. Steps that repeat add up to a much larger error.
    size, change = (scales.of_step(step, x) for step in (steps[1], steps[1] - steps[0]))
    # An x that is large in the kernel makes any step look small, but not its work.
    work = abs(scales.dot(steps[1], residual)) / (abs(scales.dot(x, equation.b)) or np.nan)
    return float(np.max([size, size**2 / max(change, EPSILON**2), work**0.5]))
