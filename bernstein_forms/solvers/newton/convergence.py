"""When Newton's method is done. No test here has units, except the user's `snes_atol`."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ...fem.types import EPSILON, NOISE, NOISE_MARGIN, Action, Array
from ...fem.vectors import random_vector
from ..limits import ACCURACY
from ..systems.scales import Scales

Reason = PETSc.SNES.ConvergedReason


class State(NamedTuple):
    """An iterate, and its residual. At a fixed DOF, that is the miss of the boundary value."""

    x: Array
    residual: Array


class Convergence:
    """The course of one solve. All methods are collective.

    Attributes:
        scales: Those of the latest Jacobian.
        last: The last state that was judged.
        has_settled: Whether round-off has ended the solve.
        correction: The whole of the last Newton step, if it has passed the checked solve.
        drift: Its relative size, or else that of the last change of the iterate.
    """

    def __init__(self, scales: Scales, fixed: Array, function: Action) -> None:
        """`function` gives F(x) without boundary conditions."""
        self.scales, self._fixed, self._function = scales, fixed, function
        self._first: State | None = None
        self.last: State | None = None
        self.correction: Array | None = None
        self.drift, self.has_settled = np.inf, False

    def judge(self, snes: PETSc.SNES, state: State, is_blind: bool) -> int:
        """The converged reason at a new iterate. If F `is_blind` to closed fields, steps decide."""
        # The first residual has the lifting of the boundary values, so their misses are left out.
        first = self._first or State(state.x, state.residual * ~self._fixed)
        last, correction = self.last or state, self.correction
        self._first, self.last, self.correction = first, state, None
        if snes.comm.tompi4py().allreduce(np.linalg.norm(state.residual) ** 2) <= snes.atol**2:
            return Reason.CONVERGED_FNORM_ABS
        if last is state or not (snes.its or correction is not None):
            return Reason.ITERATING
        step = state.x - last.x if correction is None else correction
        # Only where the solution is zero does the first guess give the scale.
        size = np.abs(state.x) + EPSILON * np.abs(first.x)
        before, self.drift = self.drift, self.scales.of_step(step, size)
        # A poor first guess makes any residual look small, so the error must be small too.
        error = self.drift * (1 if is_blind else min(self._ratios(state, last).max(), 1))
        if self._ratios(state, first)[:2].max() <= snes.rtol and error**2 <= snes.rtol:
            return Reason.CONVERGED_FNORM_RELATIVE
        if correction is not None and self.drift <= snes.stol:
            return Reason.CONVERGED_SNORM_RELATIVE
        is_small = self.drift <= ACCURACY or before / 2 < self.drift <= ACCURACY**0.5
        self.has_settled = is_small and self.is_round_off(state, step)
        return Reason.CONVERGED_SNORM_RELATIVE if self.has_settled else Reason.ITERATING

    def is_damped_by_noise(self, x: Array) -> bool:
        """Whether a line search has ended at x, short of the whole step, on round-off alone."""
        if self.last is None or (step := self.correction) is None:
            return False
        is_short = self.scales.of_step(self.last.x - step - x, step) > ACCURACY
        return is_short and self.is_round_off(self.last, step, is_blind=True)

    def is_round_off(self, state: State, step: Array, is_blind: bool = False) -> bool:
        """Whether a residual is within its round-off, or if `is_blind`, within what steps ignore.

        Rounding x is one source of round-off. The other is F itself, as in I + grad u for a tiny
        strain, and shows in a second difference along so short a step that it has no curvature.
        """
        (x, _), F = state, self._function
        nearby = step / NOISE_MARGIN**2 / max(self.scales.of_step(step, x) / ACCURACY**0.5, 1)
        signs, here = 2 * np.sign(random_vector(len(x))), F(x)
        noise = np.abs(F(x + nearby) - 2 * here + F(x - nearby))
        noise = (noise + np.abs(F(x + EPSILON * signs * x) - here)) * ~self._fixed
        noise += (NOISE if is_blind else EPSILON) * self.scales.terms(x)
        return bool(self.scales.of_residual(self._as_load(state), noise).max() <= NOISE_MARGIN)

    def _ratios(self, state: State, other: State) -> Array:
        return self.scales.of_residual(self._as_load(state), self._as_load(other))

    def _as_load(self, state: State) -> Array:
        return np.where(self._fixed, self.scales.terms(state.residual), state.residual)
