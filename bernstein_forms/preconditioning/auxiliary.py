"""Multigrid for the Whitney forms, composed from PETSc's GAMG and SOR.

H1 gets GAMG itself. A vector field is a rough part, which SOR removes, plus the derivative of a
potential, plus the interpolant of a field whose components are in P1 (Hiptmair and Xu, "Nodal
auxiliary space preconditioning in H(curl) and H(div) spaces"). In H(div) on tetrahedra the
potential is in H(curl), and is split again.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np

from ..fem.options import default_options
from .reference import Array
from .subspace import Subspace
from .whitney import Whitney

GAMG = {
    "pc_gamg_threshold": 0.02,
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_coarse_eq_limit": 300,
    "pc_gamg_reuse_interpolation": False,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
    "mg_coarse_sub_pc_factor_zeropivot": 1e-200,
}
NODAL = GAMG | {"pc_gamg_threshold": -1}
"""One component of a vector field sees an anisotropic operator. Dropping its weak couplings would
coarsen so slowly that the coarse matrices fill up."""
SHIFT = 1e-10
"""The auxiliary matrices may be singular, so this much of their diagonal is added."""
Sweep = PETSc.Mat.SORType


def configure_multigrid(ksp: PETSc.KSP, matrix: PETSc.Mat, space: Subspace, fixed: Array) -> None:
    """Give a KSP multigrid for the matrix of the Whitney forms, unless its options set another."""
    if "pc_type" in PETSc.Options(ksp.getOptionsPrefix()):
        return
    cells, pc = space.cells, ksp.getPC()
    whitney, k = Whitney(cells), cells.definition.k
    if k == 0:
        pc.setType("gamg")
        if cells.copies > 1:
            matrix.setNearNullSpace(whitney.rigid_motions(matrix))
        return
    prefix, potential = ksp.getOptionsPrefix(), whitney.closure(k, fixed)
    d, inner = whitney.derivative(k - 1, potential, fixed), None
    if k == 2:
        # The curl does not see gradients, so this potential needs none of its own.
        inner = AuxiliarySpaces([_nodal(whitney, 1, potential, f"{prefix}potential_")])
    potentials = [Auxiliary(d, _solver(matrix, f"{prefix}potential_", inner), GAMG)]
    pc.setType("python")
    pc.setPythonContext(AuxiliarySpaces([potentials, _nodal(whitney, k, fixed, prefix)]))


class Auxiliary(NamedTuple):
    """Another space, its map into ours, and a solver in it."""

    map: PETSc.Mat
    solver: PETSc.KSP
    options: Mapping[str, Any]


class AuxiliarySpaces:
    """The context of a PETSc preconditioner: SOR, then groups of spaces, and back the same way.

    The spaces of a group correct the same residual.
    """

    def __init__(self, groups: list[list[Auxiliary]]) -> None:
        self._groups, self._vectors = groups, dict[int, Any]()

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        self._residual = matrix.createVecLeft()
        for space in (space for group in self._groups for space in group):
            smaller = _galerkin(matrix, space.map)
            space.solver.setOperators(smaller)
            with default_options(space.solver.getOptionsPrefix(), space.options):
                space.solver.setFromOptions()
                space.solver.setUp()
            self._vectors[id(space)] = smaller.createVecs()
            smaller.destroy()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        matrix, residual = self._matrix, self._residual
        matrix.SOR(b, x, sortype=Sweep.LOCAL_FORWARD_SWEEP | Sweep.ZERO_INITIAL_GUESS)
        for group in self._groups + self._groups[-2::-1]:
            matrix.mult(x, residual)
            residual.aypx(-1, b)
            for space in group:
                solution, load = self._vectors[id(space)]
                space.map.multTranspose(residual, load)
                space.solver.solve(load, solution)
                space.map.multAdd(solution, x, x)
        matrix.SOR(b, x, sortype=Sweep.LOCAL_BACKWARD_SWEEP)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for space in (space for group in self._groups for space in group):
            space.solver.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        while self._groups:
            for space in self._groups.pop():
                space.map.destroy()
                space.solver.destroy()


def _nodal(whitney: Whitney, k: int, fixed: Array, prefix: str) -> list[Auxiliary]:
    """A P1 space for each component."""
    maps = whitney.interpolations(k, fixed)
    return [Auxiliary(part, _solver(part, f"{prefix}nodal_"), NODAL) for part in maps]


def _solver(like: PETSc.Mat, prefix: str, context: AuxiliarySpaces | None = None) -> PETSc.KSP:
    ksp = PETSc.KSP().create(like.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setType("preonly")
    ksp.getPC().setType("gamg" if context is None else "python")
    if context is not None:
        ksp.getPC().setPythonContext(context)
    return ksp


def _galerkin(matrix: PETSc.Mat, into: PETSc.Mat) -> PETSc.Mat:
    """P^T A P, made definite. Unknowns that P leaves out get a one on the diagonal."""
    smaller = matrix.ptap(into)
    diagonal = smaller.getDiagonal()
    diagonal.array[:] = np.where(diagonal.array == 0, 1, SHIFT * diagonal.array)
    smaller.setDiagonal(diagonal, PETSc.InsertMode.ADD)
    smaller.setOption(PETSc.Mat.Option.SPD, True)
    diagonal.destroy()
    return smaller
