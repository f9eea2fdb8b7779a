"""GMRES for a matrix that changes a little from one solve to the next, as with a frequency."""

from contextlib import suppress
from math import ceil, log

import numpy as np

from ...fem.parallel import OutOfReach, on_any_rank
from ...fem.types import NOISE, Array
from ...fem.vectors import norm
from ...preconditioning.plans import Plan
from ..errors import Failure
from ..systems.system import FormSystem
from .history import History
from .iterative import Iterative
from .krylov import Krylov

NEAR = 1e-3
"""A guess that leaves more of the load shows a new kind of problem, and is not used."""
MARGIN = 0.1
"""A solution goes this far past the tolerance, since a later guess magnifies its error."""
SET_UP = 8
"""About what it costs to bring the preconditioner up to date, in iterations."""


class Sweep(Iterative):
    """Once the matrix has changed, each solve starts from the best sum of earlier solutions.

    The old preconditioner then stays until it has cost as many extra iterations as a new one would,
    or until α or β has doubled or halved.
    """

    def __init__(self, system: FormSystem, krylov: Krylov, plan: Plan, history: History) -> None:
        super().__init__(system, krylov, plan)
        self._history = history
        self._spare = 0  # The extra iterations that an old preconditioner may still cost.
        self._pace = 0.0  # The iterations in which a new one has gained a factor of e.

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        if rtol is not None or not self._may_guess():
            self._renew_or_fail()
            return super().solve(b, guess, rtol)
        comm, ksp, version = self.system.comm, self.krylov.ksp, self.system.version
        is_sweep = self._history.first_version not in (None, version)
        x = self._history.best(self.times, b) if is_sweep else 0 * b
        residual = b - self.times(x) if is_sweep else b
        left, size = norm(comm, residual), norm(comm, b)
        if is_sweep and left <= ksp.rtol * size:
            self.krylov.skip(left)
            return x
        if left < NEAR * size:
            x = x + self._with_any_preconditioner(residual, MARGIN * ksp.rtol * size / left)
        else:
            x = self._with_new_preconditioner(b, ksp.rtol)
        self._history.add(x, version)
        return x

    def _may_guess(self) -> bool:
        """Where the residual cannot see the closed fields, it cannot choose a guess either."""
        return self.krylov.is_ours() and not self.system.structure().hidden

    def _follow(self) -> None:
        if self._spare <= 0 or not self._may_guess():
            self._renew()

    def _with_any_preconditioner(self, b: Array, rtol: float) -> Array:
        if self._preconditioned != self.system.version and self._is_alike():
            expected = ceil(self._pace * _gain(rtol))
            with suppress(Failure):
                x = self.krylov.run(b, self._size(b), None, rtol, expected + self._spare)
                self._spare -= max(self.krylov.ksp.its - expected, 0)
                return x
            self.krylov.recover()
        return self._with_new_preconditioner(b, rtol)

    def _with_new_preconditioner(self, b: Array, rtol: float) -> Array:
        self._renew_or_fail()
        x = self.krylov.run(b, self._size(b), None, rtol)
        self._spare, self._pace = SET_UP, self.krylov.ksp.its / _gain(rtol)
        return x

    def _is_alike(self) -> bool:
        """Whether α and β are within a factor of two of those that the preconditioner has."""
        now, then = self._materials(), self._materials_then
        is_far = np.abs(now - then) > np.minimum(np.abs(now), np.abs(then))
        return not on_any_rank(self.system.comm, is_far.any())

    def _materials(self) -> Array:
        return np.array([self.system.coefficients().scalars(d) for d in (False, True)])

    def _renew(self) -> None:
        if self._preconditioned != self.system.version:
            super()._renew()
            self._materials_then = self._materials()

    def _renew_or_fail(self) -> None:
        try:
            self._renew()
        except OutOfReach as reason:
            raise Failure(str(reason)) from None


def _gain(rtol: float) -> float:
    """How many factors of e a residual has to fall by."""
    return max(-log(max(rtol, NOISE)), 1)
