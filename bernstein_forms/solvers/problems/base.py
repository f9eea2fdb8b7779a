"""What linear and nonlinear problems share."""

from collections.abc import Iterable
from functools import cached_property

from petsc4py import PETSc

from ...data.boundary import synchronise
from ...fem.compiling import Compiler
from ...fem.ksp import name_splits
from ...fem.lifetime import free_dropped
from ...fem.options import Options
from ...fem.parallel import collectively, on_any_rank
from ...fem.periodic.spaces import Condition
from ...fem.types import Blocks, Functions
from ...kernels.assembly import Kind
from ...kernels.conditions import checked_conditions
from ...kernels.execution.blocks import BlockForm
from ...kernels.load import Load
from ...kernels.vectors import create_vector
from ..checked.solve import CheckedSolve
from ..inverses.choice import Inverse
from ..inverses.history import History
from ..inverses.krylov import Krylov
from ..limits import SHOWN
from ..systems.gauge import with_one_rule
from ..systems.system import FormSystem
from ..systems.unknowns import Unknowns


class Problem:
    """A bilinear form and a linear one, with unknowns, conditions and a linear solver."""

    def __init__(
        self,
        a: Blocks,
        L: Blocks,
        P: Blocks,
        u: Functions,
        bcs: Iterable[Condition] | None,
        kind: Kind,
        options: Options,
        compiler: Compiler,
        demand: str = "",
        is_linear: bool = False,
    ) -> None:
        # A list stays the user's own, so that what is appended to it later counts.
        self.bcs = bcs if isinstance(bcs, list) else checked_conditions(bcs)
        form = BlockForm(a, compiler, Unknowns.spaces_of(u), checked_conditions(self.bcs))
        if (gauged := with_one_rule(form)) is not None:
            form = BlockForm(gauged, compiler, form.trial.spaces)
        self._unknowns, self._load = Unknowns(u, form), Load(L, form)
        self.u, self._comm = self._unknowns.given, form.comm
        self._system = FormSystem(form, kind, f"{options.prefix}A_")
        self._other = None
        if P is not None:
            other = BlockForm(P, compiler, form.trial.spaces, self.bcs)
            if on_any_rank(form.comm, other.trial.slices != form.trial.slices):
                raise ValueError("P must have the spaces of a.")
            self._other = FormSystem(other, kind, f"{options.prefix}P_mat_")
        self.b, self.x = (create_vector(form, kind, f"{options.prefix}{name}_") for name in "bx")
        self._has_solved = self._shows_matrix = False
        self._update()
        self._system.constraints.warn_if_void()
        self._krylov = Krylov(form.comm, options)
        self._inverse = Inverse(self._system, self._krylov, self._other)
        self._inverse.demand, self._solve = demand, CheckedSolve(self._inverse)
        if is_linear:  # Newton's own test of convergence does not see a hidden mass term.
            self._inverse.history, self._inverse.sight = History(form.comm, form.trial.size), SHOWN
        with options.in_force():
            self._inverse.choose()
        pc, matrix = self._krylov.ksp.getPC(), self._system.existing_matrix
        name_splits(pc, matrix, self._unknowns.functions)

    @property
    def method(self) -> str:
        """One of "iterative", "direct", and "user" for a preconditioner that the user chose."""
        return self._inverse.choice.method

    @property
    def reason(self) -> str:
        """Why. A change of coefficients can change the method at the next `solve`."""
        return self._inverse.choice.reason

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
    def preconditioner(self) -> Blocks:
        """P as DOLFINx compiles it. The first use is collective."""
        return self._other and self._other.form.compiled()

    def _update(self, shows_matrix: bool = False) -> None:
        """Take the present coefficients and conditions. For a solve, keep A up to date too, once
        the user has asked for it."""
        with collectively(self._comm):
            bcs = checked_conditions(self.bcs)
        free_dropped(self._comm)
        synchronise(bcs)
        for system in filter(None, [self._system, self._other]):
            system.update(bcs)
        self._unknowns.constraints = self._load.constraints = self._system.constraints
        self._has_solved |= shows_matrix
        if on_any_rank(self._comm, shows_matrix and self._shows_matrix):
            self._system.assembled()
