"""Gmsh's numbers for the kinds of element, up to its highest degrees."""

from math import comb

from .contents import SIMPLICES, Kind, no_simplices

COMPLETE = {
    "vertex": (15,),
    "line": (1, 8, 26, 27, 28, *range(62, 67)),
    "triangle": (2, 9, 21, 23, 25, *range(42, 47)),
    "tetra": (4, 11, 29, 30, 31, *range(71, 76)),
    "quad": (3, 10, 36, 37, 38, *range(47, 52)),
}
"""For the degrees 1, 2, ... Quads may lie beside a mesh of tetrahedra, and are passed over."""
INCOMPLETE = {"triangle": (20, 22, 24, *range(52, 57)), "tetra": (137, 32, 33, *range(79, 84))}
INCOMPLETE |= {"quad": (16, 39, 40, 41, *range(57, 62))}
"""For the degrees up to 10, with nodes on the edges only."""
SOLIDS = dict.fromkeys([5, 12, 17, *range(92, 106)], "hexahedron")
SOLIDS |= dict.fromkeys([6, 13, 18, 90, 91, *range(106, 118)], "prism")
SOLIDS |= dict.fromkeys([7, 14, 19, *range(118, 132)], "pyramid")
KINDS = {
    number: Kind(shape, SIMPLICES.index(shape) if shape in SIMPLICES else 2, p, table is COMPLETE)
    for table in (COMPLETE, INCOMPLETE)
    for shape, numbers in table.items()
    for p, number in enumerate(numbers, 1 if table is COMPLETE else 11 - len(numbers))
}


def _count(shape: str, dim: int, degree: int, is_complete: bool) -> int:
    if shape == "quad":
        return (degree + 1) ** 2 if is_complete else 4 * degree
    return comb(degree + dim, dim) if is_complete else dim + 1 + comb(dim + 1, 2) * (degree - 1)


NODE_COUNTS = {number: _count(*kind) for number, kind in KINDS.items()}


def node_count(number: int) -> int:
    """The number of nodes of an element of some type."""
    if number not in NODE_COUNTS:
        raise no_simplices(SOLIDS.get(number, f"type {number}"))
    return NODE_COUNTS[number]
