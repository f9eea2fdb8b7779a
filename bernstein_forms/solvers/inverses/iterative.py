"""The matrix-free method."""

from petsc4py import PETSc

import numpy as np

from ...fem.ksp import WEIGHTS
from ...fem.matrices import null_spaces, set_null_spaces
from ...fem.options import default_options
from ...fem.types import Array
from ...kernels.matrix_free import Operator
from ...preconditioning.blocks import Preconditioner
from ...preconditioning.inspection.balance import dependences, equation_factors, pivots
from ...preconditioning.inspection.rule import Rule
from ...preconditioning.plans import Plan
from ..systems.scales import Scales, without_zeros
from ..systems.system import FormSystem
from .krylov import Krylov, Method

FOR_GMRES = {"hard_pc_asm_local_type": "multiplicative"}
"""GMRES needs no symmetry, so each patch of a layer may correct what those before it have left.
That halves the iterations."""


class Iterative(Method):
    """A Krylov method with our preconditioner."""

    system: FormSystem

    def __init__(self, system: FormSystem, krylov: Krylov, plan: Plan) -> None:
        super().__init__(system, krylov)
        self._version = self._preconditioned = -1
        self._users_type = krylov.ksp.users_type
        self.shows_errors = plan.is_triangular
        self._preconditioner = Preconditioner(krylov.options.prefix, plan.kinds)
        self._weighted = Weighted(system.form, system.bcs) if system.field_count > 1 else None
        self._matrix = (self._weighted or system.operator()).as_matrix()
        krylov.configure(plan.krylov, "python", self._preconditioner)
        krylov.set_operators(self._matrix)

    def set_up(self) -> None:
        system = self.system
        if self._version != system.version:
            (self._weighted or system.operator()).refresh(system.bcs)
            self._follow()
            self._find_scales(system.rule(self._users_type))
            self._version = system.version
        if system.existing_matrix is not None:
            found = null_spaces(system.existing_matrix)
            if self._weighted:  # The loads come without it, and its rows have no weights.
                found.pop("TransposeNullSpace", None)
            set_null_spaces(self._matrix, found)
        self.krylov.set_operators(self._matrix)

    def times(self, x: Array) -> Array:
        return self.system.times(x)

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        """In a system, GMRES needs a residual without units, and MINRES a Hermitian matrix."""
        if self._weighted:
            weights = np.abs(self._factors)
            if "gmres" in self.krylov.ksp.getType():
                size = self._size(b)
                weights = self.scales.rows * (size / self.scales.behind(b) if size else 1)
            self._preconditioner.weights = weights
            self._weighted.weights = weights * (1 if self.shows_errors else np.sign(self._factors))
            self._matrix.setAttr(WEIGHTS, self._weighted.weights)
        return super().solve(b, guess, rtol)

    def precondition(self, b: Array) -> Array:
        return self._preconditioner.solve(b)

    def destroy(self) -> None:
        self._preconditioner.destroy()
        if self.system.existing_matrix is not None:
            set_null_spaces(self.system.existing_matrix, null_spaces(self._matrix))

    def _find_scales(self, rule: Rule) -> None:
        system, self._factors = self.system, equation_factors(rule)[self.system.fields]
        sizes = without_zeros(system.comm, pivots(rule.couplings)) ** -0.5
        roots = np.abs(self._factors) ** 0.5
        self.scales = Scales(system, sizes * roots, sizes / roots, dependences(rule.couplings))

    def _follow(self) -> None:
        """What becomes of the preconditioner when the system has changed."""
        self._renew()

    def _renew(self) -> None:
        if self._preconditioned != self.system.version:
            system, options = self.system, FOR_GMRES if self.krylov.ksp.getType() == "gmres" else {}
            with default_options(self.krylov.options.prefix, options):
                rule = system.rule(self._users_type)
                self._preconditioner.update(rule, system.operator(), in_range=True)
            self._preconditioned = self.system.version


class Weighted(Operator):
    """An operator whose rows are multiplied by some weights."""

    weights: Array | float = 1

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        super().apply(self.weights * x if transpose else x, y, transpose)
        if not transpose:
            y *= self.weights

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        super().getDiagonal(matrix, diagonal)
        diagonal.array[:] *= self.weights
