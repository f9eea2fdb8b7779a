"""Blocks from the lists of elements that most formats have."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from .contents import SIMPLICES, Block, Kind, block
from .node_order import degree_from_nodes, from_vtk

Element = tuple[str, int, tuple[Any, ...]]
"""The name of its type if it is no simplex and else "", its dimension, and its nodes' labels."""


def blocks_of(members: Iterable[tuple[Element, int]], labels: Iterable[Any]) -> list[Block]:
    """From elements that each have a group, and the labels of all points."""
    lists, rows = defaultdict(list), {label: row for row, label in enumerate(labels)}
    for (other, dim, nodes), group in members:
        lists[other, dim, len(nodes)].append([group, *(rows.get(node, -1) for node in nodes)])
    tables = {key: np.array(table) for key, table in lists.items()}
    return [typed_block(*key[:2], table[:, 1:], table[:, 0]) for key, table in tables.items()]


def typed_block(shape: str, dim: int, nodes: Any, groups: Any) -> Block:
    """A block of simplices whose nodes are in VTK's order, or of another shape that has a name."""
    if shape not in ("", *SIMPLICES):
        return block(Kind(shape, dim), np.zeros((len(nodes), 1), np.int64), groups)
    kind = Kind(SIMPLICES[dim], dim, degree_from_nodes(dim, nodes.shape[1]))
    return block(kind, from_vtk(kind, nodes), groups)
