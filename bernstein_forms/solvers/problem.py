"""From a form to its solution."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ..fem.compiling import Compiler
from ..fem.options import Options
from ..fem.parallel import collectively, on_any_rank
from ..fem.vectors import read, update_ghosts, write
from ..kernels.assembly import Kind, checked_conditions
from ..kernels.blocks import BlockForm
from .krylov import Krylov
from .lifetime import Owner
from .methods import NotFinite
from .solver import Solver
from .system import Constrained, Load, create_vector
from .unknowns import Unknowns, name_splits


class LinearProblem(Owner):
    """The problem a(u, v) = L(v), in place of DOLFINx's class. All methods are collective.

    α (du, dv) + β (u, v) gets CG, and mixed Poisson gets MINRES, matrix-free and with
    `preconditioner`. Other forms get fast assembly and MUMPS.

    Args:
        a: The bilinear UFL form, or nested lists of blocks.
        L: The linear UFL form, or a list of blocks.
        bcs: The Dirichlet conditions.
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

    _owned = ("solver", "_solver", "_system", "_other", "b", "x")

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Iterable[fem.DirichletBC] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        u: fem.Function | Sequence[fem.Function] | None = None,
        P: Any = None,
        kind: Kind = None,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
        entity_maps: Sequence[EntityMap] | None = None,
    ) -> None:
        # A list stays the user's own, so that what is appended to it later counts.
        self.bcs = bcs if isinstance(bcs, list) else checked_conditions(bcs)
        options = Options(petsc_options_prefix, petsc_options)
        compiler = Compiler(form_compiler_options, jit_options, entity_maps)
        form = BlockForm(a, compiler, Unknowns.spaces_of(u))
        self._unknowns, self._load = Unknowns(u, form), Load(L, form)
        self.u = self._unknowns.given
        self._system = Constrained(form, kind, f"{options.prefix}A_")
        self._other = None if P is None else self._system.sibling(P, f"{options.prefix}P_mat_")
        self.b, self.x = (create_vector(form, kind, f"{options.prefix}{name}_") for name in "bx")
        self._x_state, self._has_solved, self._shows_matrix = self.x.stateGet(), False, False
        self._update()
        krylov = Krylov(form.comm, options)
        self.solver = krylov.ksp
        self._solver = Solver(self._system, self._other, krylov)
        name_splits(self.solver.getPC(), self._system.existing_matrix, self._unknowns)

    def solve(self) -> Any:
        """Solve with the present coefficients and boundary values, and return `u`.

        The result is checked by its true residual. Only what has changed is computed again.

        Raises:
            RuntimeError: If the problem has no solution, if its data is not finite, or if a method
                that the user chose or limited does not converge. `u` is then left as it was.
        """
        system, comm = self._system, self._system.form.comm
        self._update()
        if not system.form.is_finite():
            raise NotFinite("a")
        # The unknown is u less its boundary values, which keeps them out of the residual.
        load, boundary_values = self._load.assemble(system.bcs)
        for values, where in [(boundary_values, "bcs"), (load, "L or a")]:
            if on_any_rank(comm, not np.isfinite(values).all()):
                raise NotFinite(where)
        is_x_set = on_any_rank(comm, self.x.stateGet() != self._x_state)
        guess = read(self.x) if is_x_set else self._unknowns.read()
        write(self.b, load + boundary_values)
        self._has_solved = True
        if on_any_rank(comm, self._shows_matrix):
            system.assembled()
        solution = self._solver.solve(load, np.where(system.fixed, 0, guess))
        solution[system.fixed] = boundary_values[system.fixed]
        self._unknowns.write(solution)
        update_ghosts(write(self.x, solution))
        self._x_state = self.x.stateGet()
        return self.u

    @property
    def method(self) -> str:
        """One of "iterative", "direct", and "user" for a preconditioner that the user chose."""
        return self._solver.choice.method

    @property
    def reason(self) -> str:
        """Why. A change of coefficients can change the method at the next `solve`."""
        return self._solver.choice.reason

    @property
    def A(self) -> PETSc.Mat:
        """The assembled matrix. Null spaces that are set on it count.

        The iterative method needs none. There the first use makes it, and is collective.
        """
        is_new, self._shows_matrix = self._system.existing_matrix is None, True
        return self._system.assembled() if is_new and self._has_solved else self._system.matrix()

    @property
    def P_mat(self) -> PETSc.Mat | None:
        """The matrix of P."""
        return self._other and self._other.matrix()

    @cached_property
    def a(self) -> Any:
        """The bilinear form as DOLFINx compiles it. The first use is collective."""
        return self._system.form.compiled()

    @cached_property
    def L(self) -> Any:
        """The linear form as DOLFINx compiles it. The first use is collective."""
        return self._load.compiled()

    @cached_property
    def preconditioner(self) -> Any:
        """P as DOLFINx compiles it. The first use is collective."""
        return self._other and self._other.form.compiled()

    def _update(self) -> None:
        with collectively(self._system.form.comm):
            bcs = checked_conditions(self.bcs)
        for system in (self._system, self._other):
            if system is not None:
                system.update(bcs)
