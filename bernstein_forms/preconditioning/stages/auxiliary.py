"""Multigrid for the Whitney forms, composed from PETSc's GAMG and SOR.

H1 gets GAMG itself. A vector field is a rough part, which SOR removes, plus the derivative of a
potential, plus the interpolant of a field whose components are in P1 (Hiptmair and Xu, "Nodal
auxiliary space preconditioning in H(curl) and H(div) spaces"). In H(div) on tetrahedra the
potential is in H(curl), and is split again. With periodic conditions each of those spaces is
periodic too, and `seams` takes the place of GAMG.
"""

from typing import Any, NamedTuple

from petsc4py import PETSc

from ...fem.matrices import galerkin
from ...fem.options import default_options
from ...fem.types import Array, Settings
from ..functions.whitney import Whitney
from .seams import AcrossSeams, Aggregates, SORType, made_definite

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


def configure_multigrid(
    ksp: PETSc.KSP, matrix: PETSc.Mat, whitney: Whitney, k: int, fixed: Array
) -> None:
    """Give a KSP multigrid for a matrix of the Whitney k-forms, unless its options set another."""
    if "pc_type" in PETSc.Options(prefix := ksp.getOptionsPrefix()):
        return
    if k == 0:
        if motions := whitney.rigid_motions(matrix):
            matrix.setNearNullSpace(motions)
        _set_context(ksp, _across_seams(whitney, motions))
        return
    potential = whitney.closure(k, fixed)
    d = whitney.derivative(k - 1, potential, fixed)
    inner = _across_seams(whitney)
    if k == 2:
        # The curl does not see gradients, so this potential needs none of its own.
        inner = AuxiliarySpaces(whitney, 1, [_nodal(whitney, 1, potential, f"{prefix}potential_")])
    potentials = [Auxiliary(d, k - 1, _solver(d, f"{prefix}potential_", inner), GAMG)]
    _set_context(ksp, AuxiliarySpaces(whitney, k, [potentials, _nodal(whitney, k, fixed, prefix)]))


class Auxiliary(NamedTuple):
    """Another space on the entities of some dimension, its map into ours, and a solver in it."""

    map: PETSc.Mat
    dim: int
    solver: PETSc.KSP
    options: Settings


class AuxiliarySpaces:
    """The context of a PETSc preconditioner: SOR, then groups of spaces, and back the same way.

    The spaces of a group correct the same residual.
    """

    def __init__(self, whitney: Whitney, k: int, groups: list[list[Auxiliary]]) -> None:
        if whitney.rules:  # Here it stands in for factors early, so each space has its own turn.
            groups = [[space] for group in groups for space in group]
        self._whitney = whitney
        self._k = k
        self._groups = groups
        self._parts = dict[int, Any]()

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        self._residual = matrix.createVecLeft()
        for space in (space for group in self._groups for space in group):
            into = self._whitney.tied(space.map, self._k, space.dim)
            smaller = made_definite(galerkin(matrix, into))
            smaller.setOption(PETSc.Mat.Option.SPD, not self._whitney.rules)
            space.solver.setOperators(smaller)
            with default_options(space.solver.getOptionsPrefix(), space.options):
                space.solver.setFromOptions()
                space.solver.setUp()
            self._parts[id(space)] = into, *smaller.createVecs()
            smaller.destroy()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        matrix, residual = self._matrix, self._residual
        matrix.SOR(b, x, sortype=SORType.LOCAL_FORWARD_SWEEP | SORType.ZERO_INITIAL_GUESS)
        for group in self._groups + self._groups[-2::-1]:
            matrix.mult(x, residual)
            residual.aypx(-1, b)
            for space in group:
                into, solution, load = self._parts[id(space)]
                into.multHermitian(residual, load)
                space.solver.solve(load, solution)
                into.multAdd(solution, x, x)
        matrix.SOR(b, x, sortype=SORType.LOCAL_BACKWARD_SWEEP)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for space in (space for group in self._groups for space in group):
            space.solver.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        while self._groups:
            for space in self._groups.pop():
                space.map.destroy()
                space.solver.destroy()


Context = AuxiliarySpaces | AcrossSeams | None
"""That of a preconditioner. None stands for GAMG."""


def _nodal(whitney: Whitney, k: int, fixed: Array, prefix: str) -> list[Auxiliary]:
    """The spaces of P1 fields."""
    shared = Aggregates(whitney.graph, None, is_shared=True) if whitney.rules else None
    spaces = []
    for part in whitney.interpolations(k, fixed):
        solver = _solver(part, f"{prefix}nodal_", AcrossSeams(shared) if shared else None)
        spaces.append(Auxiliary(part, 0, solver, NODAL))
    return spaces


def _across_seams(whitney: Whitney, motions: PETSc.NullSpace | None = None) -> Context:
    if not whitney.rules:
        return None
    return AcrossSeams(Aggregates(whitney.graph, motions, is_shared=False))


def _solver(like: PETSc.Mat, prefix: str, context: Context) -> PETSc.KSP:
    ksp = PETSc.KSP().create(like.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setType("preonly")
    _set_context(ksp, context)
    return ksp


def _set_context(ksp: PETSc.KSP, context: Context) -> None:
    ksp.getPC().setType("gamg" if context is None else "python")
    if context is not None:
        ksp.getPC().setPythonContext(context)
