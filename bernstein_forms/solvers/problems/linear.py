"""From a form to its solution."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ...fem.compiling import Compiler
from ...fem.options import Options
from ...fem.parallel import on_any_rank
from ...fem.periodic.spaces import Condition
from ...fem.types import Blocks, Functions, Settings
from ...fem.vectors import read, update_ghosts, write
from ...kernels.assembly import Kind
from ..errors import NotFinite
from ..systems.source import Source
from .base import Problem


class LinearProblem(Problem):
    """The problem a(u, v) = L(v), in place of DOLFINx's class. All methods are collective.

    α (du, dv) + β (u, v), and a system of such fields, gets a matrix-free Krylov method with
    `preconditioner`. Other forms, and small systems, get fast assembly and MUMPS.

    Args:
        a: The bilinear UFL form, or nested lists of blocks.
        L: The linear UFL form, or a list of blocks.
        bcs: The Dirichlet and periodic conditions.
        petsc_options: Options for the KSP, which win over the options database and the defaults.
            A `pc_type` gets the assembled matrix. Those that start with `coarse_` go to the coarse
            solver.
        petsc_options_prefix: The prefix of the KSP. By default each problem has its own.
        u: The Function to solve into, or a list for blocks. By default new ones.
        P: A form to build the preconditioner from, which by default is its factorisation.
        kind: The type of the matrices and vectors, such as "nest", as in DOLFINx.
        form_compiler_options, jit_options, entity_maps: As for `dolfinx.fem.form`.

    Attributes:
        bcs: The conditions. Each `solve` reads them again.
        solver: The KSP. What is set on it counts.
        u: The solution.
        b: The right-hand side of the last solve, with the boundary values in it.
        x: The solution as a vector, which shares no memory with `u`.
    """

    def __init__(
        self,
        a: Blocks,
        L: Blocks,
        bcs: Iterable[Condition] | None = None,
        *,
        petsc_options: Settings | None = None,
        petsc_options_prefix: str | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: Blocks = None,
        kind: Kind = None,
        form_compiler_options: Settings | None = None,
        jit_options: Settings | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        options = Options(petsc_options_prefix, petsc_options)
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        super().__init__(a, L, P, u, bcs, kind, options, compiler, is_linear=True)
        self.solver, self._x_state = self._krylov.ksp, self.x.stateGet()

    def solve(self) -> Functions:
        """Solve with the present coefficients and boundary values, and return `u`.

        The true residual and Gauss's law are checked. Only what has changed is computed again,
        and in a sweep over the frequency of a wave, earlier solutions give the first guess.

        Raises:
            RuntimeError: If the problem has no solution, if its data is not finite, or if a method
                that the user chose or limited does not converge. `u` is then left as it was.
        """
        system, comm = self._system, self._system.form.comm
        self._update(shows_matrix=True)
        if not system.form.is_finite():
            raise NotFinite("a")
        # The unknown is u less its boundary values, which keeps them out of the residual.
        gaps = self._load.gaps()
        load = self._load.assemble(gaps)
        boundary_values = system.form.trial.owned(gaps)
        for values, where in [(boundary_values, "bcs"), (load, "L or a")]:
            if on_any_rank(comm, not np.isfinite(values).all()):
                raise NotFinite(where)
        is_x_set = on_any_rank(comm, self.x.stateGet() != self._x_state)
        guess = read(self.x) if is_x_set else self._unknowns.read()
        write(self.b, load + boundary_values)
        source = Source(load, self._load, boundary_values)
        solution = self._solve(source, np.where(system.fixed, 0, guess)) + boundary_values
        self._solve.report()
        self._unknowns.write(solution)
        update_ghosts(write(self.x, self._unknowns.read()))
        self._x_state = self.x.stateGet()
        return self.u

    @cached_property
    def a(self) -> Blocks:
        """The bilinear form as DOLFINx compiles it. The first use is collective."""
        return self._system.form.compiled()

    @cached_property
    def L(self) -> Blocks:
        """The linear form as DOLFINx compiles it. The first use is collective."""
        return self._load.compiled()
