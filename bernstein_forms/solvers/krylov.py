"""The KSP that a problem shares with its user."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..fem.options import Options
from ..fem.vectors import Array, read, write
from .checking import Failure, name_of

RTOL = 1e-10
RESTART = 100
MAX_ITERATIONS = 9999
"""One less than PETSc's default, to tell whether the user has set a limit."""
Reason = PETSc.KSP.ConvergedReason


class Wishes(NamedTuple):
    """What the user has set, by options or on the KSP itself. "" stands for nothing."""

    ksp_type: str
    pc_type: str
    source: str
    """Where the pc_type was set, in words."""
    limits_iterations: bool
    has_matrix: bool
    """Whether the preconditioner is to be built from a matrix of the user's."""

    @property
    def is_demanding(self) -> bool:
        """Whether the user has chosen the method or limited it, so that we may not replace it."""
        return bool(self.ksp_type or self.pc_type or self.limits_iterations or self.has_matrix)


class _Stagnation:
    """A convergence test that ends a solve which no longer gains, and leaves the verdict to the
    true residual. On data outside the range, CG would go on to blow up.

    Attributes:
        is_active: Whether the test applies.
    """

    PATIENCE = 8

    def __init__(self) -> None:
        self.is_active, self._bests = False, list[float]()

    def __call__(self, _: PETSc.KSP, step: int, norm: float) -> int:
        self._bests[step:] = [min(norm, *self._bests[step - 1 : step], np.inf)]
        is_stuck = step >= self.PATIENCE and self._bests[-1] > 0.8 * self._bests[-1 - self.PATIENCE]
        reasons = PETSc.KSP.ConvergedReason
        if self.is_active and (is_stuck or norm > 10 * self._bests[-1]):
            return int(reasons.CONVERGED_STEP_LENGTH)
        return int(reasons.ITERATING)


class _KSP(PETSc.KSP):
    """A KSP that notices when the user sets its type, even to the one that it has."""

    users_type = ""

    def setType(self, ksp_type: str) -> None:
        self.users_type = ksp_type
        _set_type(self, ksp_type)


