"""Newton's method, on PETSc's SNES."""

import weakref
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.forms
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ..fem.compiling import Compiler
from ..fem.options import Options, default_options
from ..fem.parallel import on_any_rank
from ..fem.vectors import Array, read, update_ghosts, write
from ..kernels.assembly import Kind
from ..kernels.blocks import is_split_by_parts
from .base import Problem
from .checking import Failure, name_of
from .lifetime import may_fail
from .rescue import MUMPS_OPTIONS
from .unknowns import Unknowns

Reason = PETSc.SNES.ConvergedReason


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
        self.solver = snes = PETSc.SNES().create(spaces[0].mesh.comm)
        snes.setOptionsPrefix(options.prefix)
        snes.setType(options.get("snes_type") or "newtonls")
        F = list(ufl.extract_blocks(F)) if is_split_by_parts(F) else F
        J = dolfinx.fem.forms.derivative_block(F, u) if J is None else J
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        super().__init__(a=J, L=F, P=P, u=u, bcs=bcs, kind=kind, options=options, compiler=compiler)
        self._defect: Array | float = 0
        # The SNES must not keep the problem alive, or it would never be freed.
        proxy = weakref.proxy(self)
        snes.setKSP(self._krylov.ksp)
        snes.setFunction(lambda _, x, b: proxy._residual(x, b), self.b)
        self._matrices: list[int] = []
        self._give_jacobian(self._krylov.ksp.getOperators())
        with options.in_force():
            snes.setFromOptions()

    @may_fail
    def solve(self) -> Any:
        """Solve from the present values of `u`, and return it.

        Raises:
            RuntimeError: If the SNES does not converge. `u` is then left as it was. With
                `snes_error_if_not_converged` set to False, the last iterate is returned instead.
        """
        start, snes = self._unknowns.read(), self.solver
        try:
            with self._options.in_force(), default_options(self._options.prefix, MUMPS_OPTIONS):
                self._find_defect(start)
                self._run(start)
                if snes.reason == Reason.DIVERGED_LINEAR_SOLVE and self._solver.may_fall_back():
                    with self._solver.fallen_back(f"it failed with {name_of(snes.ksp)}"):
                        self._run(read(self.x))
            is_lenient = self._options.get("snes_error_if_not_converged").lower() in ("false", "0")
            if snes.reason < 0 and not is_lenient:
                raise Failure(
                    f"Newton's method failed with {name_of(snes)} after {snes.its} steps, at a "
                    f"residual of {snes.norm:.1e}. Try a better first guess or smaller steps. "
                    f"The linear solves were {self.method}, because {self.reason}."
                )
        except BaseException:
            self._unknowns.write(start)
            raise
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

    def _needs_matrix(self) -> str:
        return "the SNES has bounds" if self.solver.getType().startswith("vi") else ""

    def _run(self, start: Array) -> None:
        snes, raises = self.solver, self.solver.getErrorIfNotConverged()
        snes.setErrorIfNotConverged(False)
        try:
            with self._krylov.quietly():
                snes.solve(None, write(self.x, start))
        finally:
            snes.setErrorIfNotConverged(raises)
            self._krylov.recover()

    def _find_defect(self, start: Array) -> None:
        """No u can remove the part of a source that is outside the range of a singular Jacobian."""
        self._defect = 0
        self._jacobian(write(self.x, start))
        if self._solver.needs_projection():
            self._residual(self.x, self.b)
            self._defect = self._solver.defect(np.where(self._system.fixed, 0, read(self.b)), start)

    def _residual(self, x: PETSc.Vec, b: PETSc.Vec) -> None:
        """As in DOLFINx, the first step takes u to its boundary values."""
        values, system = read(x), self._system
        self._unknowns.write(values)
        arrays = [u.x.array for u in self._unknowns.functions]
        gaps = self._load.gaps(system.bcs, arrays)
        if on_any_rank(self._comm, any(gap.any() for gap in gaps)):
            self._update()
        residual = self._load.assemble(system.bcs, gaps, arrays)
        write(b, residual + system.form.trial.owned(gaps) - self._defect)

    def _jacobian(self, x: PETSc.Vec) -> None:
        self._unknowns.write(read(x))
        self._update()
        self._show_matrix()
        self._give_jacobian(self._solver.matrices(self._needs_matrix()))

    def _give_jacobian(self, matrices: tuple[PETSc.Mat, PETSc.Mat]) -> None:
        if (handles := [matrix.handle for matrix in matrices]) != self._matrices:
            proxy, self._matrices = weakref.proxy(self), handles
            self.solver.setJacobian(lambda _, x, *__: proxy._jacobian(x), *matrices)
