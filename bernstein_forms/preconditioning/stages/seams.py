"""Smoothed aggregation for a matrix that periodic conditions have tied along some seams.

PETSc's GAMG takes constants for the smooth fields, and transposes without a conjugate. Neither
holds across a seam with a phase or a turn. So it only forms the aggregates, of which none crosses
a seam. They are then smoothed with the tied matrix, which joins the two sides.
"""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ...fem.matrices import add_matrix, adjoint, galerkin, scaled, with_diagonal
from ...fem.options import default_options
from ...fem.vectors import extreme_eigenvalues, product, random_vector, read
from .factors import Factors

SHIFT = 1e-10
"""A Galerkin matrix may be singular, so this much of its diagonal is added."""
SORType = PETSc.Mat.SORType


class Aggregates:
    """Groups of nearby vertices on one side of all seams. All methods are collective."""

    def __init__(self, graph: PETSc.Mat, motions: PETSc.NullSpace | None, is_shared: bool) -> None:
        """Take the neighbours in the untied mesh, and any smooth fields beside the constants.

        With `is_shared`, those of the first matrix serve all later ones.
        """
        self._graph, self._motions, self._is_shared = graph, motions, is_shared
        self._maps: list[PETSc.Mat] | None = None

    def of(self, matrix: PETSc.Mat, prefix: str) -> list[PETSc.Mat]:
        """GAMG's maps from each level to the next finer one, unsmoothed, with the finest first."""
        if self._maps is None or not self._is_shared:
            pc = PETSc.PC().create(matrix.comm)
            pc.setOptionsPrefix(prefix)
            pc.setType("gamg")
            pc.setOperators(cut := self._cut(matrix))
            with default_options(prefix, {"pc_gamg_agg_nsmooths": 0, "mg_coarse_pc_type": "none"}):
                pc.setFromOptions()
                pc.setUp()
            self._maps = [pc.getMGInterpolation(i) for i in range(pc.getMGLevels() - 1, 0, -1)]
            pc.destroy()
            cut.destroy()
        return self._maps

    def _cut(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The matrix without its entries across the seams."""
        (starts, columns, values) = matrix.getValuesCSR()
        size = matrix.getBlockSize()
        graph_starts, neighbours, _ = self._graph.getValuesCSR()
        rows, own = (np.arange(len(s) - 1).repeat(np.diff(s)) for s in (starts, graph_starts))
        width = self._graph.getSize()[1]
        pairs = rows // size * width + columns // size
        known = own * width + neighbours
        is_kept = known[np.searchsorted(known, pairs) % max(len(known), 1)] == pairs
        starts[1:] = np.cumsum(np.bincount(rows[is_kept], minlength=len(starts) - 1))
        csr = starts, columns[is_kept], values[is_kept]
        cut = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
        cut.setBlockSize(size)
        if self._motions:
            cut.setNearNullSpace(self._motions)
        return cut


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

    def __init__(self, aggregates: Aggregates) -> None:
        self._aggregates, self._levels = aggregates, list[Level]()
        self._coarsest: Factors | None = None

    def setUp(self, pc: PETSc.PC) -> None:
        self.destroy(pc)
        matrix, prefix = pc.getOperators()[1], pc.getOptionsPrefix()
        for tentative in self._aggregates.of(matrix, prefix):
            into = _smoothed(matrix, tentative)
            solution, residual = into.createVecs()
            level = Level(matrix, adjoint(into), into, residual, solution.copy(), solution)
            self._levels.append(level)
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
        matrix.SOR(b, x, sortype=SORType.LOCAL_SYMMETRIC_SWEEP | SORType.ZERO_INITIAL_GUESS)
        matrix.mult(x, residual)
        residual.aypx(-1, b)
        restriction.mult(residual, load)
        self._cycle(levels[1:], load, solution)
        prolongation.multAdd(solution, x, x)
        matrix.SOR(b, x, sortype=SORType.LOCAL_SYMMETRIC_SWEEP)


def made_definite(matrix: PETSc.Mat) -> PETSc.Mat:
    """A semidefinite matrix plus a little. Unknowns without entries get a one on the diagonal."""
    diagonal = read(matrix.getDiagonal())
    return with_diagonal(matrix, np.where(diagonal == 0, 1, SHIFT * diagonal))


def _smoothed(matrix: PETSc.Mat, tentative: PETSc.Mat) -> PETSc.Mat:
    """A map after one step of Jacobi's method, damped as Vaněk, Mandel and Brezina do."""
    comm = matrix.comm.tompi4py()
    diagonal = np.abs(read(matrix.getDiagonal()))
    load = random_vector(len(diagonal), comm.rank) * diagonal**0.5
    actions = (lambda x: product(matrix, x)), (lambda r: r / diagonal)
    _, largest = extreme_eigenvalues(comm, load, *actions, 10)
    smoothed = scaled(matrix.matMult(tentative), rows=-4 / (3 * largest * diagonal))
    add_matrix(smoothed, tentative, needs_places=False)
    return smoothed
