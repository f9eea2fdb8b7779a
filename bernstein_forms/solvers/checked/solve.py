"""The one checked solve."""

from operator import add

from petsc4py import PETSc

import numpy as np

from ...fem.matrices import null_spaces
from ...fem.parallel import warn
from ...fem.types import Array
from ...fem.vectors import without
from ...preconditioning.stages.factors import negative_pivots
from ..closed.kernel import Kernel
from ..closed.laws import Laws
from ..closed.leak import Leak, find_leak, kernel_leak
from ..closed.split import split_method
from ..errors import Failure, NoSolution
from ..inverses.assembled import Assembled, Direct
from ..inverses.choice import Inverse
from ..inverses.krylov import Method
from ..limits import ACCURACY, MAX_DEFECT, RTOL
from ..systems.source import Source
from ..systems.system import FormSystem
from . import singular
from .correction import Equation, corrected
from .small_mass import SplitEquation, UnsplitEquation

LOST_MASS = (
    " The mass term (u, v) is lost in the round-off of the terms with a derivative. To keep it, "
    "use continuous elements from bernstein_forms on a mesh that is no surface, and pass the form "
    "without dolfinx.fem.form. If it is only a gauge, leave it out."
)


class CheckedSolve:
    """Gives a solution of a system at its last update, or raises Failure. Collective.

    Attributes:
        inverse: The system and its method.
        leak: The part of the last source that was outside the range of the matrix.
        error: The relative error that round-off has left in the last solution, if it is notable.
        warnings: What else `report` has to say.
    """

    def __init__(self, inverse: Inverse) -> None:
        self.inverse, self._system, self._krylov = inverse, inverse.system, inverse.krylov
        self._laws: Laws | None = None
        self._split: Method | None = None
        self._kernel = Kernel(self._system) if isinstance(self._system, FormSystem) else None
        self.leak, self.error, self._announced, self.warnings = Leak(), 0.0, "", list[str]()

    def __call__(self, source: Source, guess: Array | None = None) -> Array:
        """The solution less its boundary values. The KSP may be set to use `guess`."""
        with self._krylov.options.in_force():
            try:
                self.inverse.set_up()
                return self._by_any_method(source, guess)
            except Failure as failure:
                self._krylov.recover()
                if self.inverse.choice.is_fallback:
                    self.inverse.forget()
                if not isinstance(failure, NoSolution):
                    method, reason, *_ = self.inverse.choice
                    hint = LOST_MASS if self._laws and self._laws.survey.is_mass_lost else ""
                    failure.best = None if hint else failure.best
                    cause = f"The {method} solve failed: {failure}.{hint}"
                    failure.args = (f"{cause} The method was chosen because {reason}.",)
                raise

    def leak_of(self, source: Source) -> Leak:
        """The part of a source that the closed fields show to be outside the range."""
        return find_leak(self._present_laws(), source, self.inverse.method.scales)

    def hides_mass(self) -> bool:
        """Whether the last system had a mass term that its plain residual does not show."""
        return bool(self._laws and (self._split or self._laws.survey.has_unsplit))

    def negative_pivots(self) -> int | None:
        """How many the last solve met, if it had factors of the plain matrix that count them."""
        method = self.inverse.method
        is_plain = isinstance(method, Direct) and not (method.is_shifted or self._split)
        return negative_pivots(self._krylov.ksp.getPC()) if is_plain else None

    def report(self) -> None:
        """Warn of what the last solve, or the steps of Newton's method, had to do."""
        choice = self.inverse.choice
        if choice.is_fallback and self._announced != choice.reason:
            warn(f"The solve was direct, because {choice.reason}.")
        self._announced = choice.reason
        if self.error > ACCURACY:
            what = "field or current" if self._split else "solution"
            warn(f"The problem is badly conditioned: its {what} may be {self.error:.0e} off.")
        if self.leak.share > 10 * RTOL:
            warn(
                f"The source is not free of divergence: a relative {self.leak.share:.1e} of it was "
                "removed. That is usual for errors of quadrature or meshing."
            )
        if self.leak.harmonic_share > MAX_DEFECT:
            warn(f"{self.leak.harmonic_share:.1e} of the source was harmonic, and was removed.")
        while self.warnings:
            warn(self.warnings.pop())

    def _by_any_method(self, source: Source, guess: Array | None) -> Array:
        """A method that fails gives way to a surer one: iterations, factors, shifted factors."""
        try:
            return self._by_present_method(source, guess)
        except NoSolution:
            raise
        except Failure as failure:
            self._krylov.recover()
            wishes, method = self._krylov.wishes(), self._split or self.inverse.method
            is_limited = wishes.limits_iterations and self._krylov.ksp.getType() != "preonly"
            if self.inverse.choice.method == "iterative" and not wishes.is_demanding:
                self.inverse.fall_back(str(failure))
            elif isinstance(method, Direct) and not (method.is_shifted or is_limited):
                method.is_shifted = True
            else:
                raise
        return self._by_any_method(source, guess)

    def _by_present_method(self, source: Source, guess: Array | None) -> Array:
        if (laws := self._present_laws()) and self._kernel:
            self._kernel.update(laws, self.inverse.method.scales, self._any_solution)
        return self._checked(source, guess)

    def _any_solution(self, b: Array) -> Array:
        return self._checked(Source(b, may_leak=False), None)

    def _without_leaks(self, source: Source, matrix: PETSc.Mat) -> Source:
        """Set `leak`. As in DOLFINx, a transposed null space of the user's is taken out of the
        coefficients. But that would change the other fields of a system, so there it is done in L2.
        """
        laws, scales, self.leak = self._laws, self.inverse.method.scales, Leak()
        if self._kernel:
            is_wanted = bool(matrix.getNullSpace() or matrix.getTransposeNullSpace())
            self.leak = kernel_leak(self._kernel, source, scales, is_wanted)
        source = source.without(self.leak.defect)
        if (null_space := matrix.getTransposeNullSpace()) and not self.leak.is_found:
            f = source.on_closed_fields() if self._split else source.b
            f = laws.system.constraints.tested(f) if laws else f
            source = source.without(f - without(null_space, matrix, f))
        own = find_leak(laws, source, scales)
        self.leak = Leak(*map(add, self.leak, own))
        return source.without(own.defect)

    def _in_range(self, load: Array) -> Array:
        if self._kernel and self._kernel.left:
            size = len(self._system.fixed)
            load = np.append(load[:size] - self._kernel.defect(load[:size]), load[size:])
        return self._laws.in_range(load) if self._laws else load

    def _checked(self, source: Source, guess: Array | None) -> Array:
        krylov, laws, method = self._krylov, self._laws, self.inverse.method
        matrix = krylov.ksp.getOperators()[0]
        if self._system.existing_matrix and null_spaces(self._system.existing_matrix):
            matrix = self._system.existing_matrix
        source, self.error = self._without_leaks(source, matrix), 0.0
        equation = Equation(method, source.b, self._in_range)
        if laws and self.hides_mass():
            kind = SplitEquation if self._split else UnsplitEquation
            equation = kind(self._split or method, source, laws)
        equation.kernel = None if self._split else self._kernel
        krylov.begin()
        # A leak leaves round-off behind, and a nonlinear residual has that of larger terms.
        is_clean = source.state is None and not self.leak.is_found
        b = equation.b if is_clean else equation.in_range(equation.b)
        x = equation.solve(b, None, guess, None)
        goal = krylov.goal() * (laws.survey.strictness if laws else 1)
        # An assembled matrix allows a first look for which no kernel has to be made.
        has_matrix = isinstance(method, Assembled) and not self._split
        if not has_matrix or not equation.sizes(equation.b - method.times(x), x).max() <= goal:
            x, self.error = self._refined(equation, x, goal, source)
        krylov.conclude()
        of_earlier_steps = [] if source.state is None else self.warnings
        self.warnings = equation.review(x, self.error) or of_earlier_steps
        x = equation.solution(x)
        x = x - self._kernel.part_of(x + source.boundary) if self._kernel else x
        return without(matrix.getNullSpace(), matrix, x)

    def _refined(
        self, equation: Equation, x: Array, goal: float, source: Source
    ) -> tuple[Array, float]:
        """If that fails with shifted factors, they tell whether the source is outside the range."""
        method, may_correct = equation.method, not self._krylov.is_cut_short()
        try:
            return corrected(equation, x, goal, may_correct)
        except Failure:
            is_shifted = isinstance(method, Direct) and method.is_shifted
            defect = singular.defect(self._system, equation, source) if is_shifted else None
            if defect is None:
                raise
        self.leak = self.leak._replace(defect=self.leak.defect + defect[: len(self._system.fixed)])
        equation.b = equation.b - defect
        x = equation.solve(equation.in_range(equation.b), None, None, None)
        return corrected(equation, x, goal, may_correct)

    def _present_laws(self) -> Laws | None:
        """Bring those up to date, and the method for a split system if the survey asks for one."""
        system, name = self._system, self.inverse.choice.method
        sight = self.inverse.sight if self.inverse.method.shows_errors else 1
        if not isinstance(system, FormSystem):
            return None
        if not self._laws or (self._laws.survey.method, self._laws.survey.sight) != (name, sight):
            self._laws = Laws(system, name, sight)
        if self._laws.update():
            self._split = None
        if self._laws.survey.twist < ACCURACY:
            raise Failure("only factors resolve so small a mass term at a phase so near 1 or -1")
        if self._laws.survey.split and not self._split:
            self._split = split_method(self._laws, self.inverse)
        if self._split:
            self._split.set_up()
        return self._laws
