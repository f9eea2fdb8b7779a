"""Newton's method, on PETSc's SNES."""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import dolfinx.fem.forms
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ..fem.compiling import Compiler
from ..fem.lifetime import keep
from ..fem.options import Options
from ..fem.parallel import on_any_rank
from ..fem.vectors import Array, Shell, product, read, shell_solver, update_ghosts, write
from ..kernels.assembly import Kind
from ..kernels.blocks import is_split_by_parts
from .checks.convergence import Convergence, Reason, State
from .checks.errors import Failure, name_of
from .methods.choice import Inverse
from .methods.newton import stepping
from .problems.base import Problem
from .problems.load import Source
from .problems.system import System
from .problems.unknowns import Unknowns
from .solve import CheckedSolve


class NonlinearProblem(Problem):
    """The problem F(u; v) = 0, in place of DOLFINx's class. All methods are collective.

    The residual and the Jacobian run on the fast kernels, and each Jacobian gets the method that
    `LinearProblem` would give it.

    Args:
        F: The residual as a UFL form, or a list of blocks.
        u: The unknown Function, or a list for blocks. Its values are the first guess.
        bcs: The Dirichlet conditions.
        J: The Jacobian. By default the derivative of F.
        P: A form to build the preconditioner from, which by default is its factorisation.
        kind: The type of the matrices and vectors, such as "nest", as in DOLFINx.
        petsc_options: Options for the SNES and its KSP.
        petsc_options_prefix: Their prefix. By default each problem has its own.
        form_compiler_options, jit_options, entity_maps: As for `dolfinx.fem.form`.

    Attributes:
        solver: The SNES. Bounds go to its `setVariableBounds`.
        b: The residual.
        x: The solution as a vector, which shares no memory with `u`.
    """

    def __init__(
        self,
        F: Any,
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Iterable[fem.DirichletBC] | None = None,
        J: Any = None,
        P: Any = None,
        kind: Kind = None,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        if not (spaces := Unknowns.spaces_of(u)):
            raise TypeError(f"u must be the Function that F depends on, got {type(u).__name__}.")
        self._options = options = Options(petsc_options_prefix, petsc_options)
        self.solver = snes = keep(PETSc.SNES().create(spaces[0].mesh.comm))
        snes.setOptionsPrefix(options.prefix)
        snes.setType(options.get("snes_type") or "newtonls")
        F = list(ufl.extract_blocks(F)) if is_split_by_parts(F) else F
        J = dolfinx.fem.forms.derivative_block(F, u) if J is None else J
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        has_bounds = snes.getType().startswith("vi")
        demand = "the SNES has bounds" * has_bounds
        super().__init__(
            a=J,
            L=F,
            P=P,
            u=u,
            bcs=bcs,
            kind=kind,
            options=options,
            compiler=compiler,
            demand=demand,
        )
        # The SNES must not keep the problem alive, or it would never be freed.
        proxy, sizes = weakref.proxy(self), [(len(self._system.fixed), PETSc.DECIDE)] * 2
        weighted = Shell(
            lambda x: proxy._weights * proxy._inverse.method.times(x),
            lambda x: proxy._system.times(proxy._weights * x, transpose=True),
        )
        self._weighted = keep(PETSc.Mat().createPython(sizes, weighted, self._comm))
        self._weights: Any = 1
        self._defect: Any = 0
        snes.setKSP(self._krylov.ksp)
        snes.setFunction(lambda _, x, b: proxy._residual(x, b), self.b)
        self._give_jacobian(has_bounds or any(map(options.has, ["snes_fd", "snes_fd_color"])))
        snes.setConvergenceTest(lambda *_: proxy._judge())
        with options.in_force():
            snes.setFromOptions()

    def solve(self) -> Any:
        """Solve from the present values of `u`, and return it.

        Raises:
            RuntimeError: If the SNES does not converge. `u` is then left as it was. With
                `snes_error_if_not_converged` set to False, the last iterate is returned instead.
        """
        start, snes = self._unknowns.read(), self.solver
        try:
            with self._options.in_force():
                self._prepare(start)
                cause = self._run()
                raises = PETSc.Options(self._options.prefix).getBool(
                    "snes_error_if_not_converged", True
                )
            if snes.reason < 0 and raises:
                raise Failure(
                    f"Newton's method failed with {name_of(snes)} after {snes.its} steps, at a "
                    f"residual of {snes.norm:.1e}. Try a better first guess or smaller steps. "
                    + cause
                )
            self._solve.error = (
                self._course.drift if snes.reason == Reason.CONVERGED_SNORM_RELATIVE else 0
            )
            self._solve.report()
        except BaseException:
            self._unknowns.write(start)
            raise
        finally:
            write(self.b, read(self.b) / self._weights)
            self._weights, self._inverse.stays_direct = 1, False
        self._unknowns.write(read(self.x))
        update_ghosts(self.x)
        return self.u

    @cached_property
    def F(self) -> Any:
        """The residual as DOLFINx compiles it. The first use is collective."""
        return self._load.compiled()

    @cached_property
    def J(self) -> Any:
        """The Jacobian as DOLFINx compiles it. The first use is collective."""
        return self._system.form.compiled()

    def _prepare(self, start: Array) -> None:
        """Take the units out of the residual, and find the part of it that no u can remove."""
        system, has_bounds = self._system, self.solver.getType().startswith("vi")
        self._inverse.demand, self._defect = "the SNES has bounds" * has_bounds, 0
        self._jacobian(write(self.x, start))
        scales = self._inverse.set_up().scales
        if has_bounds and self.solver.getJacobian()[1] == self._weighted:
            self._give_jacobian(is_assembled=True)
        if self.solver.getJacobian()[1] == self._weighted:
            # The line search sees one norm of all fields, and of the misses at the boundary.
            weights = np.where(system.fixed, 1 / scales.columns, scales.rows / scales.softness)
            first = (scales.rows / scales.softness)[system.fields == 0].max(initial=0)
            self._weights = weights / self._comm.allreduce(first, MPI.MAX)
        self._course = Convergence(
            scales, system.fixed, partial(self._unknowns.evaluate, self._load.vector)
        )
        self._inverse.stays_direct = True
        with suppress(Failure):  # The first step will tell.
            self._defect = self._solve.defect_of(Source(start, self._load, state=start))

    def _run(self) -> str:
        """Run the SNES, and give what is known of its linear solves."""
        snes, raises, steps = self.solver, self.solver.getErrorIfNotConverged(), 0
        # With bounds, PETSc itself fits a field split or multigrid to the free DOFs.
        is_own = self.method == "user" and self._inverse.demand
        snes.setErrorIfNotConverged(False)
        try:
            with nullcontext([]) if is_own else stepping(snes, self._step) as errors:
                while True:
                    self._verdict = Reason.ITERATING
                    snes.solve(None, self.x)
                    steps += snes.its
                    if not self._step_past_line_search() or (steps := steps + 1) >= snes.max_it:
                        break
        finally:
            snes.setErrorIfNotConverged(raises)
        snes.setIterationNumber(steps)
        if errors and not isinstance(errors[-1], RuntimeError):
            raise errors[-1]
        if errors:
            return f"For the linearised problem: {errors.pop()}"
        return f"The linear solves were {self.method}, because {self.reason}."

    def _step_past_line_search(self) -> bool:
        """No line search can reduce a residual at round-off, so there take the whole step.

        Tells whether the SNES has to go on from there.
        """
        snes, course = self.solver, self._course
        stalls = (
            Reason.DIVERGED_LINE_SEARCH,
            Reason.DIVERGED_LOCAL_MIN,
            Reason.CONVERGED_SNORM_RELATIVE,
        )
        if snes.reason not in stalls or self._verdict != Reason.ITERATING:
            return False
        state, step = course.last, course.correction
        is_round_off = course.is_round_off(state, 0 * state.x if step is None else step)
        write(self.x, state.x - step if is_round_off and step is not None else state.x)
        self._residual(self.x, self.b)
        if step is None:
            snes.reason = stalls[2] if is_round_off else stalls[0]
            return False
        snes.reason = self._judge() or stalls[0]
        return is_round_off and snes.reason < 0

    def _step(self, A: PETSc.Mat, P: PETSc.Mat, b: Array) -> Array:
        """The solution of A y = b by the checked solve, where P is our Jacobian or a part."""
        if P.getType() in ("python", "mffd") and self._weighted != A:  # A is finite differences.
            inverse = partial(self._step, P, P) if self._weighted == P else np.copy
            with shell_solver(self._comm, b, partial(product, A), inverse) as (ksp, load, y):
                ksp.setType("fgmres")
                ksp.solve(load, y)
                self._course.correction = None
                return read(y)
        try:
            if self._weighted != P:
                return self._solve_for(A, P)(Source(b))
            self._unknowns.write(x := read(self.x))
            is_residual = not on_any_rank(self._comm, not np.array_equal(b, read(self.b)))
            b, fixed = b / self._weights, self._system.fixed
            load, gaps = (self._load, b * fixed) if is_residual else (None, 0)
            y = (
                self._solve(Source((b + self._defect * is_residual) * ~fixed, load, gaps, x))
                + b * fixed
            )
        except Failure as failure:
            if failure.best is None:
                raise
            return failure.best + (b * self._system.fixed if self._weighted == P else 0)
        self._course.correction, self._course.scales = y, self._inverse.method.scales
        self._defect = self._solve.defect if is_residual else self._defect
        return y

    def _solve_for(self, A: PETSc.Mat, P: PETSc.Mat) -> CheckedSolve:
        """For matrices that the SNES has made, such as those of the DOFs inside their bounds."""
        system, fields = self._system, self._system.fields
        if A.getSize()[0] < self.x.getSize():
            fields = fields[self.solver.getVIInactiveSet().indices - self.x.getOwnershipRange()[0]]
        own, other = (System(self._comm, fields, system.field_count, matrix) for matrix in (A, P))
        return CheckedSolve(Inverse(own, self._krylov, None if A == P else other))

    def _judge(self) -> int:
        x = read(self.x)
        if on_any_rank(self._comm, read(self.b)[self._system.fixed].any()):
            self._unknowns.write(x)
            self._update()
            self._residual(self.x, self.b)
        residual = read(self.b) / self._weights
        if self._inverse.demand:  # Where u is at a bound, the residual may push against it.
            lower, upper = map(read, self.solver.getVariableBounds())
            with np.errstate(over="ignore"):
                terms = self._course.scales.terms
                residual = np.clip(residual, -terms(upper - x), terms(x - lower))
        self._verdict = self._course.judge(self.solver, State(x, residual))
        self._unknowns.write(x)
        return self._verdict

    def _residual(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """As in DOLFINx, the steps take u to its boundary values, and the Jacobian lifts those.

        That Jacobian stays as it is along a line search, or a step need not be one of descent.
        """
        values, system = read(x), self._system
        self._unknowns.write(values)
        arrays = [u.x.array for u in self._unknowns.functions]
        gaps = self._load.gaps(system.bcs, arrays)
        residual = self._load.assemble(system.bcs, gaps, arrays) + system.form.trial.owned(gaps)
        write(b, self._weights * (residual - self._defect))

    def _jacobian(self, x: PETSc.Vec) -> None:
        self._unknowns.write(read(x))
        self._update()
        self._show_matrix()
        if self.solver.getJacobian()[1] not in (self._weighted, None):
            for system in (self._system, self._other or self._system):
                system.assembled()

    def _give_jacobian(self, is_assembled: bool) -> None:
        proxy, systems = weakref.proxy(self), (self._system, self._other or self._system)
        matrices = [system.matrix() if is_assembled else self._weighted for system in systems]
        self.solver.setJacobian(lambda _, x, *__: proxy._jacobian(x), *matrices)
