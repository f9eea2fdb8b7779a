"""From an approximate inverse to a solution, by the true residual.

A solver's own report is not enough: its norm may have units, its residual may have drifted from
the true one, and a factorisation of a singular matrix seldom fails.
"""

import numpy as np

from ...fem.types import EPSILON, NOISE, NOISE_MARGIN, Action, Array
from ...fem.vectors import norms_by_label, random_vector, ratios_by_label, round_off
from ..closed.kernel import Kernel
from ..errors import Failure
from ..inverses.assembled import Assembled
from ..inverses.krylov import Method
from ..limits import ACCURACY, MAX_CORRECTIONS, RTOL, SLACK


class Equation:
    """A x = b, for the system of a method. All methods are collective.

    Attributes:
        is_strict: The rows that must hold against their own `terms`, whatever that costs.
        kernel: If it is known, no step has a part in it, which could hide an error by its size.
    """

    is_strict: Array | bool = False
    kernel: Kernel | None = None

    def __init__(self, method: Method, b: Array, in_range: Action = np.asarray) -> None:
        """`in_range` removes from a residual what no method can."""
        self.method, self.b, self.in_range = method, b, in_range
        self.system, self.scales = method.system, method.scales

    def solve(self, b: Array, x: Array | None, guess: Array | None, rtol: float | None) -> Array:
        """The method's solution, or a few digits of it if b is the residual that an x leaves."""
        step = self.method.solve(b, guess, rtol)
        return step - self.kernel.part_of(step) if self.kernel else step

    def tidied(self, x: Array) -> Array:
        """Unknowns for the same field, from which the next correction can go on."""
        return x

    def terms(self, x: Array) -> Array:
        """Roughly the size of each row's terms in its own field."""
        return self.scales.terms(x)

    def field(self, x: Array) -> Array:
        """What some unknowns stand for."""
        return x

    def solution(self, x: Array) -> Array:
        """The same less its boundary values."""
        return np.where(self.system.fixed, 0, x)

    def review(self, x: Array, error: float) -> list[str]:
        """Warnings about an x that has passed with some error, or Failure if that is not enough."""
        return []

    def change(self, step: Array, field: Array) -> Array:
        """The relative size of a change of a `field`, and then those of what is derived from it."""
        return np.array([self.scales.of_step(step, field)])

    def sizes(self, residual: Array, x: Array, is_final: bool = False) -> Array:
        """A residual in the norms of `Scales.of_residual`, as sizes to compare with one goal.

        The last is held against the terms of its own rows. Those can be far larger than the data,
        so it calls for a third more digits, for as long as corrections can gain them. So long, too,
        each field and material is held against its own terms, however small beside the others.
        """
        scales, soft, terms = self.scales, self.scales.rows * self.scales.softness, self.terms(x)
        energy, balance, _ = scales.of_residual(residual, self.b)
        local = scales.ratio(soft * residual, soft * (np.abs(self.b) + terms))
        if self.method.shows_errors:
            own = np.array([local, self._estimate(residual, x) ** (1 if is_final else 1 / 0.75)])
        else:
            slack = 1 if isinstance(self.method, Assembled) else SLACK**0.5  # Ours suits them.
            is_each = self.system.field_count > 1 and not is_final
            shares = np.maximum(self.is_strict, is_each / slack)
            own = np.array([local, min(self.by_material(shares * residual, terms), 1)])
        return np.array([energy, balance / SLACK, *(own / SLACK if is_final else own**0.75)])

    def _estimate(self, residual: Array, x: Array) -> float:
        """The largest relative error of a field, as the preconditioner shows it.

        One that the round-off of the others would account for is zero, as a multiplier often is.
        """
        system, weights = self.system, self.scales.softness / self.scales.columns

        def of_step(load: Array) -> Array:
            step = self.method.precondition(load * ~system.fixed)
            return norms_by_label(system.comm, weights * step, system.fields)

        error = of_step(residual)
        size = np.maximum(norms_by_label(system.comm, weights * x, system.fields), error)
        if (error > SLACK * RTOL * size).any():
            signs = np.sign(random_vector(2 * len(x), system.comm.rank)).reshape(2, -1)
            error *= size > of_step(NOISE * signs[0] * system.times(signs[1] * x))
        return float(np.max(error / np.where(size, size, 1)))

    def is_settled(self, residual: Array, x: Array, goal: float, is_reached: bool) -> bool:
        """Whether each norm of the whole residual meets a goal, or is within its round-off.

        A method that cannot reach a very soft mode leaves its part of the residual untouched. So
        round-off is an excuse only if the last correction `is_reached`.
        """
        terms = self.scales.terms(x) + np.abs(self.b)
        noise = np.abs(round_off(self.system.times, x)) + EPSILON * terms
        is_noise = is_reached & (self.scales.of_residual(residual, noise) <= NOISE_MARGIN)
        return bool((is_noise | (self.sizes(residual, x, is_final=True)[:-1] <= goal)).all())

    def by_material(self, part: Array, whole: Array) -> float:
        """The largest ratio of two loads in any material of any field."""
        weights, system = self.scales.rows * self.scales.softness, self.system
        return ratios_by_label(system.comm, weights * part, weights * whole, system.materials)


