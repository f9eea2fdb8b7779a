"""The boundary facets that a rigid motion takes to other boundary facets.

Each rank holds its own facets against the images of all ranks' facets. All ranks get all pairs.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import geometry, la
from dolfinx.mesh import Mesh, exterior_facet_indices

from ...elements.orientation import all_orders
from ..dofs import numbering
from ..geometry import bounding_box, cell_entities, nodes_of
from ..parallel import collectively, gathered, on_any_rank
from ..types import Array, Indices
from .motion import Motion

SAME = 1e-4
"""Two nodes are the same if they are within this share of a facet's size."""
NEAR = 0.1
"""A point lies on a facet if it is within this share. Two meshes of a curved face leave a gap."""


@dataclass(eq=False)
class Match:
    """A motion, and what it does to the vertices, edges and faces on the boundary.

    Attributes:
        motion: The motion.
        pairs: For each dimension, rows of an entity's global number, that of its image, and an
            index into `all_orders`. With both their vertices in ascending order, the vertex j goes
            to the vertex order[j].
        coordinates: This rank's nodes when the faces were last seen to match.
    """

    motion: Motion
    pairs: list[Indices]
    coordinates: Array

    @cached_property
    def goes_both_ways(self) -> bool:
        """Whether two facets are each other's images, as under half a turn."""
        originals, images, _ = self.pairs[-1].T
        pairs = {*zip(originals.tolist(), images.tolist(), strict=True)}
        return any(pair[::-1] in pairs for pair in pairs)

    def check(self, mesh: Mesh) -> None:
        """Raise ValueError if the mesh has moved so that the pairs no longer match. Collective.

        The motion's shift follows the mesh, as when a cell is stretched.
        """
        if not on_any_rank(mesh.comm, not np.array_equal(mesh.geometry.x, self.coordinates)):
            return
        n, own = mesh.topology.dim, _describe_facets(mesh, exterior_facet_indices(mesh.topology))
        own = own.take(np.isin(own.entities[:, -1], self.pairs[-1][:, :2]))
        facets = _Facets(*(gathered(mesh.comm, part) for part in own))
        order = np.argsort(numbers := facets.entities[:, -1])
        rows = order[np.searchsorted(numbers, self.pairs[-1][:, :2].T, sorter=order)]
        originals, images = map(facets.take, rows)
        shift = np.median((images.nodes - self.motion(originals.nodes)).mean(axis=1), axis=0)
        motion = self.motion._replace(shift=self.motion.shift + shift)
        if len(lost := np.flatnonzero(~_compare(originals.moved(motion), images, n)[0])):
            here, there = (_place(part.nodes[lost[0], :n]) for part in (originals, images))
            raise ValueError(
                f"The mesh has moved, and its periodic faces no longer match: the facet at {here} "
                f"is tied to that at {there}. Move both faces alike. If the whole cell has turned, "
                "make the conditions again."
            )
        self.motion, self.coordinates = motion, mesh.geometry.x.copy()


class _Facets(NamedTuple):
    """Boundary facets. The first axis of each array runs over them."""

    nodes: Array
    """The coordinates of their nodes. The vertices come first, by ascending global number."""
    entities: Indices
    """The global numbers of their vertices, edges and so on, as `combinations` lists them."""
    normals: Array
    """Their outward unit normals."""
    sizes: Array
    """The least of a facet's edges and its cell's height."""

    def take(self, chosen: Any) -> "_Facets":
        return _Facets(*(part[chosen] for part in self))

    def moved(self, motion: Motion) -> "_Facets":
        return self._replace(nodes=motion(self.nodes), normals=self.normals @ motion.rotation.T)


