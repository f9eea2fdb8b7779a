"""The conditions of a field, made homogeneous and carried over to a space of higher degree.

A Dirichlet condition knows only its DOFs. They tell which faces of the cells it holds, and the
other space must vanish on those.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from ..elements.definition import Definition, face_dofs
from ..exterior.indices import Face
from ..fem.dofs import conditions_at, constrained, dirichlet, num_local, num_owned, shared_marks
from ..fem.geometry import cell_entities
from ..fem.periodic.spaces import Condition, on_part, parts_of
from ..fem.types import Array
from ..kernels.analysis.fields import Layout
from ..preconditioning.inspection.coefficients import Unknown


def conditions_for(
    W: fem.FunctionSpace, fields: Sequence[Unknown], bcs: Sequence[Condition]
) -> list[Condition]:
    """Those of some fields, for a space with as many, which may be their potentials. Collective."""
    V, target = fields[0].layout.space, Layout.of(W)
    if fields[0].definition.discontinuous:
        return []
    fixed = np.zeros(num_local(W), bool)
    for i, field in enumerate(fields):
        dofs, definition = target.part([i]).dofs, target.fields[i].definition
        for face, cells in _held_faces(field, bcs).items():
            fixed[dofs[np.ix_(cells, _closure(definition, face))]] = True
    walls = conditions_at(W, shared_marks(W, fixed)[: num_owned(W)])
    return [*walls, *on_part(bcs, V, parts_of(V)[fields[0].position], W)]


def _held_faces(field: Unknown, bcs: Sequence[Condition]) -> dict[Face, Array]:
    """For each face of the reference cell, the local cells on which a condition holds it.

    A face with DOFs of its own is held if all on its closure are fixed. At a low degree, an inner
    facet without any may just span a corner between two walls. So it counts only if one condition
    fixes its closure, and that is not all on the boundary of the mesh.
    """
    V, definition = field.layout.space, field.definition
    dofs = field.layout.part([field.position]).dofs
    own = face_dofs(definition)
    facets, (cell,) = definition.entities[-2:]

    def within(marks: Array, face: Face) -> Array:
        return marks[dofs[:, _closure(definition, face)]].all(axis=1)

    fixed = shared_marks(V, constrained(V, bcs))
    held = {face: within(fixed, face) for face in own if own[face]}
    if not own[facets[0]]:
        is_exterior = _exterior(V.mesh)
        on_boundary = np.zeros_like(fixed)
        for i, facet in enumerate(facets):
            on_boundary[dofs[np.ix_(is_exterior[:, i], _closure(definition, facet))]] = True
        on_boundary = shared_marks(V, on_boundary)
        each = [shared_marks(V, constrained(V, [bc])) for bc in dirichlet(bcs)]
        for i, facet in enumerate(facets):
            by_one = np.any([within(marks, facet) for marks in each], axis=0)
            is_inner_wall = by_one & ~within(on_boundary, facet)
            held[facet] = np.where(is_exterior[:, i], within(fixed, facet), is_inner_wall)
    if not own[cell]:
        held[cell] = np.all([held[facet] for facet in facets], axis=0)
    return held


def _closure(definition: Definition, face: Face) -> list[int]:
    """The basis functions of a face and of the faces in it."""
    dofs = face_dofs(definition)
    return [dof for part in dofs if set(part) <= set(face) for dof in dofs[part]]


def _exterior(mesh: Mesh) -> Array:
    """Which facets of each cell this rank knows to be on the boundary."""
    n = mesh.topology.dim
    facets = cell_entities(mesh, n - 1)
    mesh.topology.create_connectivity(n - 1, n)
    return np.isin(facets, exterior_facet_indices(mesh.topology))
