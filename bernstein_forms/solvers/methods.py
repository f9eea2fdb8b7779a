"""The ways to solve a system. Each owns what it has built, and leaves the rest to the KSP."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from petsc4py import PETSc

import numpy as np

from ..fem.parallel import on_any_rank
from ..fem.vectors import Array, product, without
from .checking import Equation, Failure, NotFinite, refine
from .krylov import Krylov
from .rescue import prepare_mumps, solve_carefully
from .scales import Scales, equilibrate
from .system import Constrained


class Method(ABC):
    """A method for one system on one KSP. All its functions are collective."""

    _scales: Scales
    _signs: Any = 1

    def __init__(self, system: Constrained, krylov: Krylov) -> None:
        self._system, self._krylov, self._counts = system, krylov, list[int]()

    def solve(self, b: Array, guess: Array, source: Callable[[], Array] | None) -> Array:
        """A solution, or Failure."""
        self._set_up()
        matrix = self._krylov.ksp.getOperators()[0]
        b = self._signs * without(matrix.getTransposeNullSpace(), matrix, b)
        return self._solve(Equation(self._times, b, self._scales, source), guess)

    @abstractmethod
    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The KSP's two operators, up to date with the system."""

    @abstractmethod
    def destroy(self) -> None:
        """Free what it holds."""

    @abstractmethod
    def _set_up(self) -> None:
        """Bring the KSP and the scales up to date with the system."""

    def _times(self, x: Array) -> Array:
        return product(self._krylov.ksp.getOperators()[0], x)

    def _run(self, b: Array, guess: Array | None = None, **tolerances: Any) -> Array:
        size = float(self._scales.norms(self._scales.rows * b).max())
        try:
            return self._krylov.solve(b, size, guess, **tolerances)
        finally:
            self._counts.append(self._krylov.ksp.its)

    def _correct(self, residual: Array, rtol: float) -> Array:
        return self._run(residual, rtol=max(rtol, self._krylov.ksp.rtol), atol=0.0)

    def _solve(self, equation: Equation, guess: Array, allow_remainder: bool = True) -> Array:
        """Run the KSP, check its result, and run it again on the residual if that helps."""
        ksp, reasons, self._counts = self._krylov.ksp, PETSc.KSP.ConvergedReason, []
        x = self._run(equation.b, guess)
        reason, goal, is_direct = (
            ksp.getConvergedReason(),
            self._krylov.goal(),
            ksp.type == "preonly",
        )
        equation, x = self._make_solvable(equation, x, goal)
        is_cut_short = reason == reasons.CONVERGED_ITS and not is_direct
        x = refine(equation, x, None if is_cut_short else self._correct, goal, allow_remainder)
        ksp.setConvergedReason(
            reasons.CONVERGED_RTOL if reason == reasons.CONVERGED_STEP_LENGTH else reason
        )
        ksp.setIterationNumber(self._counts[0] if is_direct else sum(self._counts))
        return x

    def _make_solvable(self, equation: Equation, x: Array, goal: float) -> tuple[Equation, Array]:
        """A chance to change the data of a singular problem, after a first result."""
        return equation, x


class Assembled(Method):
    """The user's preconditioner, for the assembled matrix of the system or of another form."""

    KRYLOV = "gmres"

    def __init__(self, system: Constrained, krylov: Krylov, other: Constrained | None) -> None:
        super().__init__(system, krylov)
        self._other, self._state = other, -1
        krylov.set_operators(system.matrix(), other and other.matrix())
        krylov.configure(self.KRYLOV, "lu")

    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        return self._system.assembled(), (self._other or self._system).assembled()

    def destroy(self) -> None:
        """The KSP holds the preconditioner, and the system the matrix."""

    def _set_up(self) -> None:
        matrix, other = self.matrices()
        self._krylov.set_operators(matrix, other)
        if self._state != matrix.stateGet():
            self._examine(matrix)
            self._state = matrix.stateGet()

    def _examine(self, matrix: PETSc.Mat) -> None:
        """Look at a matrix with new values."""
        sums = product(matrix, np.ones(self._system.form.trial.size))
        if on_any_rank(self._system.form.comm, not np.isfinite(sums).all()):
            raise NotFinite("a")
        self._scales = equilibrate(matrix, self._system.form.test)


class Direct(Assembled):
    """A factorisation. If that fails on the matrix as it is, `rescue` takes over."""

    KRYLOV = "preonly"

    def _examine(self, matrix: PETSc.Mat) -> None:
        """MUMPS's LDL^T takes half the work, also for indefinite and complex symmetric matrices."""
        super()._examine(matrix)
        is_symmetric = matrix.getType() in ("seqaij", "mpiaij") and self._is_symmetric(matrix)
        if is_symmetric or matrix.isSymmetricKnown()[0]:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        wishes = self._krylov.wishes()
        if not wishes.pc_type and not wishes.ksp_type:
            self._krylov.configure(self.KRYLOV, "cholesky" if is_symmetric else "lu")

    def _is_symmetric(self, matrix: PETSc.Mat) -> bool:
        scales, rng = self._scales, np.random.default_rng(self._system.form.comm.rank)
        x = scales.columns * rng.normal(size=len(scales.columns))
        image = product(matrix, x)
        difference = image - product(matrix, x, transpose=True)
        return scales.ratio(scales.rows * difference, scales.rows * image) < 1e-13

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