def corrected(equation: Equation, x: Array, goal: float, may_correct: bool) -> tuple[Array, float]:
    """Correct x until its residual has the size `goal`, or the corrections settle at round-off.

    Gives x, and in the second case an estimate of its relative error. Otherwise this raises
    Failure. Collective.
    """
    times, sizes, fields = equation.system.times, [np.inf], [equation.field(x)]
    while True:
        has_stalled = len(sizes) > 2 and not sizes[-1] < sizes[-2] / 2
        is_last = has_stalled or len(sizes) > MAX_CORRECTIONS
        residual, is_final = equation.b - times(x), is_last or not may_correct
        size = equation.sizes(residual, x, is_final).max()
        if size > goal and (reducible := equation.in_range(residual)) is not residual:
            size = equation.sizes(residual := reducible, x, is_final).max()
        if size <= goal:
            return x, 0
        if is_final or not np.isfinite(size):
            break
        try:
            # A near miss needs few digits more. Later steps must be exact enough to show the error.
            is_first = len(sizes) == 1 and equation.method.shows_errors
            rtol = max(min((goal / size) ** 1.5, 1) / 10 * is_first, ACCURACY)
            step, before = equation.solve(residual, x, None, rtol), residual
        except Failure:  # A method may fail on mere noise, as that of a field that is zero.
            if equation.sizes(residual, x, is_final=True).max() <= goal:
                return x, 0
            raise
        fields = [*fields[-2:], equation.field(x := equation.tidied(x + step))]
        sizes.append(equation.change(fields[-1] - fields[-2], fields[-1]).max())
    if is_last:
        is_reached = equation.scales.of_residual(before - times(step), before)[1] < 0.5
        errors = _errors(equation, fields[-1], residual, *np.diff(fields, axis=0))
        if equation.is_settled(residual, x, goal, is_reached) and errors[0] ** 2 <= ACCURACY:
            return x, errors.max()
    failure = Failure(
        f"it left a relative residual of {size:.1e}, so it is too weak for this problem, or the "
        "problem is too badly conditioned for double precision"
    )
    failure.best = equation.solution(x) if np.isfinite(size) else None
    raise failure


def _errors(equation: Equation, x: Array, residual: Array, first: Array, last: Array) -> Array:
    """Those that the last two corrections show, as for `Equation.change`."""
    # Noise differs from step to step. Steps that repeat add up to a much larger error.
    size, change = (equation.change(step, x) for step in (last, last - first))
    # An x that is large in the kernel makes any step look small, but not its work.
    dot = equation.scales.dot
    work = abs(dot(last, residual)) / (abs(dot(x, equation.b)) or np.nan)
    return np.maximum(size, size**2 / change.clip(EPSILON**2)).clip(work**0.5)
