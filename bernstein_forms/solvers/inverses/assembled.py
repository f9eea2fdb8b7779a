"""The methods that work on the assembled matrix: the user's preconditioner, and factors."""

from petsc4py import PETSc

import numpy as np

from ...fem.parallel import OutOfReach, on_any_rank
from ...fem.types import NOISE, Array
from ...fem.vectors import product, random_vector
from ...preconditioning.stages.factors import ShiftedFactors, choose_ordering, prepare_mumps
from ..errors import Failure, NotFinite
from ..systems.scales import equilibrate
from ..systems.system import FormSystem, System
from .krylov import Krylov, Method


class Assembled(Method):
    """The user's preconditioner, for the assembled matrix of the system or of another form."""

    KRYLOV = "gmres"

    def __init__(self, system: System, krylov: Krylov, other: System | None) -> None:
        super().__init__(system, krylov)
        self._other, self._state = other, -1
        krylov.set_operators(system.matrix(), other and other.matrix())
        krylov.configure(self.KRYLOV, "lu")

    def set_up(self) -> None:
        matrix = self.system.assembled()
        self.krylov.set_operators(matrix, (self._other or self.system).assembled())
        if on_any_rank(self.system.comm, self._state != matrix.stateGet()):
            self._examine(matrix)
            self._state = matrix.stateGet()
        prepare_mumps(self.krylov.ksp.getPC())
        # The ordering for small matrices takes multipliers first, whose pivots then have to wait.
        if isinstance(self.system, FormSystem) and self.system.field_count == 1:
            dim = self.system.form.trial.spaces[0].mesh.topology.dim
            choose_ordering(self.krylov.ksp.getPC(), dim, self.system.constraints.is_periodic)

    def _examine(self, matrix: PETSc.Mat) -> None:
        """Look at a matrix with new values."""
        sums = product(matrix, np.ones(len(self.system.fixed)))
        if on_any_rank(self.system.comm, not np.isfinite(sums).all()):
            raise NotFinite("a")
        self.scales = equilibrate(self.system)


class Direct(Assembled):
    """The factors of the matrix, or those of a shifted one if it is singular.

    Attributes:
        is_shifted: Whether the shifted one is in use. That holds until the values change.
    """

    KRYLOV = "preonly"
    is_shifted = False
    _shifted: ShiftedFactors | None = None

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        return self.factors().solve(b) if self.is_shifted else super().solve(b, guess, rtol)

    def factors(self) -> ShiftedFactors:
        """Those of the shifted matrix."""
        if self._shifted is None:
            matrix, scales = self.system.assembled(), (self.scales.rows, self.scales.columns)
            try:
                self._shifted = ShiftedFactors(matrix, *scales, self.krylov.options.prefix)
            except OutOfReach as error:
                raise Failure(str(error)) from None
        return self._shifted

    def destroy(self) -> None:
        if self._shifted:
            self._shifted.destroy()
        self._shifted = None

    def _examine(self, matrix: PETSc.Mat) -> None:
        """MUMPS's LDL^T takes half the work, also for indefinite and complex symmetric matrices."""
        self.destroy()
        super()._examine(matrix)
        is_symmetric = matrix.getType() in ("seqaij", "mpiaij") and self._is_symmetric(matrix)
        if is_symmetric or matrix.isSymmetricKnown()[0]:
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        wishes = self.krylov.wishes()
        if not wishes.pc_type and not wishes.ksp_type:
            self.krylov.configure(self.KRYLOV, "cholesky" if is_symmetric else "lu")
        self.is_shifted = self.system.structure().is_singular

    def _is_symmetric(self, matrix: PETSc.Mat) -> bool:
        scales, free = self.scales, ~self.system.fixed
        x = scales.columns * random_vector(len(free), self.system.comm.rank) * free
        image = product(matrix, x)
        difference = image - product(matrix, x, transpose=True)
        return scales.of_residual(difference, image)[0] < NOISE
