"""The nodes of curved simplices: their order in files, and those that incomplete ones lack."""

from functools import cache
from itertools import combinations
from math import comb

import basix
import numpy as np
from dolfinx.io.utils import cell_perm_vtk
from dolfinx.mesh import CellType

from ..elements.definition import simplex_cell
from .contents import Integers, Kind, Reals, distinct_rows

MAX_DEGREE = 10
GMSH_EDGES = ((0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1))
GMSH_FACES = ((0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2))


def degree_from_nodes(dim: int, count: int) -> int:
    """The degree of the Lagrange simplex with so many nodes."""
    for degree in range(1, MAX_DEGREE + 1):
        if comb(degree + dim, dim) == count:
            return degree
    raise ValueError(
        f"no simplex of dimension {dim} and degree up to {MAX_DEGREE} has {count} nodes."
    )


@cache
def lattice(dim: int, degree: int) -> Integers:
    """The nodes of Basix's equispaced element as multi-indices: vertices, edges, and the rest."""
    cell = simplex_cell(dim)
    variant = basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    return np.rint(degree * np.column_stack([1 - points.sum(axis=1), points])).astype(np.int64)


def from_gmsh(kind: Kind, nodes: Integers) -> Integers:
    """Rows of nodes of a simplex in Gmsh's order, put into Basix's."""
    if kind.degree == 1:
        return nodes
    return nodes[:, _gmsh_order(kind.dim, kind.degree)[: nodes.shape[1]]]


@cache
def _gmsh_order(dim: int, degree: int) -> list[int]:
    position = {tuple(node): i for i, node in enumerate(_gmsh_lattice(dim, degree))}
    return [position[tuple(node)] for node in lattice(dim, degree)]


def from_vtk(kind: Kind, nodes: Integers) -> Integers:
    """The same from VTK's order, which meshio and XDMF use."""
    if kind.degree == 1:
        return nodes
    return nodes[:, cell_perm_vtk(CellType[simplex_cell(kind.dim).name], nodes.shape[1])]


def completed(kind: Kind, nodes: Integers, points: Reals) -> tuple[Integers, Reals]:
    """Incomplete cells with nodes inside their faces and volumes, and the points with those added.

    The map is the one spanned by λ_i and λ_i λ_j (λ_j - λ_i)^m. That holds all quadratic maps, and
    on a face depends only on the face's own nodes, so neighbours agree.
    """
    indices, known = lattice(kind.dim, kind.degree), nodes.shape[1]
    x = indices.T / kind.degree
    bubbles = [a * b * (b - a) ** m for a, b in combinations(x, 2) for m in range(kind.degree - 1)]
    values = np.column_stack([*x, *bubbles])
    added = values[known:] @ np.linalg.inv(values[:known]) @ points[nodes]
    # A node is known to all its cells by its vertices and their weights.
    vertices, weights = nodes[:, None, : kind.dim + 1], indices[known:]
    keys = np.sort((vertices * kind.degree + weights) * (weights > 0), axis=2)
    first, numbers = distinct_rows(keys.reshape(-1, kind.dim + 1))
    nodes = np.hstack([nodes, len(points) + numbers.reshape(len(nodes), -1)])
    return nodes, np.vstack([points, added.reshape(-1, points.shape[1])[first]])


def _gmsh_lattice(dim: int, degree: int) -> list[Integers]:
    """The nodes as multi-indices: vertices, edges, then faces and interior as smaller simplices."""
    unit = np.eye(dim + 1, dtype=np.int64)
    if degree <= 0:
        return [0 * unit[0]] if degree == 0 else []
    nodes: list[Integers] = list(degree * unit)
    for a, b in GMSH_EDGES[: comb(dim + 1, 2)]:
        nodes += [(degree - i) * unit[a] + i * unit[b] for i in range(1, degree)]
    facets = GMSH_FACES if dim == 3 else ()
    for face in (*facets, tuple(range(dim + 1))) if dim > 1 else ():
        smaller = _gmsh_lattice(len(face) - 1, degree - len(face))
        nodes += [(node + 1) @ unit[list(face)] for node in smaller]
    return nodes
