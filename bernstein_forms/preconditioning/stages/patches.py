"""Overlapping patches of DOFs, whose factors together stand in for those of a large set."""

from collections.abc import Iterator

import numpy as np
from dolfinx import la

from ...fem.geometry import cell_entities
from ...fem.parallel import exchange, owners
from ...fem.types import Array
from ..functions.boundary import Boundary
from ..functions.sorting import SortedCells

SIZE = 25_000
"""About the unknowns of a patch. Smaller ones take more iterations, and larger ones more fill."""


def patches(cells: SortedCells, dofs: Array, boundary: Boundary) -> list[Array]:
    """This rank's patches of some owned DOFs, which are numbered through all ranks. Collective.

    A patch is the stars of some nearby vertices, so it holds the gradients of its own potentials.
    A rank without any gets an empty one.
    """
    mesh, n = cells.mesh, cells.definition.n
    vertex_map, corners = mesh.topology.index_map(0), cell_entities(mesh, 0)
    numbers = np.full(cells.layout.dofs.max(initial=0) + 1, -1)
    numbers[dofs] = (mesh.comm.exscan(len(dofs)) or 0) + np.arange(len(dofs))
    faces = [face for face, own in cells.functions.items() for _ in own] * cells.copies
    has_vertex = np.array([[vertex in face for face in faces] for vertex in range(n + 1)])
    cell, corner, function = np.nonzero(has_vertex & (numbers >= 0)[cells.layout.dofs][:, None])
    vertices = corners[cell, corner]
    rows = numbers[cells.layout.dofs[cell, function]]
    originals = la.vector(vertex_map, 1, np.int64)  # A periodic image shares its original's star.
    originals.array[: vertex_map.size_local] = boundary.vertex_ties.originals()[0]
    originals.scatter_forward()
    vertices = originals.array[vertices]
    ends = mesh.comm.allgather(vertex_map.local_range[1])
    vertices, rows = exchange(mesh.comm, np.searchsorted(ends, vertices, "right"), vertices, rows)
    vertices -= vertex_map.local_range[0]
    points = np.zeros((len(owners(vertex_map)), 3))
    points[corners] = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : n + 1]]
    groups = _bisect(points, np.unique(vertices), max(round(len(dofs) / SIZE), 1))
    return [np.unique(rows[np.isin(vertices, group)]) for group in groups]


def _bisect(points: Array, chosen: Array, count: int) -> Iterator[Array]:
    """So many groups of like size, by cuts across the longest side."""
    if count == 1 or len(chosen) < count:
        yield chosen
        return
    ordered = chosen[np.argsort(points[chosen, np.ptp(points[chosen], axis=0).argmax()])]
    first = count // 2
    low, high = np.split(ordered, [len(ordered) * first // count])
    yield from _bisect(points, low, first)
    yield from _bisect(points, high, count - first)
