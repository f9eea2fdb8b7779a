"""MUMPS's settings, and a direct solve for matrices that are badly scaled or singular."""

from petsc4py import PETSc

from ..fem.vectors import Array, read, without, write
from .checking import Equation, Failure, NoSolution, refine
from .krylov import RTOL
from .scales import as_aij

# MUMPS numbers its settings.
SEQUENTIAL_ROOT, EXTRA_WORKSPACE, FIND_NULL_PIVOTS, NULL_PIVOT = 13, 14, 24, 3

MUMPS_OPTIONS = {"mat_mumps_icntl_14": 100, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-13}
"""The defaults of `prepare_mumps`, for a factorisation that someone else sets up."""
NULL_PIVOTS = (1e-17, 1e-10)
"""Relative sizes under which a pivot counts as zero. With the first, a contrast of any size is
kept. With the second, the round-off that a singular matrix leaves in its pivots is dropped."""


def prepare_mumps(pc: PETSc.PC) -> None:
    """Give a factorisation by MUMPS our defaults, where the user has set nothing.

    MUMPS reads the options database when it factors, and so after these.
    """
    if pc.getFactorSolverType() != "mumps":
        return
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    if factor.getAttr(__name__):
        return
    factor.setAttr(__name__, True)
    # Saddle points make MUMPS pivot more than its default workspace allows.
    if factor.getMumpsIcntl(EXTRA_WORKSPACE) == 0:
        factor.setMumpsIcntl(EXTRA_WORKSPACE, 100)
    if not factor.getMumpsIcntl(FIND_NULL_PIVOTS):
        factor.setMumpsIcntl(FIND_NULL_PIVOTS, 1)
        factor.setMumpsCntl(NULL_PIVOT, 1e-13)


def solve_carefully(matrix: PETSc.Mat, equation: Equation, prefix: str) -> Array:
    """A solution by MUMPS from a copy of the matrix without units, or Failure. Collective."""
    scaled, scales = as_aij(matrix), equation.scales
    columns, rows = scaled.createVecs()
    scaled.diagonalScale(write(rows, scales.rows), write(columns, scales.columns))
    ksp = PETSc.KSP()

    def inverse(b: Array, _: float = 0) -> Array:
        ksp.solve(write(rows, scales.rows * b), columns)
        if ksp.getConvergedReason() < 0:
            code = ksp.getPC().getFactorMatrix().getMumpsInfog(1)
            raise Failure(f"MUMPS failed with INFOG(1) = {code}")
        return without(matrix.getNullSpace(), matrix, scales.columns * read(columns))

    try:
        for threshold in NULL_PIVOTS:
            ksp.destroy()
            ksp = _factorisation(scaled, threshold, prefix)
            is_last = threshold == NULL_PIVOTS[-1]
            x = inverse(equation.b)
            try:
                return refine(equation, x, inverse, RTOL, allow_remainder=is_last)
            except Failure as failure:
                cause = str(failure)
        raise NoSolution(f"the direct solve gave up, as {cause}")
    finally:
        for held in (ksp, scaled, rows, columns):
            held.destroy()


def _factorisation(matrix: PETSc.Mat, threshold: float, prefix: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    pc = ksp.getPC()
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    factor = pc.getFactorMatrix()
    # ScaLAPACK, which would factor the root, finds no null pivots.
    for setting, value in {SEQUENTIAL_ROOT: 1, EXTRA_WORKSPACE: 400, FIND_NULL_PIVOTS: 1}.items():
        factor.setMumpsIcntl(setting, value)
    factor.setMumpsCntl(NULL_PIVOT, threshold)
    return ksp