def match_facets(mesh: Mesh, motion: Motion, chosen: Indices | None) -> Match:
    """Pair some local facets with their images, or else all that have one. Collective.

    Raises:
        ValueError: If the meshes of two faces differ, or if there is nothing to pair.
    """
    n, boundary = mesh.topology.dim, _Boundary(mesh)
    if chosen is None:
        boundary.pairs(boundary.own, motion.inverse(), must_match=False)
    sources = boundary.own if chosen is None else boundary.among(chosen)
    originals, images = boundary.pairs(sources, motion, must_match=chosen is not None)
    if not len(originals.sizes):
        raise ValueError(
            "The periodic condition ties nothing: "
            + ("facets is empty." if chosen is not None else _describe(mesh, motion))
        )
    places = _distances(motion(originals.nodes[:, :n]), images.nodes[:, :n]).argmin(axis=2)
    faces, pairs = _faces(n), [list[Array]() for _ in range(n)]
    for order in all_orders(n - 1):
        alike = (places == order).all(axis=1)
        for i, face in enumerate(faces):
            moved = [order[vertex] for vertex in face]
            ends = originals.entities[alike, i], images.entities[alike, faces.index(_sorted(moved))]
            turn = all_orders(len(face) - 1).index(tuple(map(_sorted(moved).index, moved)))
            pairs[len(face) - 1].append(np.column_stack([*ends, np.full(alike.sum(), turn)]))
    distinct = [np.unique(np.vstack(rows), True, axis=0)[0] for rows in pairs]
    return Match(motion, distinct, mesh.geometry.x.copy())


