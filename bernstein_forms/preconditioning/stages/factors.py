"""Matrices that are solved many times, by default with MUMPS."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...fem.lifetime import keep
from ...fem.matrices import as_aij
from ...fem.parallel import OutOfReach, on_any_rank
from ...fem.requirements import require_mumps
from ...fem.types import EPSILON, INDEX, IS_COMPLEX, NOISE, Array
from ...fem.vectors import read, without, write

# MUMPS numbers its settings.
EXTRA_WORKSPACE, FIND_NULL_PIVOTS, NULL_PIVOT = 14, 24, 3
MATCHING, ORDERING, PAIRING, SERIAL_ROOT = 6, 7, 12, 13
COUNTING = {f"mat_mumps_icntl_{SERIAL_ROOT}": 1}
"""The options that `negative_pivots` needs. ScaLAPACK's part of the factors would not count."""
UNSET, MINIMUM_FILL, AUTOMATIC = 0, 2, 7
MAX_MINIMUM_FILL = {1: np.inf, 2: 200_000, 3: 12_000}
"""By dimension, the most unknowns for which nested dissection takes longer than it saves."""
PERIODIC = 0.2
"""The factors of a periodic cell in 3D have much more fill, and with a phase no symmetry. So the
size limits for the ordering, for a coarse solve above degree 1 and for modes shrink to this."""


def direct_share(dim: int, is_periodic: bool) -> float:
    """How far those limits shrink on a mesh of some dimension."""
    return PERIODIC if is_periodic and dim == 3 else 1


class Factors:
    """A KSP of type preonly with its vectors. All methods are collective."""

    def __init__(self, comm: MPI.Comm, prefix: str, is_symmetric: bool = True) -> None:
        self.ksp, self._is_symmetric = PETSc.KSP().create(comm), is_symmetric
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky" if is_symmetric else "lu")
        self.ksp.getPC().setFactorSolverType("mumps")
        self._vectors: list[PETSc.Vec] = []

    def split(self, patches: list[Array]) -> None:
        """Add up the solves on overlapping patches of rows, which keeps the result symmetric."""
        pc = self.ksp.getPC()
        rows = [PETSc.IS().createGeneral(patch.astype(INDEX), MPI.COMM_SELF) for patch in patches]
        pc.setType("asm")
        pc.setASMType(PETSc.PC.ASMType.BASIC)
        pc.setASMOverlap(0)
        pc.setASMLocalSubdomains(len(rows), rows)

    def patch_options(self) -> dict[str, object]:
        """Those that `update` needs after `split`."""
        require_mumps()
        return {
            "sub_pc_type": "cholesky" if self._is_symmetric else "lu",
            "sub_pc_factor_mat_solver_type": "mumps",
            "sub_mat_mumps_icntl_14": 100,
        }

    def update(self, matrix: PETSc.Mat, dim: int = 3, is_periodic: bool = False) -> None:
        """Set up for a matrix on a mesh of some dimension, or for new values of the last one."""
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        self.ksp.setOperators(matrix)
        choose_ordering(self.ksp.getPC(), dim, is_periodic)
        self.ksp.setUp()
        self.ksp.setUpOnBlocks()
        comm, pc = self.ksp.comm.tompi4py(), self.ksp.getPC()
        # A high contrast can delay more pivots than MUMPS has left room for. To ask for that room
        # every time could make the largest problems run out of address space.
        if on_any_rank(comm, pc.getFailedReason() == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
            self.ksp.reset()
            self.ksp.setOperators(matrix)
            prepare_mumps(pc, finds_null_pivots=False)
            self.ksp.setUp()
        if on_any_rank(comm, pc.getFailedReason()):
            raise OutOfReach(f"the solver {self.ksp.getOptionsPrefix()} could not be set up")
        self._vectors = self._vectors or list(matrix.createVecs())

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """The owned part of the solution, in a reused buffer."""
        solution, load = self._vectors
        load.array_w[:] = values
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(load, solution)
        return solution.array_r

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for held in (self.ksp, *self._vectors):
            held.destroy()


class ShiftedFactors(Factors):
    """The factors of R A C + δ, for diagonal R and C that take out the units.

    δ just lifts the kernel of a singular A clear of round-off.

    Attributes:
        shift: What it adds to the diagonal of A.
    """

    def __init__(self, matrix: PETSc.Mat, rows: Array, columns: Array, prefix: str) -> None:
        comm, scaled = matrix.comm.tompi4py(), as_aij(matrix)
        is_scaled_alike = not on_any_rank(comm, not np.allclose(rows, columns, NOISE, 0))
        super().__init__(comm, prefix, is_scaled_alike and all(matrix.isSymmetricKnown()))
        self._matrix = matrix
        self._scales = (rows, columns)
        self.shift = NOISE / (rows * columns)
        scaled.diagonalScale(*map(write, scaled.createVecs()[::-1], self._scales))
        scaled.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        scaled.shift(NOISE)
        scaled.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_symmetric)
        keep(self.ksp).setOperators(scaled)
        prepare_mumps(self.ksp.getPC(), finds_null_pivots=False)
        self.update(scaled)
        scaled.destroy()

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """The solution for the shifted A, less its part in a null space that is set on A."""
        before, after = self._scales[:: -1 if transpose else 1]
        x = after * super().solve(before * values, transpose)
        return x if transpose else without(self._matrix.getNullSpace(), self._matrix, x)


