"""From a form to its solution."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from ..fem.compiling import compile_form
from ..fem.dofs import constrained, num_owned
from ..fem.parallel import OutOfReach, on_any_rank
from ..kernels.assembly import Assembler, checked_conditions
from ..kernels.jit import SCALAR
from ..kernels.matrix_free import Operator
from ..kernels.terms import SplitForm
from .saddle import Symmetrised
from .selection import Plan, choose

# Saddle points make MUMPS pivot more than its default workspace allows.
DEFAULT_OPTIONS = {"mat_mumps_icntl_14": 100}
FACTORISATIONS = ("lu", "cholesky")
MAX_DIRECT_RESIDUAL = 1e-5

_numbers = count()


class LinearProblem:
    """The problem a(u, v) = L(v), solved with the fast operators. All methods are collective.

    α (du, dv) + β (u, v) gets CG, and mixed Poisson gets MINRES, matrix-free and with
    `preconditioner`. Other forms get fast assembly and MUMPS.

    Args:
        a: The bilinear UFL form.
        L: The linear UFL form.
        bcs: The Dirichlet conditions.
        petsc_options: Options for the KSP, which win over the defaults. A `pc_type` gets the
            assembled matrix. Options that start with `coarse_` go to the coarse solver.
        petsc_options_prefix: The prefix of the KSP. By default each problem has its own.
        u: The Function to solve into. By default a new one.

    Attributes:
        solver: The KSP.
        u: The solution.
        method: "iterative", "direct", or "user" for a preconditioner chosen by the options.
        reason: Why. A change of coefficients can change the method at the next `solve`.
    """

    def __init__(
        self,
        a: ufl.Form,
        L: ufl.Form,
        bcs: Iterable[fem.DirichletBC] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        petsc_options_prefix: str | None = None,
        u: fem.Function | None = None,
    ) -> None:
        self._bcs, self._form = checked_conditions(bcs), SplitForm(a)
        self.u = fem.Function(self._form.trial.space) if u is None else u
        _check_problem(self._form, L, self._bcs, self.u)
        self._L = compile_form(L, SCALAR)
        self._b, self._x = (dolfinx.fem.petsc.create_vector(self.u.function_space) for _ in "bx")
        self._options = DEFAULT_OPTIONS | {
            k.lstrip("-"): v for k, v in (petsc_options or {}).items()
        }
        self._prefix = petsc_options_prefix or f"bernstein_{next(_numbers)}_"
        self.solver = PETSc.KSP().create(self._form.mesh.comm)
        self.solver.setOptionsPrefix(self._prefix)
        self.solver.setTolerances(rtol=1e-10)
        self.method, self.reason = "", ""
        self._plan: Plan | None = None
        self._assembler: Assembler | None = None
        self._matrix: PETSc.Mat | None = None
        self._operator: Operator | None = None
        self._is_ready = False
        self._form.update()
        with self._options_in_force():
            self._choose()

    def solve(self) -> fem.Function:
        """Solve with the present coefficients and boundary values, and return `u`.

        The preconditioner or the factors are kept for as long as `a` does not change.

        Raises:
            RuntimeError: If the solver does not converge. `u` is then left as it was.
        """
        form = self._form
        with self._options_in_force():
            if on_any_rank(form.mesh.comm, form.update()) or form.rest is not None:
                self._is_ready = False
                self._choose()
            if not self._is_ready:
                self._set_up()
            boundary_values = self._assemble_right_hand_side()
            # The unknown is u less its boundary values, which keeps them out of the residual.
            owned = self.u.x.array[: len(boundary_values)]
            self._x.array[:] = np.where(self._fixed, 0, owned)
            self.solver.solve(self._b, self._x)
        self._check_solution()
        owned[:] = self._x.array_r + boundary_values
        self.u.x.scatter_forward()
        return self.u

    def __del__(self) -> None:
        # On several ranks petsc4py only queues dropped objects, so their memory would pile up.
        for name in ("solver", "_operator", "_matrix", "_b", "_x"):
            if (held := getattr(self, name, None)) is not None:
                held.destroy()

    def _choose(self) -> None:
        options = PETSc.Options(self._prefix)
        pc_type = options.getString("pc_type", "python")
        if pc_type != "python" or "pc_python_type" in options:
            method = "direct" if pc_type in FACTORISATIONS else "user"
            return self._use(method, "the options set pc_type")
        if options.getString("ksp_type", "") == "preonly":
            return self._use("direct", "the options set ksp_type to preonly")
        try:
            plan = choose(self._form, self._bcs)
        except OutOfReach as reason:
            return self._use("direct", str(reason))
        return self._use("iterative", plan.reason, plan)

    def _use(self, method: str, reason: str, plan: Plan | None = None) -> None:
        """Set the defaults and then the options. If the method stays, so does the user's KSP."""
        is_new = (method, plan) != (self.method, self._plan)
        self.method, self.reason, self._plan = method, reason, plan
        if not is_new:
            return
        solver, pc, options = self.solver, self.solver.getPC(), PETSc.Options(self._prefix)
        krylov = plan.krylov if plan else "preonly" if method == "direct" else "gmres"
        solver.setType(options.getString("ksp_type", krylov))
        # CG's natural norm is that of the error's energy, whatever the basis.
        norms = PETSc.KSP.NormType
        solver.setNormType(norms.NATURAL if solver.type == "cg" else norms.DEFAULT)
        if plan:
            pc.setType("python")
        elif method == "direct":
            pc.setType("cholesky" if options.getString("pc_type", "") == "cholesky" else "lu")
            pc.setFactorSolverType("mumps")
        solver.setFromOptions()

    def _set_up(self) -> None:
        form, pc = self._form, self.solver.getPC()
        self._fixed = constrained(form.trial.space, self._bcs)[: num_owned(form.trial.space)]
        if self._operator is not None:
            self._operator.destroy()
        self._operator = None
        if self._plan and pc.getType() == "python":
            pc.setPythonContext(None)  # Free the old one first.
            try:
                pc.setPythonContext(self._plan.preconditioner(form, self._bcs, self._prefix))
                self._operator = self._plan.operator(form, self._bcs)
                self.solver.setOperators(self._operator.as_matrix())
            except OutOfReach as reason:
                self._use("direct", str(reason))
        if self._operator is None:
            self._assembler = self._assembler or Assembler(form)
            self._matrix = self._assembler.assemble(self._bcs, self._matrix)
            self.solver.setOperators(self._matrix)
        self._is_ready = True

    def _assemble_right_hand_side(self) -> Any:
        """Make L(v) - a(g, v) for the free DOFs, and return the boundary values g."""
        with self._b.localForm() as local:
            local.set(0)
        dolfinx.fem.petsc.assemble_vector(self._b, self._L)
        self._b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        g = np.zeros(len(self._fixed), SCALAR)
        for bc in self._bcs:
            bc.set(g)
        if isinstance(self._operator, Symmetrised):
            self._b.array[:] *= self._operator.signs
        if on_any_rank(self._form.mesh.comm, g.any()):
            self._operator = self._operator or Operator(self._form, self._bcs)
            self._b.array[:] -= self._operator.apply(g, lift=True)
        self._b.array[self._fixed] = 0
        return g

    def _check_solution(self) -> None:
        solver = self.solver
        if (code := solver.getConvergedReason()) < 0:
            name = next(k for k, v in vars(PETSc.KSP.ConvergedReason).items() if v == code)
            raise RuntimeError(
                f"The {self.method} solve failed with {name} after {solver.its} iterations. "
                f"The method was chosen because {self.reason}."
            )
        if self.method == "direct" and solver.getType() == "preonly":
            product = solver.getOperators()[0] @ self._x
            product.axpy(-1, self._b)
            residual = product.norm()
            product.destroy()
            if not residual <= MAX_DIRECT_RESIDUAL * self._b.norm():
                raise RuntimeError(
                    f"The direct solve left a residual of {residual:.1e} for data of size "
                    f"{self._b.norm():.1e}: the problem is singular, or its data is not finite."
                )

    @contextmanager
    def _options_in_force(self) -> Iterator[None]:
        """PETSc reads some options only when it factors, so they are set around each solve."""
        database = PETSc.Options(self._prefix)
        earlier = {key: database.getString(key) for key in self._options if key in database}
        for key, value in self._options.items():
            database[key] = value
        try:
            yield
        finally:
            for key in self._options:
                del database[key]
            for key, value in earlier.items():
                database[key] = value


def _check_problem(
    form: SplitForm, L: ufl.Form, bcs: list[fem.DirichletBC], u: fem.Function
) -> None:
    space = form.test.space._cpp_object
    if not form.is_square:
        raise ValueError("The test and trial functions of a must come from the same space.")
    arguments = L.arguments() if isinstance(L, ufl.Form) else []
    if len(arguments) != 1 or arguments[0].ufl_function_space()._cpp_object is not space:
        raise ValueError(
            "L must be a linear UFL form with the test space of a. For zero, use a Constant of 0."
        )
    if not isinstance(u, fem.Function) or u.function_space._cpp_object is not space:
        raise ValueError("u must be a Function in the trial space of a.")
    if not all(space.contains(bc.function_space) for bc in bcs):
        raise ValueError("A Dirichlet condition belongs to another space than that of a.")
