"""DOLFINx's refinement, with the curved geometry, the tags and the ghost cells carried along.

DOLFINx splits a straight copy of the mesh. Each vertex of a child is then a vertex of its parent or
the middle of an edge, which tells where the child lies in the parent's reference cell.
"""

from functools import cached_property
from typing import TypeVar

import basix
import dolfinx.mesh
import numpy as np
import numpy.typing as npt
from dolfinx import fem, la
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from ..elements.definition import CELLS
from ..fem.dofs import checked_indices, numbering
from ..fem.geometry import cell_entities, coordinate_element, nodes_of, num_owned_cells
from ..fem.lifetime import free_dropped
from ..fem.parallel import cell_partitioner, collectively, exchange, fetched, on_any_rank, owners
from ..fem.private import identity
from ..fem.types import Array, Indices
from ..reading.mesh_data import TAG_NAMES

Given = TypeVar("Given", bound=Mesh | MeshData)

LEAST_EDGE = 64
"""An edge is not split if it is shorter than so many units in the last place of its ends."""


def refine(mesh_or_data: Given, cells: npt.ArrayLike | None = None) -> Given:
    """A finer mesh, with the same curved geometry, tags, groups and ghost mode. Collective.

    All edges of the chosen cells are halved, and as many others as keep the mesh conforming. The
    new cells are shared evenly among the ranks. Periodic faces may cease to match.

    Args:
        mesh_or_data: A Mesh of simplices, or a MeshData as from `read_mesh_data`.
        cells: The indices of some of this rank's cells, as from `mark`. By default all.

    Returns:
        A Mesh for a Mesh, and a MeshData for a MeshData.
    """
    mesh = mesh_or_data.mesh if isinstance(mesh_or_data, MeshData) else mesh_or_data
    if not isinstance(mesh, Mesh):
        raise TypeError(f"refine needs a Mesh or a MeshData, got {type(mesh).__name__}.")
    if mesh.topology.cell_name() not in CELLS:
        raise ValueError(f"refine needs simplices, got cells of type {mesh.topology.cell_name()}.")
    if mesh.comm.size > 1 and _branches(mesh):
        raise ValueError(
            "More than two cells share a facet, and on several ranks DOLFINx's refinement would "
            "tear the mesh there. Refine it on one rank."
        )
    free_dropped(mesh.comm)
    children = _Children(mesh, _edges_to_split(mesh, cells))
    if mesh is mesh_or_data:
        return children.mesh
    tags = {name: getattr(mesh_or_data, name) for name in TAG_NAMES}
    inherited = {name: children.inherit(old) for name, old in tags.items() if old is not None}
    groups = dict(mesh_or_data.physical_groups)
    return mesh_or_data._replace(mesh=children.mesh, physical_groups=groups, **inherited)


class _Children:
    """The cells of a refined mesh, each with its place in its parent. All methods are collective.

    Attributes:
        mesh: The refined mesh.
    """

    def __init__(self, coarse: Mesh, edges: Indices) -> None:
        self._coarse, cmap, comm = coarse, coarse.geometry.cmaps[0], coarse.comm
        linear = fem.coordinate_element(coarse.topology.cell_type, 1, dtype=cmap.dtype)
        straight = coarse if cmap.degree == 1 else fem.interpolate_geometry(coarse, linear)
        partitioner = cell_partitioner(_ghost_mode(coarse), 2)
        chosen = partitioner if comm.size > 1 else None
        self.mesh, parents, _ = dolfinx.mesh.refine(straight, edges, chosen)
        # DOLFINx lists the parents as they were before it moved and renumbered the children.
        first = coarse.topology.index_map(coarse.topology.dim).local_range[0]
        numbers = first + parents.astype(np.int64)
        self._parents = fetched(comm, self.mesh.topology.original_cell_index, numbers)
        self._straight = straight, self.mesh
        if cmap.degree > 1:
            self.mesh = fem.interpolate_geometry(self.mesh, cmap)
            self._bend()
        self.mesh.name = coarse.name

    def inherit(self, tags: MeshTags) -> MeshTags:
        """Give an entity the tag of the parent's entity of the same dimension in which it lies."""
        if identity(tags.topology) is not identity(self._coarse.topology):
            raise ValueError(f'The tags "{tags.name}" belong to another mesh.')
        faces = basix.topology(self.mesh.basix_cell())[tags.dim]
        n = self.mesh.topology.dim
        # A face of the parent is coded by one bit for each of its vertices.
        bits, by_bits = 2 ** np.arange(n + 1), np.full(2 ** (n + 1), -1)
        by_bits[bits[faces].sum(axis=1)] = np.arange(len(faces))
        holders = by_bits[np.bitwise_or.reduce(((self._corners > 0) @ bits)[:, faces], axis=2)]
        has_tag, values = (self._of_parents(part) for part in _by_cell(self._coarse, tags))
        cells, sides = np.nonzero((holders >= 0) & np.take_along_axis(has_tag, holders, axis=1))
        entities = cell_entities(self.mesh, tags.dim)[cells, sides]
        entities, first = np.unique(entities, return_index=True)
        self.mesh.topology.create_connectivity(tags.dim, n)
        found = values[cells, holders[cells, sides]][first]
        inherited = dolfinx.mesh.meshtags(self.mesh, tags.dim, entities, found)
        inherited.name = tags.name
        return inherited

    @cached_property
    def _corners(self) -> Array:
        """Each child's vertices in barycentric coordinates of its parent."""
        coarse, fine = self._straight
        return _barycentric(nodes_of(fine), self._of_parents(nodes_of(coarse)))

    def _bend(self) -> None:
        """Put the nodes where the parent's map has them. Its degree is the same on a child."""
        element, geometry = coordinate_element(self.mesh), self.mesh.geometry
        weights = np.column_stack([1 - element.points.sum(axis=1), element.points])
        parents = self._of_parents(nodes_of(self._coarse))
        x = la.vector(geometry.index_map(), 3, geometry.x.dtype)
        # A parent can be split in few ways only, so many children have the same corners.
        places = 3 ** np.arange(weights.shape[1] ** 2).reshape(self._corners.shape[1:])
        codes = np.tensordot(self._corners, places)
        _, examples, kinds = np.unique(codes, return_index=True, return_inverse=True)
        for kind, corners in enumerate(self._corners[examples]):
            points = np.ascontiguousarray((weights @ corners)[:, 1:], geometry.x.dtype)
            shapes = element.tabulate(0, points)[0, :, :, 0]
            nodes = parents[kinds == kind]
            own = geometry.dofmaps[0][kinds == kind]
            x.array.reshape(-1, 3)[own] = nodes[:, :1] + shapes @ (nodes - nodes[:, :1])
        x.scatter_forward()
        geometry.x[:] = x.array.reshape(-1, 3)

    def _of_parents(self, rows: Array) -> Array:
        """From a row for each coarse cell, that of each child's parent."""
        return fetched(self.mesh.comm, self._parents, rows[: num_owned_cells(self._coarse)])


