"""The KSP that a problem shares with its user, and what all methods on it have in common."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...fem.ksp import IS_OURS, RoundOff, WatchedKSP, name_of, orthogonalise_stably, set_type
from ...fem.lifetime import keep
from ...fem.options import Options
from ...fem.types import NOISE, Array
from ...fem.vectors import norm, product, read, write
from ..errors import Failure
from ..limits import RTOL
from ..systems.scales import Scales
from ..systems.system import System

RESTART = 200
"""GMRES keeps up to so many vectors. A restart would forget the resonances that it has found."""
MAX_ITERATIONS = 1000
"""A method that we chose has broken down if it needs more."""
NO_LIMIT = 9999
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


class Krylov:
    """A KSP on which we set only what the user has not.

    Attributes:
        ksp: The KSP.
        options: Its options.
    """

    def __init__(self, comm: MPI.Comm, options: Options) -> None:
        self.ksp, self.options = keep(WatchedKSP().create(comm)), options
        self.ksp.setOptionsPrefix(options.prefix)
        # An absolute tolerance would have units, and CG's residual may rise far before it falls.
        self.ksp.setTolerances(rtol=RTOL, atol=0.0, divtol=1e300, max_it=NO_LIMIT)
        self.ksp.users_type = options.get("ksp_type")
        self._pc_source = ""
        if options.get("pc_type") not in ("", "python") or options.get("pc_python_type"):
            self._pc_source = "the options set pc_type"
        self._has_test = False
        self.begin()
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
        types = self.ksp.users_type, pc_type if self._pc_source else ""
        is_limited = self.ksp.max_it != NO_LIMIT or self.options.has("ksp_max_it")
        return Wishes(*types, self._pc_source, is_limited, self._has_users_matrix())

    def configure(self, ksp_type: str, pc_type: str, context: Any = None) -> None:
        """Set those types, unless the user has chosen others. Factors come from MUMPS."""
        ksp, pc = self.ksp, self.ksp.getPC()
        if (ksp_type := self.ksp.users_type or ksp_type) != self._last_type:
            set_type(ksp, ksp_type)
            if ksp_type == "cg" and not self.options.get("ksp_norm_type"):
                # That is the norm of the error's energy, whatever the basis.
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
            # Where GMRES is our choice, it restarts late and sees the true residual.
            is_ours = ksp_type == "gmres" and context is not None and not ksp.users_type
            if is_ours or self._last_type == "gmres":
                ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
                ksp.setPCSide(PETSc.PC.Side.RIGHT if is_ours else PETSc.PC.Side.LEFT)
                ksp.setGMRESRestart(RESTART)
            if is_ours:
                orthogonalise_stably(ksp)
        if not (self._is_configured and self._pc_source):
            pc.setType(self.options.get("pc_type") if self._pc_source else pc_type)
            if pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() != "mumps":
                pc.setFactorSolverType("mumps")
            if context is not None:
                pc.setPythonContext(context)
            # A KSP of type preonly passes over most options.
            (pc if self._has_read_options else ksp).setFromOptions()
            self._has_read_options |= ksp.getType() != "preonly"
        ksp.setAttr(IS_OURS, context is not None)
        if context is not None and not self._has_test:
            ksp.addConvergenceTest(RoundOff(), prepend=True)
        self._is_configured = True
        self._has_test = self._has_test or context is not None
        self._last_type, self._last_pc = ksp.getType(), self._pc_state()

    def set_operators(self, A: PETSc.Mat, P: PETSc.Mat | None = None) -> None:
        """Set the matrices, but keep one that the user has set for the preconditioner."""
        P, old = A if P is None else P, self.ksp.getOperators()[1]
        if self._has_users_matrix():
            self.ksp.setOperators(A, old)
        else:
            if old != P and self.ksp.getPC().getType() in ("lu", "cholesky"):
                self.ksp.reset()  # With bounds, each step has a matrix of another size.
            self.ksp.setOperators(A, P)
            self._last_operators = self._handles()

    def goal(self) -> float:
        """The size of true residual that goes with the tolerances, and with the last solve."""
        if self.ksp.getType() == "preonly":
            return max(RTOL, NOISE)
        # The true residual is mostly rough, and so larger than in the preconditioner's norm.
        is_absolute = self._reasons[:1] == [Reason.CONVERGED_ATOL] and self.ksp.atol > 0
        rtol = max(self.ksp.rtol, 1e-2 if is_absolute else NOISE)
        return float(min(1e3 * rtol, rtol**0.5))

    def is_ours(self) -> bool:
        """Whether the user has left the method to us, with no guess and no absolute tolerance."""
        return not (self.wishes().is_demanding or self.ksp.guess_nonzero or self.ksp.atol)

    def begin(self) -> None:
        """Start to count the runs of one solve."""
        self._reasons, self._count = list[int](), 0

    def is_cut_short(self) -> bool:
        """Whether the user has asked for a number of iterations, and so for no more."""
        return self._reasons[:1] == [Reason.CONVERGED_ITS] and self.ksp.getType() != "preonly"

    def conclude(self) -> None:
        """Let the KSP show the runs since `begin` as one solve."""
        self.ksp.setConvergedReason([*self._reasons, Reason.CONVERGED_ITS][0])
        is_direct = self.ksp.getType() == "preonly" or not self._reasons
        self.ksp.setIterationNumber(1 if is_direct else self._count)

    def skip(self, residual_norm: float) -> None:
        """Count a guess that meets the tolerance as a run without iterations."""
        self._reasons.append(Reason.CONVERGED_RTOL)
        self.ksp.setResidualNorm(residual_norm)

    def run(
        self, b: Array, size: float, guess: Array | None, rtol: float | None, limit: int = 0
    ) -> Array:
        """The KSP's result, or Failure. Collective.

        Args:
            b: The right-hand side.
            size: Its norm in the scales of the system. Some methods have absolute limits, so a
                right-hand side far from unit size is scaled by a power of two.
            guess: Where to start, if the KSP is set to use a guess.
            rtol: For a correction, a looser tolerance that is enough.
            limit: Fewer iterations than usual, if the method is left to us.
        """
        ksp, exponent = self.ksp, int(np.frexp(size)[1])
        factor = 2.0**-exponent if abs(exponent) > 10 else 1.0
        before = ksp.getTolerances(), ksp.guess_nonzero, ksp.getErrorIfNotConverged()
        x, load = ksp.getOperators()[0].createVecs()
        ksp.setInitialGuessNonzero(guess is not None and before[1] and ksp.getType() != "preonly")
        if ksp.guess_nonzero and guess is not None:
            write(x, factor * guess)
        ksp.setTolerances(max(rtol or 0, ksp.rtol), 0.0 if rtol else factor * ksp.atol)
        if ksp.getAttr(IS_OURS) and not self.wishes().is_demanding:
            ksp.setTolerances(max_it=limit or MAX_ITERATIONS)
        ksp.setErrorIfNotConverged(False)
        try:
            ksp.solve(write(load, factor * b), x)
            self._count += ksp.its
            if ksp.reason < 0:
                raise Failure(f"it ended with {name_of(ksp)} after {ksp.its} iterations")
            self._reasons.append(ksp.reason)
            return read(x) / factor
        except PETSc.Error as error:  # petsc4py wraps Ctrl-C, which no fallback may take for it.
            cause = error.__cause__
            raise (cause if isinstance(cause, KeyboardInterrupt) else error) from None
        finally:
            ksp.setTolerances(*before[0])
            ksp.setInitialGuessNonzero(before[1])
            ksp.setErrorIfNotConverged(before[2])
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

    def _handles(self) -> list[int]:
        return [matrix.handle for matrix in self.ksp.getOperators()]

    def _has_users_matrix(self) -> bool:
        A, P = self._handles()
        return P not in (A, *self._last_operators)

    def _pc_state(self) -> tuple[Any, ...]:
        pc = self.ksp.getPC()
        detail = dict.fromkeys(["lu", "cholesky"], pc.getFactorSolverType)
        detail["python"] = lambda: id(pc.getPythonContext())
        return pc.handle, pc.getType(), detail.get(pc.getType(), lambda: None)()


class Method(ABC):
    """An approximate inverse of one system, on one KSP. All its functions are collective."""

    scales: Scales
    shows_errors = False
    """Whether `precondition` takes a residual of several fields to about the error of each."""

    def __init__(self, system: System, krylov: Krylov) -> None:
        self.system, self.krylov = system, krylov

    @abstractmethod
    def set_up(self) -> None:
        """Bring the KSP and the scales up to date with the system."""

    def times(self, x: Array) -> Array:
        """A x, by what the method has at hand."""
        return product(self.system.assembled(), x)

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        """An unchecked solution, or Failure."""
        return self.krylov.run(b, self._size(b), guess, rtol)

    def precondition(self, b: Array) -> Array:
        """The same without iterations."""
        return self.solve(b)

    def destroy(self) -> None:  # noqa: B027
        """Free what it holds beside the KSP."""

    def _size(self, b: Array) -> float:
        return norm(self.system.comm, self.scales.rows * b)
