"""The cells of a mesh with their vertices in ascending global order.

DOLFINx orients each edge and face by that order. So a sorted cell needs no DOF transformation on
its boundary, and a function of the reference cell means the same in all cells around an entity.
"""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...elements.definition import face_dofs
from ...elements.orientation import all_orders
from ...fem.dofs import numbering
from ...fem.geometry import cell_entities
from ...fem.types import Indices
from ...kernels.analysis.fields import Layout
from .stored import reference_data


class SortedCells:
    """The sorted cells of some fields that have one element. Making one is collective.

    Attributes:
        layout: The fields, one after the other.
        definition: Their element.
        copies: Their number.
        cache: The folder for compiled code and reference data.
        reference: The element's reference data.
        orders: The orders that a cell can have.
        order: The index of each local cell's order.
    """

    def __init__(self, whole: Layout, fields: Sequence[int] | None, cache: Path) -> None:
        """Take some fields of a layout, or by default all."""
        layout = whole.part(range(len(whole.fields)) if fields is None else fields)
        self.layout = layout
        self.mesh = layout.mesh
        self.copies = len(layout.fields)
        self.definition = definition = layout.fields[0].definition
        self.cache = cache
        self.reference = reference_data(definition, self.mesh.comm, cache)
        self.orders = all_orders(definition.n)[: len(self.reference.moves)]
        numbers = numbering(self.mesh.topology.index_map(0), 1)
        digits = (definition.n + 1) ** np.arange(definition.n + 1)[::-1]
        codes = np.argsort(numbers[cell_entities(self.mesh, 0)], axis=1) @ digits
        found = np.searchsorted(np.array(self.orders) @ digits, codes)
        self.order = (0 * found if definition.discontinuous else found).astype(np.int32)

    def entities(self, dim: int) -> Indices:
        """The local entities of each sorted cell, with axes (cell, entity). Collective."""
        unsorted = cell_entities(self.mesh, dim)
        return np.take_along_axis(unsorted, self.positions(dim)[self.order], axis=1)

    def positions(self, dim: int) -> Indices:
        """For each order, where each entity of the sorted cell stands among the cell's own."""
        faces = self.definition.entities[dim]
        images = [[tuple(sorted(order[v] for v in f)) for f in faces] for order in self.orders]
        return np.array([list(map(faces.index, row)) for row in images], np.int32)

    @cached_property
    def functions(self) -> dict[tuple[int, ...], range]:
        """The basis functions of each entity."""
        dofs = face_dofs(self.definition)
        if self.definition.discontinuous:
            *boundary, cell = dofs
            return dict.fromkeys(boundary, range(0)) | {cell: range(self.definition.space.dim)}
        return dofs

    def dofs(self, dim: int, cells: Any, entities: Any) -> Indices:
        """The DOFs of one entity of each of some sorted cells, with axes (field, cell, DOF).

        Those of the interior are the cell's own, and `reference.interior` turns them.
        """
        own = np.array([self.functions[face] for face in self.definition.entities[dim]])
        if dim == self.definition.n or self.layout.turns:
            places = own[self.positions(dim)]
        else:  # The dofmap is in the cell's own orientation.
            places = self.reference.moves[:, own]
        flat = cells[:, None] * self.layout.size + places[self.order[cells], entities]
        starts = (field.dofs.start for field in self.layout.fields)
        return np.array([self.layout.dofs.ravel()[flat + start] for start in starts])