class Krylov:
    """A KSP on which we set only what the user has not.

    Attributes:
        ksp: The KSP.
        options: Its options.
    """

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        self.ksp, self.options = _KSP().create(comm), options
        self.ksp.setOptionsPrefix(options.prefix)
        # An absolute tolerance would have units.
        self.ksp.setTolerances(rtol=RTOL, atol=0.0, max_it=MAX_ITERATIONS)
        self.ksp.users_type = options.get("ksp_type")
        self._pc_source = ""
        if options.get("pc_type") not in ("", "python") or options.get("pc_python_type"):
            self._pc_source = "the options set pc_type"
        self._stagnation: _Stagnation | None = None
        self._is_configured = self._has_read_options = False
        self._last_type, self._last_pc, self._last_operators = "", self._pc_state(), self._handles()

    def wishes(self) -> Wishes:
        """Look at what the user has changed since we last set anything."""
        if not self._is_configured:
            pc_type = self.options.get("pc_type") or "python"
        else:
            pc_type = self.ksp.getPC().getType()
            if self.ksp.getType() != self._last_type:
                self._last_type = self.ksp.getType()
                self.ksp.setType(self._last_type)
            if self._pc_state() != self._last_pc:
                self._pc_source = "the preconditioner was set on the solver"
        is_limited = self.ksp.max_it != MAX_ITERATIONS
        pc_type = pc_type if self._pc_source else ""
        return Wishes(
            self.ksp.users_type, pc_type, self._pc_source, is_limited, self._has_users_matrix()
        )

    def configure(self, ksp_type: str, pc_type: str, context: Any = None) -> None:
        """Set those types, unless the user has chosen others. Factors come from MUMPS."""
        ksp, pc = self.ksp, self.ksp.getPC()
        if (ksp_type := self.ksp.users_type or ksp_type) != self._last_type:
            _set_type(ksp, ksp_type)
            if ksp_type == "cg" and not self.options.get("ksp_norm_type"):
                # That is the norm of the error's energy, whatever the basis.
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            # Where GMRES is our choice, it restarts late and sees the true residual.
            is_ours = ksp_type == "gmres" and context is not None and not ksp.users_type
            if is_ours or self._last_type == "gmres":
                ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
                ksp.setPCSide(PETSc.PC.Side.RIGHT if is_ours else PETSc.PC.Side.LEFT)
                ksp.setGMRESRestart(RESTART)
        if not (self._is_configured and self._pc_source):
            pc.setType(self.options.get("pc_type") if self._pc_source else pc_type)
            if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() != "mumps":
                pc.setFactorSolverType("mumps")
            if context is not None:
                pc.setPythonContext(context)
            # A KSP of type preonly passes over most options.
            (pc if self._has_read_options else ksp).setFromOptions()
            self._has_read_options |= ksp.getType() != "preonly"
        self._is_configured = True
        self._last_type, self._last_pc = ksp.getType(), self._pc_state()

    def set_operators(self, A: PETSc.Mat, P: PETSc.Mat | None = None) -> None:
        """Set the matrices, but keep one that the user has set for the preconditioner."""
        if self._has_users_matrix():
            self.ksp.setOperators(A, self.ksp.getOperators()[1])
        else:
            self.ksp.setOperators(A, A if P is None else P)
            self._last_operators = self._handles()

    def goal(self) -> float:
        """The size of true residual that goes with the tolerances of the last solve."""
        if self.ksp.getType() == "preonly":
            return RTOL
        # The true residual is mostly rough, and so larger than in the preconditioner's norm.
        is_absolute = self.ksp.getConvergedReason() == Reason.CONVERGED_ATOL and self.ksp.atol > 0
        rtol = max(self.ksp.rtol, 1e-2 if is_absolute else 1e-13)
        return float(min(1e3 * rtol, rtol**0.5))

    def solve(self, b: Array, size: float, guess: Array | None = None, **changes: Any) -> Array:
        """The KSP's result, or Failure. Collective.

        Args:
            b: The right-hand side.
            size: Its norm in the scales of the system. Some methods have absolute limits, so a
                right-hand side far from unit size is scaled by a power of two.
            guess: Where to start, if the KSP is set to use a guess.
            changes: Tolerances for this solve alone.
        """
        ksp = self.ksp
        exponent = int(np.frexp(size)[1])
        factor = 2.0**-exponent if abs(exponent) > 10 else 1.0
        uses_guess = guess is not None and ksp.guess_nonzero and ksp.getType() != "preonly"
        x, load = ksp.getOperators()[0].createVecs()
        try:
            if guess is not None and uses_guess:
                write(x, factor * guess)
            with self._settings(uses_guess, {"atol": factor * ksp.atol} | changes):
                ksp.solve(write(load, factor * b), x)
            if ksp.getConvergedReason() < 0:
                raise Failure(f"it failed with {name_of(ksp)} after {ksp.its} iterations")
            return read(x) / factor
        finally:
            x.destroy()
            load.destroy()

    def recover(self) -> None:
        """A preconditioner whose set-up has failed would stay failed. Collective."""
        pc = self.ksp.getPC()
        if self.ksp.comm.tompi4py().allreduce(pc.getFailedReason() != 0, MPI.LOR):
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            if pc.getType() in ("lu", "cholesky", "ilu", "icc", "bjacobi", "asm", "gamg"):
                operators = self.ksp.getOperators()
                self.ksp.reset()
                self.ksp.setOperators(*operators)

    def stop_on_stagnation(self, is_active: bool) -> None:
        """Switch the test for singular problems on or off."""
        if is_active and self._stagnation is None:
            self._stagnation = _Stagnation()
            self.ksp.addConvergenceTest(self._stagnation, prepend=True)
        if self._stagnation is not None:
            self._stagnation.is_active = is_active

    def destroy(self) -> None:
        """Free the KSP."""
        self.ksp.destroy()

    @contextmanager
    def quietly(self) -> Iterator[None]:
        """Let a failure show in the KSP's reason only, so that we can act on it."""
        raises = self.ksp.getErrorIfNotConverged()
        self.ksp.setErrorIfNotConverged(False)
        try:
            yield
        finally:
            self.ksp.setErrorIfNotConverged(raises)

    @contextmanager
    def _settings(self, uses_guess: bool, tolerances: dict[str, Any]) -> Iterator[None]:
        ksp = self.ksp
        before, used_guess = ksp.getTolerances(), ksp.guess_nonzero
        ksp.setTolerances(**tolerances)
        ksp.setInitialGuessNonzero(uses_guess)
        try:
            with self.quietly():
                yield
        finally:
            ksp.setTolerances(*before)
            ksp.setInitialGuessNonzero(used_guess)

    def _handles(self) -> list[int]:
        return [matrix.handle for matrix in self.ksp.getOperators()]

    def _has_users_matrix(self) -> bool:
        A, P = self._handles()
        return P not in (A, *self._last_operators)

    def _pc_state(self) -> tuple[Any, ...]:
        pc = self.ksp.getPC()
        detail = {
            "python": lambda: id(pc.getPythonContext()),
            "lu": pc.getFactorSolverType,
            "cholesky": pc.getFactorSolverType,
        }
        return pc.handle, pc.getType(), detail.get(pc.getType(), lambda: None)()


def _set_type(ksp: PETSc.KSP, ksp_type: str) -> None:
    """Most methods refuse the norm that we set for CG, even when asked which norm they have."""
    PETSc.KSP.setType(ksp, ksp_type)
    with suppress(PETSc.Error):
        if ksp_type == "cg" or ksp.getNormType() != PETSc.KSP.NormType.NATURAL:
            return
    ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
