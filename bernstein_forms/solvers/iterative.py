"""The matrix-free method."""

from typing import Any

from petsc4py import PETSc

import numpy as np

from ..fem.parallel import warn
from ..fem.vectors import Array
from .checking import MAX_REMAINDER, Equation, Failure, NoSolution
from .krylov import Krylov
from .methods import Method
from .projection import Projection
from .selection import Plan
from .system import Constrained

MAX_ITERATIONS = 1000
"""A method that we chose has broken down if it needs more."""
MAX_DEFECT = 0.2
"""In H(curl), so much of a source is put down to meshing: a current that follows a round coil
crosses the flat faces of its mesh."""


class Iterative(Method):
    """A Krylov method with our preconditioner."""

    def __init__(self, system: Constrained, krylov: Krylov, plan: Plan) -> None:
        super().__init__(system, krylov)
        self._version = -1
        self._preconditioner = plan.preconditioner(krylov.options.prefix, plan.coarse_degree)
        self._operator = plan.operator(system.form, system.bcs)
        self._matrix = self._operator.as_matrix()
        krylov.configure(plan.krylov, "python", self._preconditioner)
        krylov.set_operators(self._matrix)

    @property
    def is_singular(self) -> bool:
        """Whether the matrix may be singular, as far as round-off can tell."""
        return self._preconditioner.floor is not None

    @property
    def is_magnetic(self) -> bool:
        """Whether it is a singular one in H(curl), whose sources are currents."""
        return self.is_singular and self._system.coefficients().fields[0].definition.proxy == "curl"

    def matrices(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        system = self._system
        if self._version != system.version:
            self._operator.refresh(system.bcs)
            self._scales = self._preconditioner.update(system.coefficients(), system.bcs)
            self._version, self._signs = system.version, self._operator.signs
        self._krylov.stop_on_stagnation(self.is_singular)
        if system.existing_matrix is not None:
            copy_null_spaces(system.existing_matrix, self._matrix)
        return self._matrix, self._matrix

    def defect(self, b: Array, x: Array) -> Array:
        """The part of a residual at x that is outside the range, as exactly as round-off allows."""
        self._set_up()
        equation = Equation(self._times, b, self._scales)
        whole = np.abs(b) + np.abs(self._times(np.where(self._system.fixed, 0, x)))
        first = self._run(b, rtol=1e-13)
        if equation._replace(b=whole).size(b - self._times(first)) < 1e-12:
            return np.zeros_like(b)
        return self._project(equation, first, 1e-13, whole)[1]

    def destroy(self) -> None:
        self._preconditioner.destroy()
        self._krylov.stop_on_stagnation(False)
        if self._system.existing_matrix is not None:
            copy_null_spaces(self._matrix, self._system.existing_matrix)
        self._matrix.destroy()

    def _set_up(self) -> None:
        self._krylov.set_operators(*self.matrices())

    def _run(self, b: Array, guess: Array | None = None, **tolerances: Any) -> Array:
        if not self._krylov.wishes().is_demanding:
            tolerances["max_it"] = MAX_ITERATIONS
        return super()._run(b, guess, **tolerances)

    def _make_solvable(self, equation: Equation, x: Array, goal: float) -> tuple[Equation, Array]:
        has_stalled = self._krylov.ksp.reason == PETSc.KSP.ConvergedReason.CONVERGED_STEP_LENGTH
        if not self.is_singular or not has_stalled:
            return equation, x
        if self._krylov.ksp.getType() != "cg":
            x = np.zeros_like(x)  # GMRES has filled the kernel in trying to get further.
        elif equation.size(equation.b - self._times(x)) <= goal / 100:
            return equation, x
        data = equation.b
        if self.is_magnetic and equation.source:  # Boundary values would hide a wrong current.
            data = np.abs(equation.source()) + 1e-4 * np.abs(data)
        x, defect = self._project(equation, x, goal, data)
        return equation._replace(b=equation.b - defect), x

    def _project(
        self, equation: Equation, x: Array, goal: float, data: Array
    ) -> tuple[Array, Array]:
        """Solve for the data less its defect, if that is small against `data`."""
        floor, measure = self._preconditioner.floor, equation._replace(b=data)
        assert floor is not None

        def check(defect: Array, margin: float = 1) -> None:
            if (size := measure.size(defect)) > max(
                MAX_DEFECT * self.is_magnetic, MAX_REMAINDER * margin
            ):
                # A mass term that is only tiny leaves a solution, which factors may find.
                kind = NoSolution if self._preconditioner.lacks_mass else Failure
                raise kind(f"{100 * size:.2g}% of the source is outside the range of the matrix")

        projection = Projection(self._krylov.ksp, self._correct, floor)
        x, defect = projection.solve(
            equation, x, goal, lambda estimate: check(estimate, margin=1e3)
        )
        check(defect)
        if self.is_magnetic and equation.size(defect) > 1e-9:
            warn(
                "The source is not free of divergence: a relative "
                f"{measure.size(defect):.1e} of it was removed. "
                "That is usual for errors of quadrature or meshing."
            )
        return x, defect


def copy_null_spaces(source: PETSc.Mat, target: PETSc.Mat) -> None:
    """Give one matrix the null spaces that are set on another."""
    if null_space := source.getNullSpace():
        target.setNullSpace(null_space)
    if null_space := source.getTransposeNullSpace():
        target.setTransposeNullSpace(null_space)