def unit_factors(matrix: PETSc.Mat, prefix: str) -> ShiftedFactors:
    """Those of a semidefinite matrix, with its diagonal scaled to one. Collective."""
    sizes = np.abs(read(matrix.getDiagonal()))
    scales = np.where(sizes > 0, sizes, 1) ** -0.5
    return ShiftedFactors(matrix, scales, scales, prefix)


def prepare_mumps(pc: PETSc.PC, finds_null_pivots: bool = True) -> None:
    """Give a factorisation by MUMPS our defaults, where the user has set nothing.

    MUMPS reads the options database when it factors, and so after these.
    """
    if not _is_mumps(pc):
        return
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    if factor.getAttr(__name__):
        return
    factor.setAttr(__name__, True)
    # Saddle points make MUMPS pivot more than its default workspace allows.
    if factor.getMumpsIcntl(EXTRA_WORKSPACE) == 0:
        factor.setMumpsIcntl(EXTRA_WORKSPACE, 100 if finds_null_pivots else 400)
    # They also make it pair their rows by a matching, which can take a hundred times as long as the
    # factors if many entries are equal, as on a structured mesh.
    if factor.getMumpsIcntl(MATCHING) in (UNSET, AUTOMATIC) and not factor.getMumpsIcntl(PAIRING):
        factor.setMumpsIcntl(MATCHING, 0)
        factor.setMumpsIcntl(PAIRING, 1)
    if finds_null_pivots and not factor.getMumpsIcntl(FIND_NULL_PIVOTS):
        factor.setMumpsIcntl(FIND_NULL_PIVOTS, 1)
        factor.setMumpsCntl(NULL_PIVOT, EPSILON)


def choose_ordering(pc: PETSc.PC, dim: int, is_periodic: bool) -> None:
    """Give MUMPS the quicker ordering for a small matrix on a mesh, unless the user has set one."""
    limit = direct_share(dim, is_periodic) * MAX_MINIMUM_FILL[dim]
    if _is_mumps(pc) and pc.getOperators()[1].size[0] <= limit:
        pc.setFactorSetUpSolverType()
        factor = pc.getFactorMatrix()
        if factor.getMumpsIcntl(ORDERING) in (UNSET, AUTOMATIC):
            factor.setMumpsIcntl(ORDERING, MINIMUM_FILL)


def negative_pivots(pc: PETSc.PC) -> int | None:
    """How many an LDLᵀ by MUMPS has met, which it counts for real scalars. None for others."""
    if IS_COMPLEX or pc.getType() != "cholesky" or not _is_mumps(pc):
        return None
    factor = pc.getFactorMatrix()
    negative, null, _ = factor.getInertia() if factor.getMumpsIcntl(SERIAL_ROOT) else (0, 1, 0)
    return None if null else int(negative)


def _is_mumps(pc: PETSc.PC) -> bool:
    """Whether it is to factorise with MUMPS. If PETSc has none, that is an error."""
    is_chosen = pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"
    if is_chosen:
        require_mumps()
    return bool(is_chosen)
