"""Periodic conditions from a mapping."""

from collections.abc import Iterable
from typing import Any

from petsc4py import PETSc

import numpy.typing as npt
from dolfinx import fem

from ..fem.dofs import checked_indices, constrained, num_owned, parts
from ..fem.parallel import collectively, size_with_ghosts
from ..fem.periodic.condition import Periodicity, present_phase
from ..fem.periodic.matching import match_facets
from ..fem.periodic.motion import rigid_motion
from ..fem.periodic.spaces import ties_of, turned_components


class PeriodicBC(Periodicity):
    """The condition that a user holds. `periodicbc` makes one."""

    @staticmethod
    def basis(V: fem.FunctionSpace, bcs: Iterable[Any]) -> PETSc.Mat:
        """The square matrix C whose columns span the fields that some conditions allow. Collective.

        For your own solver: with A from `assemble_matrix` or `operator`, solve A x = Cᴴ b, and
        the field is C x. It vanishes where a Dirichlet condition holds.

        Args:
            V: The space of the problem.
            bcs: All its conditions.
        """
        bcs = list(bcs)
        return ties_of(V, bcs).basis(constrained(V, bcs)[: num_owned(V)])


def periodicbc(
    V: fem.FunctionSpace,
    mapping: Any,
    phase: complex | fem.Constant = 1,
    *,
    facets: npt.ArrayLike | None = None,
) -> PeriodicBC:
    """The condition u(mapping(x)) = phase u(x), for the list `bcs`. Collective.

    Vectors and tensors turn as the mapping turns them. Give one condition for each pair of faces.

    Args:
        V: A space, or a subspace such as `W.sub(0)`. Of a mixed one, all continuous parts are tied.
        mapping: A translation vector, or a rigid motion as a callable on points of shape (3, n).
        phase: A number of modulus 1, or a Constant, whose later values count too.
        facets: The local indices of the facets to tie to their images. By default each boundary
            facet whose image is a boundary facet that faces the other way.

    Raises:
        ValueError: If the meshes of the two faces differ, or if the mapping is not rigid or ties
            nothing.
    """
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"periodicbc needs a DOLFINx FunctionSpace, got {type(V).__name__}.")
    mesh, dim = V.mesh, V.mesh.topology.dim - 1
    if not mesh.ufl_cell().is_simplex:
        raise ValueError("periodicbc needs a mesh of intervals, triangles or tetrahedra.")
    tied = [part for part in parts(V.ufl_element()) if any(part.num_entity_closure_dofs[dim])]
    if not tied:
        raise ValueError(f"{V.ufl_element()} has no DOFs on facets, so there is nothing to tie.")
    mesh.topology.create_entities(dim)
    motion = rigid_motion(mesh, mapping)
    index_map = mesh.topology.index_map(dim)
    with collectively(mesh.comm):
        present_phase(phase)
        for part in tied:
            turned_components(part, motion)
        count, source = size_with_ghosts(index_map), "locate_entities_boundary"
        chosen = None if facets is None else checked_indices(facets, count, "facet", source)
    return PeriodicBC(V, match_facets(mesh, motion, chosen), phase)
