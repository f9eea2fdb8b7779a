"""The order in which mesh formats list the nodes of a curved simplex."""

from math import comb
from typing import NamedTuple

import basix
import numpy as np
import numpy.typing as npt

from ..elements.definition import CELLS


class Convention(NamedTuple):
    """The directed edges and faces of a tetrahedron. A triangle has the first three edges."""

    edges: tuple[tuple[int, ...], ...]
    faces: tuple[tuple[int, ...], ...]


GMSH = Convention(
    ((0, 1), (1, 2), (2, 0), (3, 0), (3, 2), (3, 1)), ((0, 2, 1), (0, 1, 3), (0, 3, 2), (3, 1, 2))
)
VTK = Convention(((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)), ())
"""Up to degree 2, which is as far as XDMF goes."""


def degree_from_nodes(dim: int, count: int) -> int:
    """The degree of the Lagrange simplex with so many nodes."""
    for degree in range(1, count):
        if comb(degree + dim, dim) == count:
            return degree
    raise ValueError(f"no complete simplex of dimension {dim} has {count} nodes.")


def to_basix(convention: Convention, dim: int, degree: int) -> list[int]:
    """For each node of Basix's equispaced element, its position in the file."""
    cell, variant = basix.CellType[list(CELLS)[dim - 1]], basix.LagrangeVariant.equispaced
    points = basix.create_element(basix.ElementFamily.P, cell, degree, variant).points
    position = {tuple(node[1:]): i for i, node in enumerate(_lattice(convention, dim, degree))}
    return [position[tuple(node)] for node in np.rint(points * degree).astype(int)]


def _lattice(convention: Convention, dim: int, degree: int) -> list[npt.NDArray[np.int64]]:
    """The nodes as multi-indices: vertices, edges, then faces and interior as smaller simplices."""
    unit = np.eye(dim + 1, dtype=np.int64)
    if degree <= 0:
        return [0 * unit[0]] if degree == 0 else []
    nodes = list(degree * unit)
    for a, b in convention.edges[: comb(dim + 1, 2)]:
        nodes += [(degree - i) * unit[a] + i * unit[b] for i in range(1, degree)]
    facets = convention.faces if dim == 3 else ()
    for face in (*facets, tuple(range(dim + 1))) if dim > 1 else ():
        smaller = _lattice(convention, len(face) - 1, degree - len(face))
        nodes += [(node + 1) @ unit[list(face)] for node in smaller]
    return nodes
