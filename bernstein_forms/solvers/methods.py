"""The ways to solve a system. Each owns what it has built, and leaves the rest to the KSP."""

from abc import ABC, abstractmethod
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..fem.parallel import on_any_rank
from ..fem.vectors import Array, product, without
from .checking import Equation, Failure, refine
from .krylov import Krylov
from .rescue import prepare_mumps, solve_carefully
from .scales import Scales, equilibrate
from .selection import Plan
from .system import Constrained

MAX_ITERATIONS = 1000
"""A method that we chose has broken down if it needs more."""


class Method(ABC):
    """A method for one system on one KSP. All its functions are collective."""

    _scales: Scales

    def __init__(self, system: Constrained, krylov: Krylov) -> None:
        self._system, self._krylov = system, krylov

    def solve(self, b: Array, guess: Array) -> Array:
        """A solution, or Failure."""
        self.set_up()
        matrix = self._krylov.ksp.getOperators()[0]
        b = without(matrix.getTransposeNullSpace(), matrix, b)
        return self._solve(Equation(self._times, b, self._scales), guess)

    @abstractmethod
    def set_up(self) -> None:
        """Bring what the method holds up to date with the system."""

    @abstractmethod
    def destroy(self) -> None:
        """Free what it holds."""

    def _times(self, x: Array) -> Array:
        return product(self._krylov.ksp.getOperators()[0], x)

    def _run(self, b: Array, guess: Array | None = None, **tolerances: Any) -> Array:
        size = float(self._scales.norms(self._scales.rows * b).max())
        return self._krylov.solve(b, size, guess, **tolerances)

    def _solve(self, equation: Equation, guess: Array, allow_remainder: bool = True) -> Array:
        """Run the KSP, check its result, and run it again on the residual if that helps."""
        ksp = self._krylov.ksp
        x = self._run(equation.b, guess)
        reason, counts = ksp.getConvergedReason(), [ksp.its]

        def correct(residual: Array, rtol: float) -> Array:
            try:
                return self._run(residual, rtol=max(rtol, ksp.rtol), atol=0.0)
            finally:
                counts.append(ksp.its)

        is_direct = ksp.getType() == "preonly"
        is_cut_short = reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS and not is_direct
        goal = self._krylov.goal()
        x = refine(equation, x, None if is_cut_short else correct, goal, allow_remainder)
        ksp.setConvergedReason(reason)
        ksp.setIterationNumber(counts[0] if is_direct else sum(counts))
        return x


class Iterative(Method):
    """A matrix-free Krylov method with our preconditioner."""

    def __init__(self, system: Constrained, krylov: Krylov, plan: Plan) -> None:
        super().__init__(system, krylov)
        self._version = -1
        self._preconditioner = plan.preconditioner(krylov.options.prefix)
        self._operator = plan.operator(system.form, system.bcs)
        self._matrix = self._operator.as_matrix()
        krylov.configure(plan.krylov, "python", self._preconditioner)
        krylov.set_operators(self._matrix)

    def set_up(self) -> None:
        system = self._system
        if self._version != system.version:
            self._operator.refresh(system.bcs)
            self._scales = self._preconditioner.update(system.coefficients(), system.bcs)
            self._version = system.version
        if system.existing_matrix is not None:
            copy_null_spaces(system.existing_matrix, self._matrix)
        self._krylov.set_operators(self._matrix)

    def solve(self, b: Array, guess: Array) -> Array:
        return super().solve(self._operator.signs * b, guess)

    def destroy(self) -> None:
        self._preconditioner.destroy()
        if self._system.existing_matrix is not None:
            copy_null_spaces(self._matrix, self._system.existing_matrix)
        self._matrix.destroy()

    def _run(self, b: Array, guess: Array | None = None, **tolerances: Any) -> Array:
        if not self._krylov.wishes().is_demanding:
            tolerances["max_it"] = MAX_ITERATIONS
        return super()._run(b, guess, **tolerances)


class Assembled(Method):
    """The user's preconditioner, for the assembled matrix of the system or of another form."""

    def __init__(self, system: Constrained, krylov: Krylov, other: Constrained | None) -> None:
        super().__init__(system, krylov)
        self._other, self._state = other, -1
        krylov.set_operators(system.matrix(), other and other.matrix())
        krylov.configure(self._default_krylov(), "lu")

    def set_up(self) -> None:
        matrix = self._system.assembled()
        self._krylov.set_operators(matrix, self._other and self._other.assembled())
        if self._state != matrix.stateGet():
            if not _is_finite(matrix):
                raise NotFinite("a")
            self._scales, self._state = (
                equilibrate(matrix, self._system.form.test),
                matrix.stateGet(),
            )

    def destroy(self) -> None:
        """The KSP holds the preconditioner, and the system the matrix."""

    def _default_krylov(self) -> str:
        return "gmres"


class Direct(Assembled):
    """A factorisation. If that fails on the matrix as it is, `rescue` takes over."""

    def _default_krylov(self) -> str:
        return "preonly"

    def _solve(self, equation: Equation, guess: Array, allow_remainder: bool = False) -> Array:
        ksp = self._krylov.ksp
        try:
            prepare_mumps(ksp.getPC())
            return super()._solve(equation, guess, allow_remainder)
        except Failure:
            if ksp.getType() != "preonly" and self._krylov.wishes().limits_iterations:
                raise
            self._krylov.recover()
        x = solve_carefully(self._system.matrix(), equation, self._krylov.options.prefix)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
        return x


class NotFinite(RuntimeError):
    """Some data is NaN or infinite."""

    def __init__(self, where: str) -> None:
        super().__init__(
            f"The values in {where} are not finite. Look for a NaN or a division by 0."
        )


def copy_null_spaces(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Give one matrix the null spaces that are set on another."""
    if null_space := source.getNullSpace():
        target.setNullSpace(null_space)
    if null_space := source.getTransposeNullSpace():
        target.setTransposeNullSpace(null_space)


def _is_finite(matrix: PETSc.Mat) -> bool:
    sums = product(matrix, np.ones(matrix.getLocalSize()[1]))
    return not on_any_rank(matrix.comm.tompi4py(), not np.isfinite(sums).all())