def _edges_to_split(mesh: Mesh, cells: npt.ArrayLike | None) -> Indices:
    edges = cell_entities(mesh, 1)
    sides = basix.topology(mesh.basix_cell())[1]
    with collectively(mesh.comm):
        every = np.arange(len(edges))
        chosen = every if cells is None else checked_indices(cells, len(edges), "cell", "mark")
        ends = nodes_of(mesh, chosen)[:, sides]
        lengths = np.abs(ends[:, :, 1] - ends[:, :, 0]).max(axis=2)
        if (lengths < LEAST_EDGE * np.spacing(np.abs(ends).max(axis=(2, 3)))).any():
            raise ValueError(
                "Some cells are as small as the round-off of their coordinates, and cannot be "
                "refined. Stop here, or move the origin to where the mesh is finest."
            )
    return np.unique(edges[chosen])


def _branches(mesh: Mesh) -> bool:
    dim = mesh.topology.dim - 1
    facets = cell_entities(mesh, dim)[: num_owned_cells(mesh)]
    counts = la.vector(mesh.topology.index_map(dim))
    counts.array[:] = np.bincount(facets.ravel(), minlength=len(counts.array))
    counts.scatter_reverse(la.InsertMode.add)
    return on_any_rank(mesh.comm, (counts.array > 2).any())


def _ghost_mode(mesh: Mesh) -> GhostMode:
    """A mesh does not record it. If no ranks are neighbours, the safe guess is that with ghosts."""
    topology = mesh.topology
    topology.create_entities(topology.dim - 1)
    has_ghosts = on_any_rank(mesh.comm, topology.index_map(topology.dim).num_ghosts)
    has_neighbours = on_any_rank(mesh.comm, len(topology.interprocess_facets()))
    return GhostMode.none if has_neighbours and not has_ghosts else GhostMode.shared_facet


def _barycentric(children: Array, parents: Array) -> Array:
    """Both have the axes (cell, vertex, 3), and the result (cell, vertex, parent's vertex)."""
    size = parents.shape[1]
    candidates = (np.eye(size)[:, None] + np.eye(size))[np.triu_indices(size)] / 2
    children, parents = (np.ascontiguousarray(x.T) for x in (children, parents))
    nearest = np.full(children.shape[1:], np.inf)
    found = np.zeros(children.shape[1:], np.int8)
    for number, weights in enumerate(candidates):
        pairs = zip(children, parents, strict=True)
        distances = sum((x - weights @ ends) ** 2 for x, ends in pairs)
        found[distances < nearest] = number
        np.minimum(nearest, distances, out=nearest)
    return candidates[found.T]


def _by_cell(mesh: Mesh, tags: MeshTags) -> tuple[Array, Array]:
    """Which entities of each cell have a tag on any rank, and its value."""
    entities = cell_entities(mesh, tags.dim)
    index_map = mesh.topology.index_map(tags.dim)
    numbers = numbering(index_map, 1)
    holders = owners(index_map)[tags.indices]
    tagged, given = exchange(mesh.comm, holders, numbers[tags.indices], tags.values)
    has_tag, values = (np.zeros(index_map.size_local, kind) for kind in (bool, given.dtype))
    has_tag[tagged - index_map.local_range[0]] = True
    values[tagged - index_map.local_range[0]] = given
    has_tag, values = (fetched(mesh.comm, numbers, part)[entities] for part in (has_tag, values))
    return has_tag, values
