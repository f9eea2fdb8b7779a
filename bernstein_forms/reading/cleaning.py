"""From all that a file holds to one checked mesh."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..fem.geometry import determinant
from .contents import SIMPLICES, Contents, Integers, Reals, distinct_rows, no_simplices, place
from .folds import folded_cells
from .node_order import completed, lattice

MAX_BRANCHES = 1000
"""On a surface or a network, so many cells may meet at a facet."""


class Cells(NamedTuple):
    """Simplices of one dimension and degree, each once, on points that are all used."""

    dim: int
    nodes: Integers
    points: Reals
    new_numbers: Integers
    """For each point of the file its row in `points`, or -1."""
    of_elements: Integers
    """For each element of this dimension in the file, its cell."""


def cells_of(contents: Contents) -> Cells:
    """The elements of the highest dimension, or ValueError if they are no valid mesh."""
    blocks = [part for part in contents.blocks if len(part.nodes)]
    points = contents.points
    if (dim := max((part.kind.dim for part in blocks), default=0)) == 0:
        raise ValueError("it has no cells. Mesh the model before you save it.")
    kinds = {part.kind for part in blocks if part.kind.dim == dim}
    if others := {kind.shape for kind in kinds} - set(SIMPLICES):
        raise no_simplices(", ".join(sorted(others)))
    if len(kinds) > 1:
        degrees = " and ".join(str(kind.degree) for kind in sorted(kinds))
        raise ValueError(f"it mixes cells of different degrees, {degrees}. Give all one order.")
    if any(part.nodes.min() < 0 or part.nodes.max() >= len(points) for part in blocks):
        raise ValueError("an element refers to a node that is not in the file.")
    (kind,) = kinds
    nodes = np.concatenate([part.nodes for part in blocks if part.kind in kinds])
    first, copies = distinct_rows(np.sort(nodes[:, : dim + 1]))
    is_first = np.bincount(first, minlength=len(nodes)) > 0
    nodes = nodes[is_first]
    of_elements = (np.cumsum(is_first) - 1)[first[copies]]
    if not kind.is_complete:
        nodes, points = completed(kind, nodes, points)
    is_used = np.bincount(nodes.ravel(), minlength=len(points)) > 0
    new_numbers = np.where(is_used, np.cumsum(is_used) - 1, -1)
    points = _flattened(points[is_used], dim)
    cells = Cells(dim, new_numbers[nodes], points, new_numbers, of_elements)
    _check_volumes(cells)
    _check_joints(cells, kind.degree)
    if kind.degree > 1:
        _check_folds(cells, kind.degree)
    return cells


def repeated_cells(contents: Contents, cells: Cells) -> list[str]:
    """A warning if a list has one cell twice. Only a cell in two groups has a reason to be."""
    if len(cells.of_elements) == len(cells.nodes):
        return []
    blocks = [part for part in contents.blocks if part.kind.dim == cells.dim]
    lists = np.arange(len(blocks)).repeat([len(part.nodes) for part in blocks])
    rows = np.column_stack([cells.of_elements, lists, np.concatenate([b.groups for b in blocks])])
    count = len(rows) - len(distinct_rows(rows)[0])
    return [f"{count} cells repeat others, and are left out."] if count else []


def coincident_nodes(cells: Cells) -> list[str]:
    """A warning if vertices lie on each other. That is a slit, whether it is meant or not."""
    vertices = cells.nodes[:, : cells.dim + 1]
    x = cells.points[np.bincount(vertices.ravel(), minlength=len(cells.points)) > 0]
    # An edge in a boundary layer may be shorter than any fixed share of the whole.
    tolerance = 1e-7 * np.ptp(x, axis=0).max()
    if len(_doubles(x, tolerance)):
        edges = (cells.points[a] - cells.points[b] for a, b in combinations(vertices.T, 2))
        tolerance = min(tolerance, 1e-3 * min(np.linalg.norm(e, axis=1).min() for e in edges))
    if not len(doubles := _doubles(x, tolerance)):
        return []
    return [
        f"it has {len(doubles)} coincident nodes, one at {place(doubles[0])}. Cells are not joined "
        "there, which acts as a wall or a slit. If none is meant, join the parts in Gmsh with "
        "BooleanFragments or Coherence."
    ]


def _doubles(x: Reals, tolerance: float) -> Reals:
    """The points that have a later one within the tolerance."""
    # Points that are close are close in any direction, and in a skew one few others are.
    heights = x @ np.array([0.61803399, 0.41421356, 0.66816264])[: x.shape[1]]
    order = np.argsort(heights)
    x, heights, is_double = x[order], heights[order], np.zeros(len(x), bool)
    near = np.arange(len(x))
    for distance in range(1, MAX_BRANCHES):
        if not len(near := near[(near + distance < len(x)) & ~is_double[near]]):
            break
        near = near[heights[near + distance] - heights[near] <= tolerance]
        is_double[near] |= np.linalg.norm(x[near + distance] - x[near], axis=1) <= tolerance
    return x[is_double]


def _flattened(points: Reals, dim: int) -> Reals:
    """Without the last coordinates, if they are constant."""
    if not (np.abs(points) < 1e50).all():
        raise ValueError("it has coordinates that are not finite, or over 1e50.")
    if not dim <= points.shape[1] <= 3:
        raise ValueError(f"its points have {points.shape[1]} coordinates, for cells in {dim}D.")
    while points.shape[1] > dim and np.ptp(points[:, -1]) <= 1e-14 * np.ptp(points, axis=0).max():
        points = points[:, :-1]
    return np.ascontiguousarray(points)


def _check_volumes(cells: Cells) -> None:
    corners = cells.points[cells.nodes[:, : cells.dim + 1]]
    edges = corners[:, 1:] - corners[:, :1]
    with np.errstate(invalid="ignore"):
        volumes = np.abs(determinant(edges.mT))
        is_sound = volumes > 1e-6 * np.abs(edges).max(axis=(1, 2)) ** cells.dim
    thin = np.flatnonzero(~is_sound)
    if (flat := thin[np.linalg.matrix_rank(edges[thin]) < cells.dim]).size:
        raise ValueError(
            f"the cell at {place(corners[flat[0]].mean(axis=0))} has no volume. Mesh again, and "
            "save the coordinates with all their digits."
        )


def _check_joints(cells: Cells, degree: int) -> None:
    """A facet or a node is known by the sum of its vertices' random numbers, with their weights."""
    numbers = np.random.default_rng(0).integers(2**59, size=len(cells.points))
    corners = numbers[cells.nodes[:, : cells.dim + 1]]
    numbers[cells.nodes] = places = corners @ lattice(cells.dim, degree).T
    if (numbers[cells.nodes] != places).any():
        raise ValueError("its curved cells give one node different places in them. Mesh again.")
    keys = np.sort(corners.sum(axis=1, keepdims=True) - corners, axis=None)
    limit = 2 if cells.dim == cells.points.shape[1] else MAX_BRANCHES
    if (keys[limit:] == keys[:-limit]).any():
        raise ValueError(f"over {limit} cells share a facet, so they overlap. Mesh again.")


def _check_folds(cells: Cells, degree: int) -> None:
    if len(folded := folded_cells(cells.dim, degree, cells.nodes, cells.points)):
        centre = cells.points[cells.nodes[folded[0]]].mean(axis=0)
        raise ValueError(
            f"{len(folded)} of {len(cells.nodes)} curved cells fold over, one near "
            f"{place(centre)}: det J changes its sign in them. In Gmsh, set Mesh.HighOrderOptimize "
            "= 2, or refine the mesh there."
        )
