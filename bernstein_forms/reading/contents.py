"""What a mesh file holds, in terms that all formats share."""

import codecs
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

Integers = npt.NDArray[np.integer[Any]]
Reals = npt.NDArray[np.float64]

NO_GROUP = np.iinfo(np.int32).min
MAX_TAG = np.iinfo(np.int32).max
MAX_GROWTH = 100
"""A file may stand for so many numbers for each of its bytes, by references or by groups."""
SIMPLICES = ("vertex", "line", "triangle", "tetra")


class Kind(NamedTuple):
    """A kind of element. Shapes have meshio's names."""

    shape: str
    dim: int
    degree: int = 1
    is_complete: bool = True
    """Whether it has the nodes inside its faces and its volume, besides those on its edges."""


class Block(NamedTuple):
    """Elements of one kind. One that is in several groups is listed once for each."""

    kind: Kind
    nodes: Integers
    """Rows of the points, with axes (element, node). Simplices have them in Basix's order."""
    groups: Integers
    """The number of each element's group, or NO_GROUP."""


class Group(NamedTuple):
    """The name of a group."""

    name: str
    dim: int
    number: int


class Contents(NamedTuple):
    """All points and elements of a file, and what its user should be warned of."""

    points: Reals
    blocks: list[Block]
    names: list[Group]
    warnings: list[str]


def block(kind: Kind, nodes: Integers, groups: Integers | int = NO_GROUP) -> Block:
    """A block from a group for each element, or one for all."""
    groups = np.broadcast_to(groups, len(nodes))
    check_tags(groups[groups != NO_GROUP])
    return Block(kind, whole_numbers(nodes, "an element"), groups.astype(np.int32))


def no_simplices(shape: str) -> ValueError:
    """The error for cells of another shape."""
    return ValueError(
        f"it has {shape} cells, and Bernstein forms need simplices: triangles or tetrahedra. In "
        "Gmsh, mesh without Recombine."
    )


def check_tags(tags: npt.NDArray[Any]) -> None:
    """Refuse those that DOLFINx cannot hold."""
    if (large := tags[(tags > MAX_TAG) | (tags < -MAX_TAG)]).size:
        raise ValueError(f"its tag {large[0]} is too large: DOLFINx has 32 bits for a group.")


def are_whole(values: npt.NDArray[Any]) -> bool:
    """Whether all are integers, and small enough to be exact as floats."""
    return bool(((values == np.rint(values)) & (np.abs(values) < 2**53)).all())


def whole_numbers(values: npt.NDArray[Any], owner: str) -> Integers:
    """The values as integers, or ValueError."""
    if values.dtype.kind == "f" and not are_whole(values):
        raise ValueError(f"{owner} has a fraction or a huge number in place of an integer.")
    return values.astype(np.int64)


def distinct_rows(rows: Integers) -> tuple[Integers, Integers]:
    """The first position of each distinct row, and for each row the number of its distinct one.

    That is `np.unique` with an axis, in a fifth of the time.
    """
    if rows.shape[1] > 1 and np.abs(rows).max(initial=0) < 2**31:  # Two numbers make one key.
        rows = np.pad(rows, [(0, 0), (0, rows.shape[1] % 2)])
        rows = rows.astype(np.int32, order="C").view(np.int64)
    order = np.lexsort(rows.T)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def place(point: Reals) -> str:
    """A point for a message."""
    return f"({', '.join(f'{x:.6g}' for x in point)})"


def as_utf8(content: bytes) -> bytes:
    """Editors on Windows add a mark of the byte order, or save as UTF-16."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def lines_of(path: Path, opened: Callable[..., Any] = open) -> list[str]:
    """Those that are not blank. Bytes that are no UTF-8 stand only in names and comments."""
    with opened(path, "rb") as file:
        return list(filter(str.strip, as_utf8(file.read()).decode(errors="replace").splitlines()))
