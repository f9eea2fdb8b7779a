"""The methods that work on the assembled matrix: the user's preconditioner, and factors."""

from petsc4py import PETSc

import numpy as np

from ...fem.lifetime import keep
from ...fem.matrices import as_aij
from ...fem.parallel import on_any_rank
from ...fem.vectors import EPSILON, NOISE, Array, product, read, without, write
from ..checks.errors import Failure, NotFinite
from ..checks.scales import Scales, equilibrate
from ..problems.system import System
from .krylov import Krylov, Method

# MUMPS numbers its settings.
EXTRA_WORKSPACE, FIND_NULL_PIVOTS, NULL_PIVOT = 14, 24, 3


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
        _prepare_mumps(self.krylov.ksp.getPC(), finds_null_pivots=True)

    def _examine(self, matrix: PETSc.Mat) -> None:
        """Look at a matrix with new values."""
        sums = product(matrix, np.ones(len(self.system.fixed)))
        if on_any_rank(self.system.comm, not np.isfinite(sums).all()):
            raise NotFinite("a")
        self.scales = equilibrate(self.system)


class Direct(Assembled):
    """The factors of the matrix, or those of a shifted one if it is singular.

    Attributes:
        shifted: Those of the shifted matrix, while they are in use.
    """

    KRYLOV = "preonly"
    shifted: "ShiftedFactors | None" = None

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        return self.shifted.solve(b) if self.shifted else super().solve(b, guess, rtol)

    def shift(self) -> None:
        """Use the shifted matrix until the values change."""
        self.shifted = ShiftedFactors(self.system, self.scales, self.krylov.ksp.getPC())

    def destroy(self) -> None:
        if self.shifted:
            self.shifted.ksp.destroy()
        self.shifted = None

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
        if self.system.structure().is_singular:
            self.shift()

    def _is_symmetric(self, matrix: PETSc.Mat) -> bool:
        scales, rng = self.scales, np.random.default_rng(self.system.comm.rank)
        x = scales.columns * rng.normal(size=len(scales.columns)) * ~self.system.fixed
        image = product(matrix, x)
        difference = image - product(matrix, x, transpose=True)
        return scales.of_residual(difference, image)[0] < NOISE


class ShiftedFactors:
    """MUMPS's factors of R A C + δ, where R and C take out the units. All methods are collective.

    δ just lifts the kernel clear of round-off.

    Attributes:
        shift: What that adds to the diagonal of A.
    """

    def __init__(self, system: System, scales: Scales, like: PETSc.PC) -> None:
        self._matrix, self._scales = system.assembled(), scales
        self.shift, scaled = NOISE / (scales.rows * scales.columns), as_aij(self._matrix)
        self._x, self._b = scaled.createVecs()
        scaled.diagonalScale(write(self._b, scales.rows), write(self._x, scales.columns))
        scaled.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        scaled.shift(NOISE)
        self.ksp = PETSc.KSP().create(system.comm)
        self.ksp.setOptionsPrefix(like.getOptionsPrefix())
        self.ksp.setOperators(scaled)
        self.ksp.setType("preonly")
        is_symmetric = system.field_count == 1 and self._matrix.isSymmetricKnown() == (True, True)
        self.ksp.getPC().setType("cholesky" if is_symmetric else "lu")
        self.ksp.getPC().setFactorSolverType("mumps")
        scaled.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
        _prepare_mumps(keep(self.ksp).getPC(), finds_null_pivots=False)
        scaled.destroy()

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """The solution for the shifted matrix, or for its transpose."""
        before, after = (self._scales.rows, self._scales.columns)[:: -1 if transpose else 1]
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(
            write(self._b, before * b), self._x
        )
        if self.ksp.getConvergedReason() < 0:
            code = self.ksp.getPC().getFactorMatrix().getMumpsInfog(1)
            raise Failure(f"MUMPS failed with INFOG(1) = {code}")
        x = after * read(self._x)
        return x if transpose else without(self._matrix.getNullSpace(), self._matrix, x)


def _prepare_mumps(pc: PETSc.PC, finds_null_pivots: bool) -> None:
    """Give a factorisation by MUMPS our defaults, where the user has set nothing.

    MUMPS reads the options database when it factors, and so after these.
    """
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    if factor.getAttr(__name__):
        return
    factor.setAttr(__name__, True)
    # Saddle points make MUMPS pivot more than its default workspace allows.
    if factor.getMumpsIcntl(EXTRA_WORKSPACE) == 0:
        factor.setMumpsIcntl(EXTRA_WORKSPACE, 100 if finds_null_pivots else 400)
    if finds_null_pivots and not factor.getMumpsIcntl(FIND_NULL_PIVOTS):
        factor.setMumpsIcntl(FIND_NULL_PIVOTS, 1)
        factor.setMumpsCntl(NULL_PIVOT, EPSILON)
