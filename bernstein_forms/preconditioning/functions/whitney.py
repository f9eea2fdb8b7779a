"""Maps between the Whitney forms of a mesh, whose coefficients are numbered like its entities."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ...fem.dofs import numbering
from ...fem.geometry import cell_entities
from ...fem.parallel import size_with_ghosts
from ...fem.periodic.equations import Rule
from ...fem.periodic.ties import Ties, tied_map
from ...fem.types import INDEX, NOISE, SCALAR, Array, Indices
from .boundary import entity_ties
from .sorting import SortedCells


class Whitney:
    """The complex on the mesh of some sorted cells. All methods are collective.

    `fixed` marks local entities whose coefficients stay zero. The maps know nothing of periodic
    conditions until they are `tied`.
    """

    def __init__(self, cells: SortedCells, rules: Sequence[Rule]) -> None:
        self._cells, self.mesh = cells, cells.mesh
        self.tie(rules)
        index_map, n = cells.mesh.topology.index_map(0), cells.definition.n
        self._points = np.zeros((size_with_ghosts(index_map), cells.mesh.geometry.dim))
        nodes = cells.mesh.geometry.dofmaps[0][:, : n + 1]
        vertices = cell_entities(cells.mesh, 0)
        self._points[vertices] = cells.mesh.geometry.x[nodes, : cells.mesh.geometry.dim]

    def tie(self, rules: Sequence[Rule]) -> None:
        """Take periodic conditions, or their new phases."""
        self.rules, self._ties = rules, dict[int, Ties]()

    def tied(self, into: PETSc.Mat, k: int, dim: int) -> PETSc.Mat:
        """A map into the k-forms from the entities of some dimension, under those conditions."""
        return tied_map(into, self._ties_of(k), self._ties_of(dim))

    @cached_property
    def graph(self) -> PETSc.Mat:
        """A matrix with an entry for each vertex and its neighbours."""
        ends = self._parts(1, 0)
        edges = self._matrix(0, ends, np.ones(ends.shape))
        return edges.transposeMatMult(edges)

    def closure(self, k: int, fixed: Array) -> Array:
        """Which local entities of dimension k - 1 lie on a fixed one of dimension k."""
        sides = self._parts(k, k - 1)
        marks = la.vector(self.mesh.topology.index_map(k - 1), 1, np.float32)
        marks.array[sides[fixed[: len(sides)]]] = 1
        marks.scatter_reverse(la.InsertMode.add)
        marks.array[:] = self._ties_of(k - 1).spread(marks.array > 0)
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

        Under a periodic rotation the directions are cylindrical, so that each is periodic itself.
        """
        vertices = self._parts(k, 0)
        axes = self._points[vertices[:, 1:]] - self._points[vertices[:, :1]]
        # For H(div) on triangles, the unit vectors are thus turned by a right angle.
        vectors = np.cross(axes[:, 0], axes[:, 1]) if k == 2 else axes[:, 0]
        weights = vectors * ~fixed[: len(vertices), None] / (k + 1)
        values = np.einsum("ex,evdx->dev", weights, self._directions()[vertices])
        return [self._matrix(0, vertices, part) for part in values]

    def rigid_motions(self, matrix: PETSc.Mat) -> PETSc.NullSpace:
        """The near null space of elasticity, if the fields are the components of a displacement."""
        if not 1 < self._cells.copies == self._points.shape[1]:
            return PETSc.NullSpace()
        coordinates = matrix.createVecRight()
        points = self._points[: coordinates.getLocalSize() // self._cells.copies]
        coordinates.array[:] = points.ravel()
        motions = PETSc.NullSpace().createRigidBody(coordinates)
        coordinates.destroy()
        return motions

    def _directions(self) -> Array:
        """Unit vectors with axes (vertex, direction, component), or zero on a rotation's axis."""
        count, gdim = self._points.shape
        motions = [rule.match.motion for rule in self.rules if not rule.match.motion.is_translation]
        if not motions:
            return np.broadcast_to(np.eye(gdim), (count, gdim, gdim))
        across = np.eye(gdim) - motions[0].rotation
        radial = (self._points - motions[0](self._points)) @ across
        radii = np.linalg.norm(radial, axis=1, keepdims=True)
        is_off_axis = radii > NOISE * np.abs(self._points).max(initial=0)
        radial = radial / np.where(is_off_axis, radii, np.inf)
        if gdim == 2:
            return np.stack([radial, radial[:, ::-1] * [-1, 1]], axis=1)
        axis = np.broadcast_to(np.linalg.svd(across)[2][-1], radial.shape)
        return np.stack([radial, np.cross(axis, radial), axis], axis=1)

    def _ties_of(self, dim: int) -> Ties:
        if dim not in self._ties:
            self._ties[dim] = entity_ties(self.mesh, dim, self.rules)
        return self._ties[dim]

    def _parts(self, dim: int, lower: int) -> Indices:
        """For each owned entity of one dimension, those of a lower one, by ascending vertices."""
        faces, index_map = self._cells.definition.entities, self.mesh.topology.index_map
        entities = self._cells.entities(dim)
        smaller = self._cells.entities(lower)
        places = [list(map(faces[lower].index, combinations(f, lower + 1))) for f in faces[dim]]
        found = np.empty((size_with_ghosts(index_map(dim)), len(places[0])), np.int32)
        found[entities] = smaller[:, places]
        return found[: index_map(dim).size_local]

    def _matrix(self, dim: int, columns: Indices, values: Array) -> PETSc.Mat:
        """A matrix with rows of one length, whose columns are the entities of a dimension."""
        index_map = self.mesh.topology.index_map(dim)
        sizes = (len(columns), PETSc.DECIDE), (index_map.size_local, index_map.size_global)
        starts = np.arange(len(columns) + 1, dtype=INDEX) * columns.shape[1]
        numbers = numbering(index_map, 1).astype(INDEX)[columns]
        order = np.argsort(numbers, axis=1)
        numbers, values = (np.take_along_axis(part, order, 1).ravel() for part in (numbers, values))
        csr = starts, numbers, values.astype(SCALAR)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.mesh.comm)
