"""What the values of a form's coefficients say about it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ...elements.definition import Definition, bernstein_coefficients
from ...fem.geometry import num_owned_cells
from ...fem.parallel import OutOfReach, on_any_rank
from ...fem.types import IS_COMPLEX, Array
from ...kernels.analysis.fields import Layout
from ...kernels.analysis.pointwise import Product
from ...kernels.execution.blocks import BlockForm
from ...kernels.execution.integral import Pairing
from ..functions.reference import root
from .tensors import ROUND_OFF, UnitTensors, trace


class Quantity(NamedTuple):
    """The value of a field, or its grad, curl or div. Fields are counted through all spaces."""

    field: int
    derivative: bool


class Unknown(NamedTuple):
    """A field, and where it stands among the spaces of a form."""

    definition: Definition
    space: int
    layout: Layout
    position: int
    """Its number in the layout."""


class Entry(NamedTuple):
    """One component of the coefficient that pairs two quantities in an integral."""

    integral: Pairing
    quantities: tuple[Quantity, Quantity]
    components: tuple[int, int]
    products: tuple[Product, ...]
    is_trace: bool
    """Whether it is on facets, and sees only the traces of both."""


class Coefficients:
    """The reference coefficients of a square form at its last update.

    A `facet` is a local facet of the cells, for terms on ds and dS, or None for the cells.

    Attributes:
        form: The form.
        mesh: The mesh of its first space.
        fields: Its fields.
        integrals: Its integrals, for the spaces of each block.
        unit: The tensors that a coefficient of one would give.
    """

    def __init__(
        self,
        form: BlockForm,
        unit: UnitTensors | None = None,
        part: tuple[list[Unknown], list[Pairing]] | None = None,
    ) -> None:
        """`unit` may come from other coefficients of the form. A `part` is some of its fields, and
        the integrals that stand for their block."""
        self.form, self.mesh = form, form.trial.layouts[0].mesh
        self.fields = [
            Unknown(field.definition, index, layout, position)
            for index, layout in enumerate(form.trial.layouts)
            for position, field in enumerate(layout.fields)
        ]
        self.integrals: dict[tuple[int, int], Sequence[Pairing]]
        self.integrals = {place: block.integrals for place, block in form.blocks.items()}
        if part:
            self.fields, self.integrals = part[0], {(0, 0): part[1]}
        self.unit = unit if unit and unit.is_current() else UnitTensors(self.mesh)
        self._entries = list(self._find_entries())
        self._known_scalars: dict[tuple[bool, tuple[int, ...]], Array] = {}
        self._known_ranges: dict[tuple[Quantity, Any], tuple[Array, Array]] = {}

    @cached_property
    def groups(self) -> dict[int, list[int]]:
        """For each of our elements among the form's `parts`, the fields of its components."""
        found = dict[int, list[int]]()
        for label, (space, part) in enumerate(self.form.trial.parts):
            for i, field in enumerate(self.fields):
                place = field.layout.fields[field.position].dofs[0] - part.start
                if field.space == space and 0 <= place < part.element.dim:
                    found.setdefault(label, []).append(i)
        return found

    def refuse(self, condition: object, reason: str) -> None:
        """Raise OutOfReach on all ranks if a condition holds on any. Collective."""
        if on_any_rank(self.mesh.comm, condition):
            raise OutOfReach(reason)

    def pairs(self, on_facets: bool = False) -> set[tuple[Quantity, Quantity]]:
        """The pairs of test and trial quantities that the form couples."""
        entries = (e for e in self._entries if (e.integral.rule.facet is not None) == on_facets)
        return {entry.quantities for entry in entries}

    def facet_terms(self) -> list[tuple[bool, int]]:
        """The kinds of term that the form has on facets, as pairs (derivative, facet)."""
        derivatives = sorted({row.derivative for row, _ in self.pairs(on_facets=True)})
        return list(product(derivatives, range(self.mesh.topology.dim + 1)))

    def sees_traces(self, derivative: bool, facet: int) -> bool:
        """Whether all terms of one kind on facets see only traces."""
        entries = (e for e in self._entries if e.integral.rule.facet == facet)
        return all(e.is_trace for e in entries if e.quantities[0].derivative == derivative)

    def means(self, rows: Quantity, columns: Quantity, facet: int | None = None) -> Array:
        """A block's means, with axes (row, column, owned cell). They are real if they can be."""
        found = self._means.get((rows, columns, facet))
        if found is None:
            return np.zeros((*map(self._size, (rows, columns)), num_owned_cells(self.mesh)))
        return found.real if self.is_real else found

    def tensors(self, fields: Sequence[int], derivative: bool, facet: int | None = None) -> Array:
        """The means between some fields' values or derivatives, as one block."""
        quantities = [Quantity(field, derivative) for field in fields]
        return self.joined(quantities, quantities, facet)

    def joined(self, rows: list[Quantity], columns: list[Quantity], facet: int | None) -> Array:
        """The means between several quantities, as one block."""
        blocks = [[self.means(row, column, facet) for column in columns] for row in rows]
        return blocks[0][0] if len(rows + columns) == 2 else np.vstack([*map(np.hstack, blocks)])

    def samples(self, quantity: Quantity) -> Iterator[Array]:
        """A quantity's own block at a few points of each cell, or at one if it is constant."""
        own = self._own_entries(quantity)
        varies = any(point is not None for entry in own for point, _ in entry.products)
        for share in np.linspace(0, 1, 4 if varies else 1):
            found = np.zeros_like(self.means(quantity, quantity))
            for entry in own:
                points = entry.integral.point_data
                values = _values(entry, points[:, [round(share * (points.shape[1] - 1))]])
                _add(found[entry.components], entry.integral, values)
            yield found

    @cached_property
    def is_real(self) -> bool:
        """Whether the coefficients on this rank are real."""
        return not (IS_COMPLEX and any(means.imag.any() for means in self._means.values()))

    @property
    def has_negative_weights(self) -> bool:
        """Whether a rule has some, as Basix's default ones on tetrahedra do at 3, 7 and 8."""
        return any(entry.integral.rule.weights.min() < 0 for entry in self._entries)

    def ranges(self, field: int, derivative: bool, part: Any = np.real) -> tuple[Array, Array]:
        """The least and the largest trace of a field's own block at the points of each cell."""
        quantity = Quantity(field, derivative)
        if self.is_real and (self._ranges(quantity, np.real)[0] >= 0).all():
            part = np.real  # That is known already, and the magnitudes are the same.
        return self._ranges(quantity, part)

    def mean_sizes(self, field: int, derivative: bool) -> Array:
        """The mean and the harmonic mean of the modulus of that trace, on each owned cell."""
        mean, harmonic = found = np.zeros((2, num_owned_cells(self.mesh)))
        for integral, values in self._traces(Quantity(field, derivative)).items():
            weights = np.abs(integral.rule.weights[: values.shape[1]])
            _add(mean, integral, np.average(np.abs(values), 1, weights))
            with np.errstate(divide="ignore"):
                _add(harmonic, integral, 1 / np.average(1 / np.abs(values), 1, weights))
        return found

    def scalars(self, derivative: bool, fields: Sequence[int] = ()) -> Array:
        """α or β by owned cell, for some or all fields, of one element. A tensor gives its mean."""
        fields = tuple(fields or range(len(self.fields)))
        if (key := (derivative, fields)) not in self._known_scalars:
            unit = trace(self.unit(self.fields[fields[0]].definition, derivative)) * len(fields)
            self._known_scalars[key] = trace(self.tensors(fields, derivative)) / unit
        return self._known_scalars[key]

    def flatness(self, field: int) -> Array:
        """On each owned cell, how much less mass than on average a field has in some direction."""
        return self.unit.flatness(self.fields[field].definition)

    def diagonal(self, field: int, beta: Array | float = 0) -> Array:
        """A rough diagonal of a field's own cell matrices, with axes (cell, basis function), and
        with a mass term added."""
        definition = self.fields[field].definition
        sizes = [np.abs(trace(self.tensors([field], derivative))) for derivative in (False, True)]
        sizes[0] += beta * trace(self.unit(definition, False))
        for derivative, facet in self.facet_terms():
            sizes[derivative] += np.abs(trace(self.tensors([field], derivative, facet)))
        norms = [(root(definition, d) ** 2).sum(axis=1).mean(axis=0) for d in (False, True)]
        # A function without a derivative gets a share of the others'.
        norms[1] += 1e-2 * norms[0]
        return np.column_stack(sizes) @ np.array(norms)

    @cached_property
    def _means(self) -> dict[tuple[Quantity, Quantity, int | None], Array]:
        means: dict[tuple[Quantity, Quantity, int | None], Array] = {}
        averaged: dict[Pairing, Array] = {}
        for entry in self._entries:
            integral = entry.integral
            key = (*entry.quantities, entry.integral.rule.facet)
            if integral not in averaged:
                weights = integral.rule.weights / integral.rule.weights.sum()
                averaged[integral] = np.einsum("q,bqfl->bfl", weights, integral.point_data)[:, None]
            if key not in means:
                shape = *map(self._size, entry.quantities), num_owned_cells(self.mesh)
                means[key] = np.zeros(shape, integral.cell_data.dtype)
            _add(means[key][entry.components], integral, _values(entry, averaged[integral]))
        return means

    def _ranges(self, quantity: Quantity, part: Any) -> tuple[Array, Array]:
        if (quantity, part) in self._known_ranges:
            return self._known_ranges[quantity, part]
        least, largest = np.zeros((2, num_owned_cells(self.mesh)))
        for integral, values in self._traces(quantity).items():
            by_point = np.ascontiguousarray(part(values).transpose(1, 0, 2))
            _add(least, integral, by_point.min(axis=0))
            _add(largest, integral, by_point.max(axis=0))
        return self._known_ranges.setdefault((quantity, part), (least, largest))

    def _traces(self, quantity: Quantity) -> dict[Pairing, Array]:
        """Those of a quantity's own block in each integral on cells, as `_values` gives them."""
        traces = dict[Pairing, Any]()
        for entry in self._own_entries(quantity):
            if entry.components[0] == entry.components[1]:
                values = _values(entry, entry.integral.point_data)
                traces[entry.integral] = traces.get(entry.integral, 0) + values
        return traces

    def _own_entries(self, quantity: Quantity) -> list[Entry]:
        on_cells = (entry for entry in self._entries if entry.integral.rule.facet is None)
        return [entry for entry in on_cells if entry.quantities == (quantity, quantity)]

    def _find_entries(self) -> Iterator[Entry]:
        first = np.cumsum([0, *(len(layout.fields) for layout in self.form.trial.layouts)]).tolist()
        for (i, j), integrals in self.integrals.items():
            for integral in integrals:
                for (row, column), products in integral.coefficients.items():
                    rows = Quantity(first[i] + row.field, row.derivative)
                    quantities = rows, Quantity(first[j] + column.field, column.derivative)
                    components = row.component, column.component
                    is_trace = row.is_trace and column.is_trace
                    yield Entry(integral, quantities, components, products, is_trace)

    def _size(self, quantity: Quantity) -> int:
        definition = self.fields[quantity.field].definition
        return len(bernstein_coefficients(definition, quantity.derivative))


def is_mirrored(block: Array, mirror: Array) -> bool:
    """Whether a block of means is the transpose of another."""
    difference = np.abs(block - mirror.transpose(1, 0, 2)).sum(axis=(0, 1))
    return bool((difference <= ROUND_OFF * np.abs(block).sum(axis=(0, 1))).all())


def _values(entry: Entry, points: Array) -> Array:
    """A coefficient from some point factors, with axes (batch, point or 1, lane)."""
    cells = entry.integral.cell_data
    total = np.zeros_like(cells, shape=(len(points), 1, points.shape[3]))
    for point, cell in entry.products:
        values: Any = 1 if point is None else points[:, :, point]
        total = total + (values if cell is None else values * cells[:, :, cell])
    return total


def _add(totals: Array, integral: Pairing, values: Array) -> None:
    """Add a value for each lane of an integral to the totals of the owned cells."""
    count = np.searchsorted(integral.cells, np.int32(len(totals)))
    np.add.at(totals, integral.cells[:count], values.ravel()[:count])
