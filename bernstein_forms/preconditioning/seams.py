"""Smoothed aggregation for a matrix that periodic conditions have tied along some seams.

PETSc's GAMG takes constants for the smooth fields, and transposes without a conjugate. Neither
holds across a seam with a phase or a turn. So it only forms the aggregates, on the untied matrix,
where none crosses a seam. They are then smoothed with the tied matrix, which joins the two sides.
"""

from collections.abc import Sequence
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..fem.matrices import SAME_PLACES, adjoint, galerkin, scaled, with_diagonal
from ..fem.options import default_options
from ..fem.periodic.equations import Rule
from ..fem.periodic.ties import Ties
from ..fem.vectors import extreme_eigenvalues, product, random_vector, read
from .factors import Factors

SHIFT = 1e-10
"""A Galerkin matrix may be singular, so this much of its diagonal is added."""
Sweep = PETSc.Mat.SORType


class Untied(NamedTuple):
    """What a tied matrix Cᴴ A C was made from. The tied one carries this as an attribute."""

    matrix: PETSc.Mat
    ties: Ties
    rules: Sequence[Rule]

    @staticmethod
    def of(tied: PETSc.Mat) -> "Untied | None":
        """That of a matrix, if it has one."""
        found: Untied | None = tied.getAttr(__name__)
        return found

    def attach(self, tied: PETSc.Mat) -> PETSc.Mat:
        """Let a matrix carry this, and return it."""
        tied.setAttr(__name__, self)
        return tied


class Level(NamedTuple):
    """A matrix, its maps to the next coarser level and back, and work vectors."""

    matrix: PETSc.Mat
    restriction: PETSc.Mat
    prolongation: PETSc.Mat
    residual: PETSc.Vec
    coarse_load: PETSc.Vec
    coarse_solution: PETSc.Vec


class AcrossSeams:
    """The context of a PETSc preconditioner: a V-cycle with SOR. It reads GAMG's options."""

    def __init__(self) -> None:
        self._levels: list[Level] = []
        self._coarsest: Factors | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self.destroy(pc)
        matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix()
        untied = Untied.of(matrix)
        assert untied
        for number, tentative in enumerate(_aggregates(untied.matrix, prefix)):
            if number == 0:
                scaled(tentative, rows=~untied.ties.is_image)
            into = _smoothed(matrix, tentative)
            solution, residual = into.createVecs()
            self._levels.append(
                Level(matrix, adjoint(into), into, residual, solution.copy(), solution)
            )
            matrix = made_definite(galerkin(matrix, into))
        self._coarsest = Factors(pc.comm, f"{prefix}mg_coarse_", is_symmetric=False)
        self._coarsest.update(matrix)

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._cycle(self._levels, b, x)

    def destroy(self, _: PETSc.PC) -> None:
        while self._levels:
            for held in self._levels.pop()[1:]:
                held.destroy()
        if self._coarsest:
            self._coarsest.destroy()
        self._coarsest = None

    def _cycle(self, levels: list[Level], b: PETSc.Vec, x: PETSc.Vec) -> None:
        if not levels:
            assert self._coarsest
            self._coarsest.ksp.solve(b, x)
            return
        matrix, restriction, prolongation, residual, load, solution = levels[0]
        matrix.SOR(b, x, sortype=Sweep.LOCAL_SYMMETRIC_SWEEP | Sweep.ZERO_INITIAL_GUESS)
        matrix.mult(x, residual)
        residual.aypx(-1, b)
        restriction.mult(residual, load)
        self._cycle(levels[1:], load, solution)
        prolongation.multAdd(solution, x, x)
        matrix.SOR(b, x, sortype=Sweep.LOCAL_SYMMETRIC_SWEEP)


def made_definite(matrix: PETSc.Mat) -> PETSc.Mat:
    """A semidefinite matrix plus a little. Unknowns without entries get a one on the diagonal."""
    diagonal = read(matrix.getDiagonal())
    return with_diagonal(matrix, np.where(diagonal == 0, 1, SHIFT * diagonal))


def _aggregates(matrix: PETSc.Mat, prefix: str) -> list[PETSc.Mat]:
    """GAMG's maps from each level to the next finer one, unsmoothed, with the finest first."""
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(prefix)
    pc.setType("gamg")
    pc.setOperators(matrix)
    with default_options(prefix, {"pc_gamg_agg_nsmooths": 0, "mg_coarse_pc_type": "none"}):
        pc.setFromOptions()
        pc.setUp()
    maps = [pc.getMGInterpolation(level).copy() for level in range(pc.getMGLevels() - 1, 0, -1)]
    pc.destroy()
    return maps


def _smoothed(matrix: PETSc.Mat, tentative: PETSc.Mat) -> PETSc.Mat:
    """A map after one step of Jacobi's method, damped as Vaněk, Mandel and Brezina do."""
    comm, diagonal = matrix.comm.tompi4py(), np.abs(read(matrix.getDiagonal()))
    load = random_vector(len(diagonal), comm.rank) * diagonal**0.5
    _, largest = extreme_eigenvalues(
        comm, load, lambda x: product(matrix, x), lambda r: r / diagonal, 10
    )
    smoothed = scaled(matrix.matMult(tentative), rows=-4 / (3 * largest * diagonal))
    smoothed.axpy(1, tentative, SAME_PLACES)
    tentative.destroy()
    return smoothed
