"""Newton's method: PETSc's SNES, with the checked solve and our test of convergence."""

import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, cast

from petsc4py import PETSc

import numpy as np

from ...fem.lifetime import keep
from ...fem.parallel import largest, on_any_rank
from ...fem.types import NOISE, Array
from ...fem.vectors import Shell, random_vector, read, write
from ...kernels.load import Load
from ..checked.solve import CheckedSolve
from ..errors import Failure
from ..inverses.choice import Inverse
from ..systems.source import Source
from ..systems.system import FormSystem, System
from ..systems.unknowns import Unknowns
from .convergence import Convergence, Reason, State

STALLS = Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN, Reason.CONVERGED_SNORM_RELATIVE
"""How a SNES ends if its line search fails."""


class Newton:
    """The callbacks of a SNES, and one run of it. All methods are collective.

    In a run, the SNES sees each field of the residual with a weight that takes out its units. Its
    KSP is then a stand-in that calls `solve`, and that runs the user's KSP.
    """

    def __init__(
        self,
        snes: PETSc.SNES,
        b: PETSc.Vec,
        unknowns: Unknowns,
        load: Load,
        checked: CheckedSolve,
        update: Callable[[], None],
    ) -> None:
        """`update` makes the system and its conditions follow the present unknowns."""
        self._snes, self._b, self._unknowns, self._load = snes, b, unknowns, load
        self._checked, self._inverse, self._update = checked, checked.inverse, update
        self._system = cast(FormSystem, checked.inverse.system)
        self._comm = self._system.comm
        self._weights: Any = 1
        self._defect: Any = 0
        self._is_running, self._cause, self._verdict = False, "", 0
        self._last = State(*[read(self._b)] * 2)
        # The SNES must not keep this alive, or it would never be freed.
        self._proxy = proxy = weakref.proxy(self)
        weighted = Shell(
            lambda x: proxy._weights * proxy._inverse.method.times(x),
            lambda x: proxy._system.times(proxy._weights * x, transpose=True),
        )
        self._weighted = keep(PETSc.Mat().createPython([b.getSizes()] * 2, weighted, self._comm))
        snes.setKSP(self._inverse.krylov.ksp)
        snes.setFunction(lambda _, x, b: proxy._residual(read(x), b), self._b)
        snes.setConvergenceTest(lambda snes, *_: proxy._judge(read(snes.getSolution())))
        self._give_jacobian(*snes.ksp.getOperators())

    def run(self, x: PETSc.Vec, start: Array) -> str:
        """Solve into x. The SNES tells how that went, and this why a linear solve failed."""
        snes, own = self._snes, self._snes.ksp
        stand_in = PETSc.KSP().create(self._comm)
        self._inverse.demand = "the SNES has bounds" * snes.getType().startswith("vi")
        self._jacobian(start)
        self._start(read(write(x, start * ~self._system.constraints.is_image)))
        stand_in.setType("python")
        stand_in.setPythonContext(self)
        stand_in.getPC().setType("none")
        stand_in.setTolerances(rtol=own.rtol)
        # With bounds, PETSc itself fits the user's field split or multigrid to the free DOFs.
        is_fitted = self._inverse.demand and self._inverse.choice.method == "user"
        if not is_fitted and snes.getJacobian()[0].getType() != "mffd":
            snes.setKSP(stand_in)
        raises, steps = snes.getErrorIfNotConverged(), 0
        snes.setErrorIfNotConverged(False)
        self._is_running = self._inverse.stays_direct = True
        try:
            while steps == 0 or (self._step_past_line_search(x) and steps < snes.max_it):
                snes.solve(None, x)
                steps += snes.its + 1
            snes.setIterationNumber(steps - 1)
        finally:
            write(self._b, self._last.residual)
            self._weights, self._is_running, self._inverse.stays_direct = 1, False, False
            if self._given[0] == self._weighted:
                self._give_jacobian(*own.getOperators())
            snes.setErrorIfNotConverged(raises)
            snes.setKSP(own)
            stand_in.destroy()
        is_settled = snes.reason == Reason.CONVERGED_SNORM_RELATIVE and self._course.has_settled
        self._checked.error = self._course.drift if is_settled else 0
        return self._cause

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, y: PETSc.Vec) -> None:
        """One step, as the context of the stand-in."""
        own, reasons = self._inverse.krylov.ksp, PETSc.KSP.ConvergedReason
        rtol, own.rtol = own.rtol, ksp.rtol  # Eisenstat and Walker's rule sets it.
        try:
            write(y, self._step(read(b), *ksp.getOperators()))
            ksp.setConvergedReason(reasons.CONVERGED_RTOL)
        except RuntimeError as error:
            self._cause = f" For the linearised problem: {error}"
            ksp.setConvergedReason(reasons.DIVERGED_BREAKDOWN)
        own.rtol = rtol
        ksp.setIterationNumber(own.its)

    def _start(self, x: Array) -> None:
        """Take the units out of the residual, and find the part of it that no u can remove."""
        scales, system = self._inverse.method.scales, self._system
        has_differences = any(map(self._inverse.krylov.options.has, ["snes_fd", "snes_fd_color"]))
        has_own_jacobian = has_differences or self._snes.getJacobian()[:2] != self._given
        if not has_own_jacobian and not self._inverse.demand:
            means = scales.rows / scales.softness
            first = largest(self._comm, means[system.fields == 0])
            # A miss at the boundary weighs a hundred rows, so the first steps are seldom damped.
            probe = np.sign(random_vector(len(x))) * ~system.fixed
            image = self._inverse.method.times(scales.columns * probe)
            row = scales.ratio(scales.rows * image, probe)
            self._weights = np.where(system.fixed, 100 * (row or 1) / scales.columns, means) / first
            self._give_jacobian(self._weighted, self._weighted)
        self._course, self._defect, self._cause = self._new_course(), 0, ""
        self._checked.warnings.clear()
        with suppress(Failure):  # The first step will tell.
            self._defect = self._checked.leak_of(Source(x, self._load, state=x)).defect

    def _step(self, b: Array, A: PETSc.Mat, P: PETSc.Mat) -> Array:
        is_ours = self._weighted == A
        fixed = self._system.fixed if is_ours else False
        x = read(self._snes.getSolution())
        is_residual = is_ours and not on_any_rank(self._comm, not np.array_equal(b, read(self._b)))
        b = self._true_residual(x) if is_residual else b / self._weights
        gaps, load = b * fixed, np.where(fixed, 0, b)
        self._unknowns.write(x)
        source = Source(load + self._defect, self._load, gaps, x) if is_residual else Source(load)
        try:
            y = (self._checked if is_ours else self._solve_for(A, P))(source) + gaps
        except Failure as failure:
            if failure.best is None:
                raise
            return failure.best + gaps  # An inexact step does no harm, but it proves nothing.
        if is_residual:
            self._course.correction, self._course.scales = y, self._inverse.method.scales
            self._defect = self._checked.leak.defect
        return y

    def _solve_for(self, A: PETSc.Mat, P: PETSc.Mat) -> CheckedSolve:
        """For matrices that the SNES has made, such as those of the DOFs inside their bounds."""
        fields, count = self._system.fields, self._system.field_count
        if A.getSize()[0] < self._b.getSize():
            fields = fields[self._snes.getVIInactiveSet().indices - self._b.getOwnershipRange()[0]]
        own, other = (System(self._comm, fields, count, matrix) for matrix in (A, P))
        return CheckedSolve(Inverse(own, self._inverse.krylov, None if A == P else other))

    def _step_past_line_search(self, x: PETSc.Vec) -> bool:
        """No line search can reduce a residual at round-off, so there take the whole step.

        Tells whether the SNES has to go on from there.
        """
        snes, course, step = self._snes, self._course, self._course.correction
        if snes.reason not in STALLS or course.last is None or self._verdict:
            return False
        whole, is_blind = 0 * course.last.x if step is None else step, self._checked.hides_mass()
        is_round_off = snes.norm == 0 or course.is_round_off(course.last, whole, is_blind)
        values = course.last.x - whole if is_round_off else course.last.x
        self._residual(read(write(x, values)), self._b)
        verdict = is_round_off * STALLS[2] if step is None else self._judge(values)
        snes.setConvergedReason(verdict or STALLS[0])
        return is_round_off and not verdict

    def _new_course(self) -> Convergence:
        function = partial(self._unknowns.evaluate, self._load.vector)
        return Convergence(self._inverse.method.scales, self._system.fixed, function)

    def _judge(self, x: Array) -> int:
        if not self._is_running and not self._snes.its:  # The user runs the SNES.
            self._jacobian(x)
            self._course = self._new_course()
        if (is_blind := self._checked.hides_mass()) and self._course.is_damped_by_noise(x):
            return int(STALLS[0])
        if on_any_rank(self._comm, self._true_residual(x)[self._system.fixed].any()):
            self._unknowns.write(x)
            self._update()
            self._residual(x, self._b)
        residual, terms = self._last.residual, self._course.scales.terms
        if self._inverse.demand:  # Where u is at a bound, the residual may push against it.
            lower, upper = map(read, self._snes.getVariableBounds())
            with np.errstate(over="ignore"):
                residual = np.clip(residual, -terms(upper - x), terms(x - lower))
        self._verdict = int(self._course.judge(self._snes, State(x, residual), is_blind))
        self._unknowns.write(x)
        return self._verdict

    def _residual(self, x: Array, b: PETSc.Vec) -> None:
        """As in DOLFINx, the steps take u to its boundary values, and the Jacobian lifts those.

        That Jacobian stays as it is along a line search, or a step need not be one of descent. In
        a run, rows at round-off count as zero, or those of a penalty would hide all others.
        """
        self._unknowns.write(x)
        system = self._system
        arrays = [u.x.array for u in self._unknowns.functions]
        gaps = self._load.gaps(arrays)
        misses = np.where(system.constraints.is_image, x, system.form.trial.owned(gaps))
        residual = self._load.assemble(gaps) + misses
        self._last = State(x, residual := residual - self._defect)
        if self._given[0] == self._weighted:
            scales = self._course.scales
            noise = NOISE * scales.terms(scales.mean_sizes(x)) * ~system.fixed
            residual = self._weights * residual * ~(np.abs(residual) <= noise)
        write(b, residual)

    def _true_residual(self, x: Array) -> Array:
        if on_any_rank(self._comm, not np.array_equal(x, self._last.x)):
            self._residual(x, self._b)
        return self._last.residual

    def _jacobian(self, x: Array) -> None:
        self._unknowns.write(x)
        before = self._system.constraints
        self._update()
        if self._system.constraints.is_periodic and self._system.constraints.differs_from(before):
            self._jacobian(x)  # A new phase has changed the unknowns at the images.
        elif self._given[0] != self._weighted:
            matrices = self._inverse.set_up().krylov.ksp.getOperators()
            if matrices != self._given:
                self._give_jacobian(*matrices)

    def _give_jacobian(self, *matrices: PETSc.Mat) -> None:
        proxy, self._given = self._proxy, matrices
        self._snes.setJacobian(lambda _, x, *__: proxy._jacobian(read(x)), *matrices)
