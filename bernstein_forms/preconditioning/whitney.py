"""Maps between the Whitney forms of a mesh, whose coefficients are numbered like its entities."""

from collections.abc import Sequence
from itertools import combinations

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ..fem.dofs import numbering
from ..fem.periodic.equations import Rule
from ..kernels.arrays import INDEX, SCALAR
from .boundary import entity_ties
from .reference import Array
from .sorting import Indices, SortedCells


class Whitney:
    """The complex on the mesh of some sorted cells. All methods are collective.

    `fixed` marks local entities whose coefficients stay zero. The maps are those of the untied
    mesh, even if there are periodic `rules`.
    """

    def __init__(self, cells: SortedCells, rules: Sequence[Rule]) -> None:
        self._cells, self.mesh, self.rules = cells, cells.mesh, rules
        index_map, n = cells.mesh.topology.index_map(0), cells.definition.n
        self._points = np.zeros(
            (index_map.size_local + index_map.num_ghosts, cells.mesh.geometry.dim)
        )
        nodes = cells.mesh.geometry.dofmaps[0][:, : n + 1]
        vertices = cells.mesh.topology.connectivity(n, 0).array.reshape(nodes.shape)
        self._points[vertices] = cells.mesh.geometry.x[nodes, : cells.mesh.geometry.dim]

    def closure(self, k: int, fixed: Array) -> Array:
        """Which local entities of dimension k - 1 lie on a fixed one of dimension k."""
        sides = self._parts(k, k - 1)
        marks = la.vector(self.mesh.topology.index_map(k - 1), 1, np.float32)
        marks.array[sides[fixed[: len(sides)]]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.array[:] = entity_ties(self.mesh, k - 1, self.rules).spread(marks.array > 0)
        marks.scatter_forward()
        return marks.array > 0

    def derivative(self, k: int, fixed: Array, fixed_above: Array) -> PETSc.Mat:
        """d, from the k-forms."""
        sides = self._parts(k + 1, k)
        # The sides come in the order in which they lack the last vertex, the one before, and so on.
        signs = (-1.0) ** np.arange(k + 2)[::-1]
        return self._matrix(k, sides, signs * ~fixed[sides] * ~fixed_above[: len(sides), None])

    def interpolations(self, k: int, fixed: Array) -> list[PETSc.Mat]:
        """For each direction, the k-form that interpolates a P1 function times that unit vector.

        A periodic rotation mixes the directions, so there is then one map for them all.
        """
        vertices = self._parts(k, 0)
        axes = self._points[vertices[:, 1:]] - self._points[vertices[:, :1]]
        # For H(div) on triangles, the unit vectors are thus turned by a right angle.
        vectors = np.cross(axes[:, 0], axes[:, 1]) if k == 2 else axes[:, 0]
        weights = vectors * ~fixed[: len(vertices), None] / (k + 1)
        if not all(rule.match.motion.is_translation for rule in self.rules):
            return [self._matrix(0, vertices, np.tile(weights, k + 1), weights.shape[1])]
        return [self._matrix(0, vertices, np.tile(column[:, None], k + 1)) for column in weights.T]

    def rigid_motions(self, matrix: PETSc.Mat) -> PETSc.NullSpace:
        """The near null space of elasticity, if the fields are the components of a displacement."""
        if self._cells.copies != self._points.shape[1]:
            return PETSc.NullSpace()
        coordinates = matrix.createVecRight()
        points = self._points[: coordinates.getLocalSize() // self._cells.copies]
        coordinates.array[:] = points.ravel()
        motions = PETSc.NullSpace().createRigidBody(coordinates)
        coordinates.destroy()
        return motions

    def _parts(self, dim: int, lower: int) -> Indices:
        """For each owned entity of one dimension, those of a lower one, by ascending vertices."""
        faces, index_map = self._cells.definition.entities, self.mesh.topology.index_map
        entities, smaller = self._cells.entities(dim), self._cells.entities(lower)
        places = [list(map(faces[lower].index, combinations(f, lower + 1))) for f in faces[dim]]
        found = np.empty(
            (index_map(dim).size_local + index_map(dim).num_ghosts, len(places[0])), np.int32
        )
        found[entities] = smaller[:, places]
        return found[: index_map(dim).size_local]

    def _matrix(self, dim: int, entities: Indices, values: Array, size: int = 1) -> PETSc.Mat:
        """A matrix with rows of one length, and so many columns for each entity of a dimension."""
        index_map, width = self.mesh.topology.index_map(dim), size * entities.shape[1]
        sizes = (len(entities), PETSc.DECIDE), (size * index_map.size_local, PETSc.DECIDE)
        starts = np.arange(len(entities) + 1, dtype=INDEX) * width
        numbers = (
            numbering(index_map, size).astype(INDEX).reshape(-1, size)[entities].reshape(-1, width)
        )
        order = np.argsort(numbers, axis=1)
        numbers, values = (np.take_along_axis(part, order, 1).ravel() for part in (numbers, values))
        csr = starts, numbers, values.astype(SCALAR)
        return PETSc.Mat().createAIJ(sizes, (1, size), csr=csr, comm=self.mesh.comm)
