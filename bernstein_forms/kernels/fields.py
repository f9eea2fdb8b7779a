"""A function space as a list of fields, each with one scalar or Piola-mapped element."""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..elements.definition import Definition, bernstein_coefficients
from ..elements.ufl_elements import definition_of
from ..fem.dofs import (
    cell_dofs,
    cell_transformation,
    coordinate_list,
    orientations,
    stored_components,
)
from .jit import Sparse, grouped


class Field(NamedTuple):
    """One part of a mixed element, or one component of a blocked one."""

    definition: Definition
    dofs: range
    """Its basis functions among those of the cell."""


class Channel(NamedTuple):
    """One reference component of the value of a field, or of its grad, curl or div."""

    field: int
    derivative: bool
    component: int


class Layout:
    """The fields of a space.

    Attributes:
        space: The DOLFINx space.
        fields: The fields. Parts with other elements than ours have none.
        components: For each flat component of a function, (field, component of it), or None.
        size: The number of basis functions of a cell.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.space = space
        self.fields: list[Field] = []
        self.components: list[tuple[int, int] | None] = []
        self.size = 0
        self._add(space.ufl_element())

    @cached_property
    def dofs(self) -> npt.NDArray[np.int32]:
        """The local DOFs, with axes (cell, basis function)."""
        return cell_dofs(self.space)

    @cached_property
    def transformations(self) -> Sparse:
        """Reference coefficients (rows) from those of the mesh (columns).

        The groups are (orientation of the cell, row).
        """
        all_bits, _ = orientations(self.space.mesh)
        pieces: list[tuple[Any, ...]] = [(np.zeros(0, int),) * 4]
        for (index, bits), (definition, dofs) in product(enumerate(all_bits), self.fields):
            columns, rows, values = coordinate_list(cell_transformation(definition, bits))
            rows, columns = (np.asarray(dofs)[local] for local in (rows, columns))
            pieces.append((index * self.size + rows, rows, columns, values))
        return grouped(len(all_bits) * self.size, *map(np.concatenate, zip(*pieces, strict=True)))

    def degree(self, channel: Channel) -> int:
        """The polynomial degree of a channel."""
        return max(self.fields[channel.field].definition.degree - channel.derivative, 0)

    def expansion(self, channel: Channel) -> tuple[Any, Any, Any]:
        """The non-zero Bernstein coefficients of a channel, as (α, basis function, value)."""
        definition, dofs = self.fields[channel.field]
        table = bernstein_coefficients(definition, channel.derivative)[channel.component]
        alphas, functions = np.nonzero(table)
        return alphas, np.asarray(dofs)[functions], table[alphas, functions]

    def _add(self, element: Any) -> None:
        if element.is_mixed:
            for part in element.sub_elements:
                self._add(part)
            return
        shape = element.pullback.physical_value_shape(element, self.space.mesh.ufl_domain())
        definition, first, blocks = definition_of(element), len(self.fields), element.block_size
        end = self.size + element.dim
        if definition is None:
            self.components += [None] * int(np.prod(shape))
        else:
            self.fields += [
                Field(definition, range(self.size + b, end, blocks)) for b in range(blocks)
            ]
            for flat in stored_components(shape, element.is_symmetric):
                self.components.append((first, flat) if definition.proxy else (first + flat, 0))
        self.size = end
