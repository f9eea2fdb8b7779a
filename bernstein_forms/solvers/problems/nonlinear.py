"""From a nonlinear form to its solution."""

import weakref
from collections.abc import Iterable, Sequence
from functools import cached_property, partial

from petsc4py import PETSc

import dolfinx.fem.forms
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ...fem.compiling import Compiler
from ...fem.ksp import name_of
from ...fem.lifetime import keep
from ...fem.options import Options
from ...fem.periodic.spaces import Condition
from ...fem.types import Blocks, Functions, Settings
from ...fem.vectors import read, update_ghosts, write
from ...kernels.assembly import Kind
from ...kernels.execution.blocks import is_split_by_parts
from ..errors import Failure
from ..newton.steps import Newton
from ..systems.unknowns import Unknowns
from .base import Problem


class NonlinearProblem(Problem):
    """The problem F(u; v) = 0, in place of DOLFINx's class. All methods are collective.

    The residual and the Jacobian run on the fast kernels, and each step gets the checked solve of
    `LinearProblem`.

    Args:
        F: The residual as a UFL form, or a list of blocks.
        u: The unknown Function, or a list for blocks. Its values are the first guess.
        bcs: The Dirichlet and periodic conditions.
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
        F: Blocks,
        u: fem.Function | Sequence[fem.Function],
        *,
        bcs: Iterable[Condition] | None = None,
        J: Blocks = None,
        P: Blocks = None,
        kind: Kind = None,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str | None = None,
        form_compiler_options: Settings | None = None,
        jit_options: Settings | None = None,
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
        demand = "the SNES has bounds" * snes.getType().startswith("vi")
        super().__init__(J, F, P, u, bcs, kind, options, compiler, demand)
        update = partial(Problem._update, weakref.proxy(self), shows_matrix=True)
        self._newton = Newton(snes, self.b, self._unknowns, self._load, self._solve, update)
        with options.in_force():
            snes.setFromOptions()

    def solve(self) -> Functions:
        """Solve from the present values of `u`, and return it.

        Raises:
            RuntimeError: If the SNES does not converge. `u` is then left as it was. With
                `snes_error_if_not_converged` set to False, the last iterate is returned instead.
        """
        start, snes = self._unknowns.read(), self.solver
        database = PETSc.Options(self._options.prefix)
        try:
            with self._options.in_force():
                cause = self._newton.run(self.x, start)
                raises = database.getBool("snes_error_if_not_converged", True)
            if snes.reason < 0 and raises:
                raise Failure(
                    f"Newton's method failed with {name_of(snes)} after {snes.its} steps, at a "
                    f"residual of {snes.norm:.1e}. Try a better first guess or smaller steps. "
                    f"The linear solves were {self.method}, because {self.reason}.{cause}"
                )
            self._solve.report()
        except BaseException:
            self._unknowns.restore(start)
            raise
        self._unknowns.write(read(self.x))
        update_ghosts(write(self.x, self._unknowns.read()))
        return self.u

    @cached_property
    def F(self) -> Blocks:
        """The residual as DOLFINx compiles it. The first use is collective."""
        return self._load.compiled()

    @cached_property
    def J(self) -> Blocks:
        """The Jacobian as DOLFINx compiles it. The first use is collective."""
        return self._system.form.compiled()
