"""The one checked solve."""

from functools import partial

import numpy as np

from ...fem.aliases import Array
from ...fem.parallel import warn
from ...fem.vectors import without
from ..closed.gauss import Gauss
from ..errors import Failure, NoSolution
from ..inverses.assembled import Direct
from ..inverses.choice import Inverse
from ..inverses.krylov import RTOL
from ..systems.source import Source
from ..systems.system import FormSystem
from . import singular
from .correction import ACCURACY, Equation, corrected_solution


class CheckedSolve:
    """Gives a solution of a system at its last update, or raises Failure. Collective.

    Attributes:
        inverse: The system and its method.
        defect: The part of the last source that was outside the range of the matrix.
        error: The relative error that round-off has left in the last solution, if it is notable.
    """

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self._system, self._krylov = inverse, inverse.system, inverse.krylov
        self._gauss: Gauss | None = None
        self.defect: Array | float = 0
        self.error, self._warning, self._announced = 0.0, "", ""

    def __call__(self, source: Source, guess: Array | None = None) -> Array:
        """The solution, with zero at the fixed DOFs. The KSP may be set to use `guess`."""
        with self._krylov.options.in_force():
            try:
                return self._by_any_method(source, guess)
            except Failure as failure:
                self._krylov.recover()
                if self.inverse.has_fallen_back:
                    self.inverse.forget()
                if not isinstance(failure, NoSolution):
                    method, reason, _ = self.inverse.choice
                    cause = f"The {method} solve failed: {failure}."
                    failure.args = (f"{cause} The method was chosen because {reason}.",)
                raise

    def defect_of(self, source: Source) -> Array:
        """The part of a source that Gauss's law shows to be outside the range."""
        gauss = self._law()
        return gauss.find_defect(source) if gauss else 0 * source.b

    def report(self) -> None:
        """Warn of what the last solve had to do."""
        if self.inverse.has_fallen_back and self._announced != self.inverse.choice.reason:
            warn(f"The solve was direct, because {self.inverse.choice.reason}.")
        self._announced = self.inverse.choice.reason
        if self.error > ACCURACY:
            what = "field or current" if self._gauss and self._gauss.is_enforced else "solution"
            warn(f"The problem is badly conditioned: its {what} may be {self.error:.0e} off.")
        if self._warning:
            warn(f"The source is not free of divergence{self._warning}")

    def _by_any_method(self, source: Source, guess: Array | None) -> Array:
        """Each method that fails gives way to a surer one: iterations, factors, shifted factors."""
        self.inverse.set_up()
        while True:
            try:
                return self._by_present_method(source, guess)
            except NoSolution:
                raise
            except Failure as failure:
                self._krylov.recover()
                wishes, method = self._krylov.wishes(), self.inverse.method
                if self.inverse.choice.method == "iterative" and not wishes.is_demanding:
                    self.inverse.fall_back(str(failure))
                elif isinstance(method, Direct) and not (
                    method.shifted or wishes.limits_iterations
                ):
                    method.shift()
                else:
                    raise

    def _by_present_method(self, source: Source, guess: Array | None) -> Array:
        method, krylov, gauss = self.inverse.method, self._krylov, self._law()
        matrix = krylov.ksp.getOperators()[0]
        if null_space := matrix.getTransposeNullSpace():
            f = source.on_closed_fields() * ~self._system.fixed if gauss else source.b
            b, kept = (without(null_space, matrix, load) for load in (source.b, f))
            source = source._replace(b=b, removed=f - kept)
        krylov.begin()
        first = gauss.start(source, krylov.goal()) if gauss else source.b
        self.defect, self._warning = gauss.defect if gauss else 0, ""
        equation = Equation(self._system.times, source.b - self.defect, method.scales)
        x, self.error = method.solve(first, guess), 0.0
        # With an assembled matrix, this first look needs no kernel for the action.
        if (gauss and gauss.is_enforced) or not (
            equation.sizes(equation.b - method.times(x), x).max() <= krylov.goal()
        ):
            x, self.error = self._refined(equation, x, first, gauss)
        krylov.conclude()
        if gauss and gauss.leak > 10 * RTOL:
            self._warning = (
                f": a relative {gauss.leak:.1e} of it was removed. That is usual for errors of "
                "quadrature or meshing."
            )
        if gauss and gauss.loses_curl(source, x):
            self._warning = (
                ". Over so tiny a term (u, v) that gives a huge gradient, whose round-off spoils "
                "the curl. If the term is only a gauge, leave it out."
            )
        x = without(matrix.getNullSpace(), matrix, x + gauss.static) if gauss else x
        return np.where(self._system.fixed, 0, x)

    def _refined(
        self, equation: Equation, x: Array, first: Array, gauss: Gauss | None
    ) -> tuple[Array, float]:
        """If that fails with shifted factors, they tell whether the source is outside the range."""
        method, goal = self.inverse.method, self._krylov.goal()
        # A correction that only just meets the goal can leave a soft part 1000 times as far off.
        correct = None if self._krylov.is_cut_short() else partial(method.solve, rtol=ACCURACY)
        try:
            return corrected_solution(equation, x, correct, goal, gauss)
        except Failure:
            factors = method.shifted if isinstance(method, Direct) else None
            if not factors or (defect := singular.defect(self._system, equation, factors)) is None:
                raise
        self.defect = self.defect + defect
        equation = equation._replace(b=equation.b - defect)
        return corrected_solution(equation, method.solve(first - defect), correct, goal, gauss)

    def _law(self) -> Gauss | None:
        """Gauss's law, if the residual alone is not enough."""
        system, is_direct = self._system, self.inverse.choice.method == "direct"
        if not isinstance(system, FormSystem) or not system.structure().needs_gauss:
            return None
        if self._gauss is None or self._gauss.is_direct != is_direct:
            self._gauss = Gauss(system, is_direct)
        return self._gauss if self._gauss.update(self.inverse.method.scales) else None
