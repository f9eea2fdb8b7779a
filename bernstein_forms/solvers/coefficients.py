"""What the values of a form's coefficients say about it."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from ..elements.definition import Definition, bernstein_coefficients
from ..fem.geometry import num_owned_cells
from ..kernels.blocks import BlockForm
from ..kernels.fields import Layout
from ..kernels.integral import CellIntegral
from ..kernels.pointwise import Product

Array = npt.NDArray[Any]

ROUND_OFF = 1e-12


class Quantity(NamedTuple):
    """The value of a field, or its grad, curl or div. Fields are counted through all spaces."""

    field: int
    derivative: bool


class Unknown(NamedTuple):
    """A field, and where it stands among the spaces of a form."""

    definition: Definition
    space: int
    layout: Layout
    dofs: range
    """Its basis functions among those of the cell."""

    @property
    def cell_dofs(self) -> npt.NDArray[np.int32]:
        """Its local DOFs, with axes (cell, basis function)."""
        return self.layout.dofs[:, self.dofs.start : self.dofs.stop : self.dofs.step]


class Entry(NamedTuple):
    """One component of the coefficient that pairs two quantities in an integral."""

    integral: CellIntegral
    quantities: tuple[Quantity, Quantity]
    components: tuple[int, int]
    products: tuple[Product, ...]


class Coefficients:
    """The reference coefficients of a square form at its last update. Nothing here communicates.

    Attributes:
        form: The form.
        mesh: The mesh of its first space.
        fields: Its fields.
    """

    def __init__(self, form: BlockForm) -> None:
        self.form, self.mesh = form, form.trial.spaces[0].mesh
        self.fields = [
            Unknown(field.definition, index, layout, field.dofs)
            for index, layout in enumerate(form.trial.layouts)
            for field in layout.fields
        ]

    @cached_property
    def pairs(self) -> set[tuple[Quantity, Quantity]]:
        """The pairs of test and trial quantities that the form couples."""
        return {entry.quantities for entry in self._entries()}

    def means(self, rows: Quantity, columns: Quantity) -> Array:
        """The real part of a block's mean on each cell, with axes (cell, row, column)."""
        found = self._means.get((rows, columns))
        return np.zeros(self._shape(rows, columns)) if found is None else found.real

    def is_real(self) -> bool:
        """Whether the coefficients are real."""
        terms = (term for block in self.form.blocks.values() for term in block.integrals)
        arrays = (data for term in terms for data in (term.point_data, term.cell_data))
        return not any(np.iscomplexobj(data) and data.imag.any() for data in arrays)

    def is_symmetric(self, rows: Quantity, columns: Quantity, sign: float = 1) -> bool:
        """Whether a block's means are `sign` times the transposes of its mirror image's."""
        block, mirror = self.means(rows, columns), self.means(columns, rows).mT
        difference = np.abs(block - sign * mirror).sum(axis=(1, 2))
        return bool((difference <= ROUND_OFF * np.abs(block).sum(axis=(1, 2))).all())

    def is_negative_somewhere(self, quantity: Quantity, sign: float = 1) -> bool:
        """Whether `sign` times a diagonal entry of a block is negative at a point."""
        return any(
            (sign * _values(entry, entry.integral.point_data).real < 0).any()
            for entry in self._entries()
            if entry.quantities == (quantity, quantity) and len(set(entry.components)) == 1
        )

    def diagonal(self, field: int) -> Array:
        """A rough diagonal of a field's own cell matrices, with axes (cell, basis function)."""
        definition, sizes, norms = self.fields[field].definition, [], []
        for derivative in (False, True):
            quantity = Quantity(field, derivative)
            sizes.append(np.abs(self.means(quantity, quantity).trace(axis1=1, axis2=2)))
            norms.append((bernstein_coefficients(definition, derivative) ** 2).sum(axis=(0, 1)))
        # A function without a derivative gets a share of the others'.
        norms[1] += 1e-2 * norms[0]
        return np.column_stack(sizes) @ np.array(norms)

    @cached_property
    def _means(self) -> dict[tuple[Quantity, Quantity], Array]:
        means: dict[tuple[Quantity, Quantity], Array] = {}
        averaged: dict[CellIntegral, Array] = {}
        for entry in self._entries():
            integral, (row, column) = entry.integral, entry.components
            if integral not in averaged:
                weights = integral.rule.weights / integral.rule.weights.sum()
                averaged[integral] = np.einsum("q,bqfl->bfl", weights, integral.point_data)[:, None]
            values = _values(entry, averaged[integral]).ravel()[: len(integral.cells)]
            if entry.quantities not in means:
                means[entry.quantities] = np.zeros(self._shape(*entry.quantities), values.dtype)
            np.add.at(means[entry.quantities][:, row, column], integral.cells, values)
        return means

    def _entries(self) -> Iterator[Entry]:
        first = np.cumsum([0, *(len(layout.fields) for layout in self.form.trial.layouts)]).tolist()
        for (i, j), block in self.form.blocks.items():
            for integral in block.integrals:
                for (row, column), products in integral.pointwise.coefficients.items():
                    quantities = (
                        Quantity(first[i] + row.field, row.derivative),
                        Quantity(first[j] + column.field, column.derivative),
                    )
                    yield Entry(integral, quantities, (row.component, column.component), products)

    def _shape(self, *quantities: Quantity) -> tuple[int, ...]:
        counts = (
            len(bernstein_coefficients(self.fields[field].definition, derivative))
            for field, derivative in quantities
        )
        return num_owned_cells(self.mesh), *counts


def _values(entry: Entry, points: Array) -> Array:
    """A coefficient from some point factors, with axes (batch, point or 1, lane)."""
    cells = entry.integral.cell_data
    total = np.zeros_like(cells, shape=(len(points), 1, points.shape[3]))
    for point, cell in entry.products:
        factor = 1 if cell is None else cells[:, :, cell]
        total = total + factor * (1 if point is None else points[:, :, point])
    return total
