"""The matrix-free method."""

import numpy as np

from ...fem.aliases import Array
from ...fem.matrices import null_spaces, set_null_spaces
from ...fem.options import default_options
from ...preconditioning.plans import Plan
from ...preconditioning.saddle import Symmetrised
from ..systems.scales import Scales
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
        self._preconditioner = plan.preconditioner(krylov.options.prefix, plan.coarse_degree)
        self._signed = Symmetrised(system.form, system.bcs) if plan.changes_sign else None
        self._matrix = (self._signed or system.operator()).as_matrix()
        krylov.configure(plan.krylov, "python", self._preconditioner)
        krylov.set_operators(self._matrix)

    def set_up(self) -> None:
        system = self.system
        if self._version != system.version:
            (self._signed or system.operator()).refresh(system.bcs)
            self._follow()
            weights = self._preconditioner.diagonal(system.coefficients()) ** -0.5
            self.scales = Scales(system, weights, weights, np.ones((system.field_count,) * 2, bool))
            self._version = system.version
        if system.existing_matrix is not None:
            set_null_spaces(self._matrix, null_spaces(system.existing_matrix))
        self.krylov.set_operators(self._matrix)

    def times(self, x: Array) -> Array:
        return self.system.times(x)

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        return super().solve(self._signed.signs * b if self._signed else b, guess, rtol)

    def precondition(self, b: Array) -> Array:
        return self._preconditioner.solve(b)

    def destroy(self) -> None:
        self._preconditioner.destroy()
        if self.system.existing_matrix is not None:
            set_null_spaces(self.system.existing_matrix, null_spaces(self._matrix))

    def _follow(self) -> None:
        """What becomes of the preconditioner when the system has changed."""
        self._renew()

    def _renew(self) -> None:
        if self._preconditioned != self.system.version:
            system, options = self.system, FOR_GMRES if self.krylov.ksp.getType() == "gmres" else {}
            with default_options(self.krylov.options.prefix, options):
                self._preconditioner.update(system.coefficients(), system.bcs, in_range=True)
            self._preconditioned = self.system.version
