"""GMRES for a matrix that changes a little from one solve to the next, as with a frequency."""

from contextlib import suppress
from math import ceil, log

from ...fem.parallel import OutOfReach
from ...fem.vectors import NOISE, Array, norm
from ...preconditioning.plans import Plan
from ..checks.errors import Failure
from ..problems.system import FormSystem
from .history import History
from .iterative import Iterative
from .krylov import Krylov

MARGIN = 0.1
"""A solution goes this far past the tolerance, since a later guess magnifies its error."""
SET_UP = 8
"""About what it costs to bring the preconditioner up to date, in iterations."""


class Sweep(Iterative):
    """Once the matrix has changed, each solve starts from the best sum of earlier solutions.

    The old preconditioner then stays until it has cost as many extra iterations as a new one would.
    """

    def __init__(self, system: FormSystem, krylov: Krylov, plan: Plan, history: History) -> None:
        super().__init__(system, krylov, plan)
        self._history = history
        self._spare = 0  # The extra iterations that an old preconditioner may still cost.
        self._pace = 0.0  # The iterations in which a new one has gained a factor of e.

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        if rtol is not None or not self.krylov.is_ours():
            self._renew_or_fail()
            return super().solve(b, guess, rtol)
        comm, tolerance = self.system.comm, max(self.krylov.ksp.rtol, NOISE)
        if self._history.first_version in (None, self.system.version):
            x = self._iterate(b, self.krylov.ksp.rtol)
        else:
            x = self._history.best(self.times, b)
            left, wanted = norm(comm, residual := b - self.times(x)), tolerance * norm(comm, b)
            if left <= wanted:
                self.krylov.skip(left)
                return x
            x = x + self._iterate(residual, MARGIN * wanted / left)
        self._history.add(x, self.system.version)
        return x

    def _follow(self) -> None:
        if self._spare <= 0 or not self.krylov.is_ours():
            self._renew()

    def _iterate(self, b: Array, rtol: float) -> Array:
        gain, ksp = max(-log(max(rtol, NOISE)), 1), self.krylov.ksp
        if self._preconditioned != self.system.version:
            expected = ceil(self._pace * gain)
            with suppress(Failure):
                x = self.krylov.run(b, self._size(b), None, rtol, expected + self._spare)
                self._spare -= max(ksp.its - expected, 0)
                return x
            self.krylov.recover()
        self._renew_or_fail()
        x = self.krylov.run(b, self._size(b), None, rtol)
        self._spare, self._pace = SET_UP, ksp.its / gain
        return x

    def _renew_or_fail(self) -> None:
        try:
            self._renew()
        except OutOfReach as reason:
            raise Failure(str(reason)) from None