class _Boundary:
    """The boundary facets that this rank owns. All methods are collective."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh, self._n = mesh, (n := mesh.topology.dim)
        mesh.topology.create_entities(n - 1)
        mesh.topology.create_connectivity(n - 1, n)
        self._indices = exterior_facet_indices(mesh.topology)
        self.own = _describe_facets(mesh, self._indices)
        sizes = self.own.sizes if len(self._indices) else np.zeros(1)
        padding = max(NEAR * sizes.min(), SAME * sizes.max())
        self._tree = geometry.bb_tree(mesh, n - 1, padding=padding, entities=self._indices)

    def among(self, chosen: Indices) -> _Facets:
        """Those of them that any rank has chosen."""
        marks = la.vector(index_map := self._mesh.topology.index_map(self._n - 1), 1, np.float32)
        marks.array[chosen] = 1
        marks.scatter_reverse(la.InsertMode.add)
        is_chosen = marks.array[: index_map.size_local] > 0
        with collectively(self._mesh.comm):
            if is_chosen.sum() > is_chosen[self._indices].sum():
                raise ValueError("Some of the facets are inside the mesh, not on its boundary.")
        return self.own.take(is_chosen[self._indices])

    def pairs(self, sources: _Facets, motion: Motion, must_match: bool) -> tuple[_Facets, _Facets]:
        """Those of all ranks' sources whose images are facets that face the other way, and those.

        Any other source is an error if its image lies on such a facet, or with `must_match`.
        """
        mesh, comm, n = self._mesh, self._mesh.comm, self._n
        if not must_match:
            low, high = (corner[: mesh.geometry.dim] for corner in bounding_box(mesh))
            x = motion(sources.nodes[:, :n].mean(axis=1))
            margin = sources.sizes[:, None]
            sources = sources.take(((low - margin < x) & (x < high + margin)).all(axis=1))
        sources = _Facets(*(gathered(comm, part) for part in sources))
        images = sources.moved(motion)
        source, facet = self._candidates(images.nodes[:, :n].mean(axis=1))
        is_same, is_on = _compare(images.take(source), self.own.take(facet), n)
        matched, landed = (gathered(comm, source[marks]) for marks in (is_same, is_on))
        due = np.arange(len(sources.sizes)) if must_match else landed
        if len(lost := due[~np.isin(due, matched)]):
            here, there = (_place(part.nodes[lost[0], :n]) for part in (sources, images))
            if lost[0] not in landed:
                raise ValueError(
                    f"The facet at {here} goes to {there}, where no boundary lies opposite it. "
                    "Give only the facets of the face that mapping starts from."
                )
            raise ValueError(
                f"The meshes of the periodic faces do not match: the facet at {here} goes to "
                f"{there}, which is on the boundary but is no facet of it. Check the period, and "
                "make one face a copy of the other, as with Periodic Surface or Curve in Gmsh."
            )
        found = self.own.take(facet[is_same])
        return sources.take(matched), _Facets(*(gathered(comm, part) for part in found))

    def _candidates(self, points: Array) -> tuple[Indices, Indices]:
        """Pairs of a point and one of the own facets whose box holds it."""
        if not len(points) or not len(self._indices):
            return np.zeros(0, int), np.zeros(0, int)
        padded = np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
        real = self._mesh.geometry.x.dtype
        hits = geometry.compute_collisions_points(self._tree, padded.astype(real))
        owners = np.arange(len(points)).repeat(np.diff(hits.offsets))
        return owners, np.searchsorted(self._indices, hits.array)


def _describe_facets(mesh: Mesh, facets: Indices) -> _Facets:
    topology = mesh.topology
    n = mesh.topology.dim
    rows = np.arange(len(facets))[:, None]
    reference = basix.topology(mesh.basix_cell())
    adjacent = topology.connectivity(n - 1, n)
    cells = adjacent.array[adjacent.offsets[facets]]
    local = [cell_entities(mesh, d) for d in range(n)]
    numbers = [numbering(topology.index_map(d), 1)[local[d][cells]] for d in range(n)]
    sides = (local[n - 1][cells] == facets[:, None]).argmax(axis=1)
    corners = np.array(reference[n - 1])[sides]
    corners = corners[rows, np.argsort(numbers[0][rows, corners], axis=1)]
    entities = []
    for face in _faces(n):
        # An entity of the cell is known by the bits of its vertices.
        bits = (1 << np.array(reference[len(face) - 1])).sum(axis=1)
        place = (bits == (1 << corners[:, face]).sum(axis=1, keepdims=True)).argmax(axis=1)
        entities.append(numbers[len(face) - 1][rows[:, 0], place])
    closures = mesh.ufl_domain().ufl_coordinate_element().basix_element.entity_closure_dofs[n - 1]
    x = nodes_of(mesh, cells)[..., : mesh.geometry.dim].astype(float)
    nodes = x[rows, np.hstack([corners, np.array(closures)[sides, n:]])]
    outward = _split(nodes[:, :n], (n + 1) * nodes[:, 0] - x[:, : n + 1].sum(axis=1))[1]
    heights = np.linalg.norm(outward, axis=1)
    ends = combinations(range(n), 2)
    edges = [np.linalg.norm(nodes[:, i] - nodes[:, j], axis=1) for i, j in ends]
    sizes = np.min([heights, *edges], axis=0)
    return _Facets(nodes, np.column_stack(entities), outward / heights[:, None], sizes)


def _compare(images: _Facets, facets: _Facets, n: int) -> tuple[Array, Array]:
    """For each pair, whether the image is the facet, and whether its middle is on the facet."""
    sizes = np.minimum(images.sizes, facets.sizes)
    cosines = (images.normals * facets.normals).sum(axis=1)
    gaps = _distances(images.nodes, facets.nodes).min(axis=2).max(axis=1)
    along, off = _split(facets.nodes[:, :n], images.nodes[:, :n].mean(axis=1) - facets.nodes[:, 0])
    is_over = (along > -SAME).all(axis=1) & (along.sum(axis=1) < 1 + SAME)
    is_on = is_over & (np.linalg.norm(off, axis=1) < NEAR * sizes) & (cosines < NEAR - 1)
    return (gaps <= SAME * sizes) & (cosines < 0), is_on


def _split(vertices: Array, vectors: Array) -> tuple[Array, Array]:
    """For each facet, a vector's parts along the edges from the first vertex, and the rest."""
    edges = vertices[:, 1:] - vertices[:, :1]
    along = np.linalg.solve(edges @ edges.mT, edges @ vectors[:, :, None])[:, :, 0]
    return along, vectors - np.einsum("fe,fex->fx", along, edges)


def _distances(x: Array, y: Array) -> Array:
    """The axes are (facet, point of x, point of y)."""
    return np.asarray(np.linalg.norm(x[:, :, None] - y[:, None], axis=3))


def _faces(n: int) -> list[tuple[int, ...]]:
    return [face for size in range(1, n + 1) for face in combinations(range(n), size)]


def _sorted(vertices: list[int]) -> tuple[int, ...]:
    return tuple(sorted(vertices))


def _place(points: Array) -> str:
    """The middle of some points, without the round-off."""
    middle = points.mean(axis=0)
    middle[np.abs(middle) < 1e-9 * np.abs(points).max()] = 0
    return f"({', '.join(f'{x:.6g}' for x in middle)})"


def _describe(mesh: Mesh, motion: Motion) -> str:
    low, high = (corner[None, : mesh.geometry.dim] for corner in bounding_box(mesh))
    return (
        "mapping takes no boundary facet to one that lies opposite it. The mesh reaches from "
        f"{_place(low)} to {_place(high)}, and the first point goes to {_place(motion(low))}. "
        "Check the period and its units."
    )
