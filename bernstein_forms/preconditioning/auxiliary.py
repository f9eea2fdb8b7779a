"""Multigrid for the Whitney forms, composed from PETSc's GAMG and SOR.

H1 gets GAMG itself. A vector field is a rough part, which SOR removes, plus the derivative of a
potential, plus the interpolant of a field whose components are in P1 (Hiptmair and Xu, "Nodal
auxiliary space preconditioning in H(curl) and H(div) spaces"). In H(div) on tetrahedra the
potential is in H(curl), and is split again. With periodic conditions each of those spaces is
periodic too, and `seams` takes the place of GAMG.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

from ..fem.matrices import galerkin
from ..fem.options import default_options
from ..fem.periodic.equations import Rule
from ..fem.periodic.ties import tied_map
from .boundary import entity_ties
from .reference import Array
from .seams import AcrossSeams, Sweep, Untied, made_definite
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


def configure_multigrid(
    ksp: PETSc.KSP, matrix: PETSc.Mat, space: Subspace, fixed: Array, rules: Sequence[Rule]
) -> None:
    """Give a KSP multigrid for the matrix of the Whitney forms, unless its options set another.

    With periodic rules, the KSP's own matrix must be the tied one, and carry its `Untied`.
    """
    if "pc_type" in PETSc.Options(ksp.getOptionsPrefix()):
        return
    cells = space.cells
    whitney, k = Whitney(cells, rules), cells.definition.k
    if k == 0:
        _set_context(ksp, AcrossSeams() if rules else None)
        if cells.copies > 1:
            matrix.setNearNullSpace(whitney.rigid_motions(matrix))
        return
    prefix, potential = ksp.getOptionsPrefix(), whitney.closure(k, fixed)
    d, inner = whitney.derivative(k - 1, potential, fixed), None
    if k == 2:
        # The curl does not see gradients, so this potential needs none of its own.
        inner = AuxiliarySpaces(whitney, [_nodal(whitney, 1, potential, f"{prefix}potential_")])
    potentials = [Auxiliary(d, k - 1, _solver(whitney, f"{prefix}potential_", inner), GAMG)]
    _set_context(ksp, AuxiliarySpaces(whitney, [potentials, _nodal(whitney, k, fixed, prefix)]))


class Auxiliary(NamedTuple):
    """Another space on the entities of some dimension, its map into ours, and a solver in it."""

    map: PETSc.Mat
    dim: int
    solver: PETSc.KSP
    options: Mapping[str, Any]


class AuxiliarySpaces:
    """The context of a PETSc preconditioner: SOR, then groups of spaces, and back the same way.

    The spaces of a group correct the same residual.
    """

    def __init__(self, whitney: Whitney, groups: list[list[Auxiliary]]) -> None:
        self._mesh, self._groups, self._parts = whitney.mesh, groups, dict[int, Any]()

    def setUp(self, pc: PETSc.PC) -> None:
        self._matrix = matrix = pc.getOperators()[1]
        self._residual, untied = matrix.createVecLeft(), Untied.of(matrix)
        for space in (space for group in self._groups for space in group):
            into, smaller = (
                self._tied(untied, space) if untied else (space.map, _galerkin(matrix, space.map))
            )
            space.solver.setOperators(smaller)
            with default_options(space.solver.getOptionsPrefix(), space.options):
                space.solver.setFromOptions()
                space.solver.setUp()
            self._parts[id(space)] = into, *smaller.createVecs()
            smaller.destroy()

    def apply(self, _: PETSc.PC, b: PETSc.Vec, x: PETSc.Vec) -> None:
        matrix, residual = self._matrix, self._residual
        matrix.SOR(b, x, sortype=Sweep.LOCAL_FORWARD_SWEEP | Sweep.ZERO_INITIAL_GUESS)
        for group in self._groups + self._groups[-2::-1]:
            matrix.mult(x, residual)
            residual.aypx(-1, b)
            for space in group:
                into, solution, load = self._parts[id(space)]
                into.multHermitian(residual, load)
                space.solver.solve(load, solution)
                into.multAdd(solution, x, x)
        matrix.SOR(b, x, sortype=Sweep.LOCAL_BACKWARD_SWEEP)

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for space in (space for group in self._groups for space in group):
            space.solver.view(viewer)

    def destroy(self, _: PETSc.PC) -> None:
        while self._groups:
            for space in self._groups.pop():
                space.map.destroy()
                space.solver.destroy()

    def _tied(self, untied: Untied, space: Auxiliary) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The map from a periodic space, and the matrix in that space."""
        is_vector = space.map.getBlockSizes()[1] > 1
        rules = [rule.for_vectors() if is_vector else rule.for_scalars() for rule in untied.rules]
        ties, plain = entity_ties(self._mesh, space.dim, rules), untied.matrix.ptap(space.map)
        smaller = made_definite(galerkin(plain, ties.matrix))
        Untied(plain, ties, rules).attach(smaller)
        return tied_map(space.map, untied.ties, ties), smaller


def _nodal(whitney: Whitney, k: int, fixed: Array, prefix: str) -> list[Auxiliary]:
    """The spaces of P1 fields."""
    maps = whitney.interpolations(k, fixed)
    return [Auxiliary(part, 0, _solver(whitney, f"{prefix}nodal_"), NODAL) for part in maps]


def _solver(whitney: Whitney, prefix: str, context: AuxiliarySpaces | None = None) -> PETSc.KSP:
    ksp = PETSc.KSP().create(whitney.mesh.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setType("preonly")
    _set_context(ksp, context or (AcrossSeams() if whitney.rules else None))
    return ksp


def _set_context(ksp: PETSc.KSP, context: AuxiliarySpaces | AcrossSeams | None) -> None:
    """None stands for GAMG."""
    ksp.getPC().setType("gamg" if context is None else "python")
    if context is not None:
        ksp.getPC().setPythonContext(context)


def _galerkin(matrix: PETSc.Mat, into: PETSc.Mat) -> PETSc.Mat:
    """Pᵀ A P, made definite."""
    smaller = made_definite(matrix.ptap(into))
    smaller.setOption(PETSc.Mat.Option.SPD, True)
    return smaller
