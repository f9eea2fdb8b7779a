"""Gmsh's numbers for the kinds of element, up to its highest degrees."""

from collections.abc import Callable, Iterator
from math import comb
from typing import NamedTuple

from .contents import Kind


class _Shape(NamedTuple):
    name: str
    dim: int
    edges: int
    count: Callable[[int], int]
    """The number of nodes of the complete element of a degree."""
    complete: tuple[int, ...]
    """The numbers for the degrees 1, 2, ..."""
    incomplete: tuple[int, ...] = ()
    """The numbers for the highest degrees, with nodes on the edges only."""


_SHAPES = (
    _Shape("vertex", 0, 0, lambda p: 1, (15,)),
    _Shape("line", 1, 1, lambda p: p + 1, (1, 8, 26, 27, 28, *range(62, 67))),
    _Shape(
        "triangle",
        2,
        3,
        lambda p: comb(p + 2, 2),
        (2, 9, 21, 23, 25, *range(42, 47)),
        (20, 22, 24, *range(52, 57)),
    ),
    _Shape(
        "tetra",
        3,
        6,
        lambda p: comb(p + 3, 3),
        (4, 11, 29, 30, 31, *range(71, 76)),
        (137, 32, 33, *range(79, 84)),
    ),
    _Shape(
        "quad",
        2,
        4,
        lambda p: (p + 1) ** 2,
        (3, 10, 36, 37, 38, *range(47, 52)),
        (16, 39, 40, 41, *range(57, 62)),
    ),
    _Shape(
        "hexahedron", 3, 12, lambda p: (p + 1) ** 3, (5, 12, *range(92, 99)), (17, *range(99, 106))
    ),
    _Shape(
        "prism",
        3,
        9,
        lambda p: (p + 1) * comb(p + 2, 2),
        (6, 13, 90, 91, *range(106, 111)),
        (18, *range(111, 118)),
    ),
    _Shape(
        "pyramid",
        3,
        8,
        lambda p: comb(2 * p + 4, 3) // 4,
        (7, 14, *range(118, 125)),
        (19, *range(125, 132)),
    ),
)


def _types() -> Iterator[tuple[int, Kind, int]]:
    for shape in _SHAPES:
        for p, number in enumerate(shape.complete, start=1):
            yield number, Kind(shape.name, shape.dim, p), shape.count(p)
        for p, number in enumerate(
            shape.incomplete, len(shape.complete) - len(shape.incomplete) + 1
        ):
            count = shape.count(1) + shape.edges * (p - 1)
            yield number, Kind(shape.name, shape.dim, p, is_complete=False), count


KINDS = {number: kind for number, kind, _ in _types()}
NODE_COUNTS = {number: count for number, _, count in _types()}


def node_count(number: int) -> int:
    """The number of nodes of an element of some type."""
    if number not in NODE_COUNTS:
        raise ValueError(f"it has elements of the unknown type {number}. Save simplices only.")
    return NODE_COUNTS[number]
