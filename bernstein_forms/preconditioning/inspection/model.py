"""The operator that a cycle inverts: α (du, dv) + β (u, v), with constant tensors on each cell.

Constant coefficients make the action several times cheaper, and give all matrices as combinations
of a few reference ones.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...elements.definition import has_trace
from ...fem.compiling import Compiler
from ...fem.geometry import num_owned_cells
from ...fem.parallel import on_any_rank
from ...fem.types import SCALAR, Array, Indices
from ...kernels.analysis.fields import Channel, Layout
from ...kernels.analysis.pointwise import Product
from ...kernels.arrays import in_batches
from ...kernels.execution.integral import Pairing
from ..functions.reference import component_map, equilateral_axes, exact_rule, order_maps, root
from ..functions.sorting import SortedCells
from .coefficients import is_mirrored
from .materials import HardMaterial
from .tensors import condition, magnitude, transformed

PART = 2**17
"""So many integrals at a time stay in the processor's cache."""


class Term(NamedTuple):
    """A constant tensor on each of some cells, which pairs the fields' values or derivatives."""

    derivative: bool
    facet: int | None
    cells: Indices
    tensors: Array
    """The axes are (field and component, field and component, cell)."""
    is_trace: bool = False


def cell_terms(mass: Array, stiffness: Array) -> list[Term]:
    """The terms for the tensors of the values and of the derivatives on all owned cells."""
    everywhere = np.arange(mass.shape[2], dtype=np.int32)
    return [Term(False, None, everywhere, mass), Term(True, None, everywhere, stiffness)]


class Model:
    """Some terms for fields that have one element.

    Attributes:
        cells: The sorted cells.
        terms: The `cell_terms`, and then those on facets.
        is_massless: Whether the mass term is only there to make the model definite.
        peaks: For each owned cell, the most that a form's coefficient has over the model's. The
            map of a curved cell counts as a coefficient.
        material: The hard material.
        rough: Which owned cells get a direct solve.
    """

    def __init__(self, cells: SortedCells, terms: list[Term], compiler: Compiler) -> None:
        self.cells, self.terms, self._compiler = cells, terms, compiler
        self.rough = np.zeros(num_owned_cells(cells.mesh), bool)
        self.peaks, self.is_massless = np.ones(len(self.rough)), False
        self.material = HardMaterial(self.rough, "")

    def magnitude(self) -> "Model":
        """A positive definite model with tensors of the same size."""
        terms = [term._replace(tensors=magnitude(term.tensors)) for term in self.terms]
        other = Model(self.cells, terms, self._compiler)
        other.rough, other.peaks, other.is_massless = self.rough, self.peaks, self.is_massless
        return other

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether its tensors are, unlike a ferrite's. The first use is collective."""
        is_skew = not all(is_mirrored(term.tensors, term.tensors) for term in self.terms)
        return not on_any_rank(self.cells.mesh.comm, is_skew)

    @cached_property
    def pairings(self) -> list[Pairing]:
        """The model for the kernels. The first use is collective."""
        return self._pairings(has_mass=True)

    @cached_property
    def pairings_without_floor(self) -> list[Pairing]:
        """The same, but without the mass term if it `is_massless`. That halves the cost."""
        return self._pairings(has_mass=False) if self.is_massless else self.pairings

    @cached_property
    def on_equilateral(self) -> list[Array]:
        """The tensors of the values and the derivatives, summed over the fields, for each owned
        cell as the image of the equilateral one."""
        definition, copies, found = self.cells.definition, self.cells.copies, []
        for term in self.terms[:2]:
            back = np.linalg.inv(equilateral_axes(definition.n))
            turn = component_map(definition, term.derivative, back)
            tensors = term.tensors.reshape(copies, len(turn), copies, len(turn), -1)
            found.append(transformed(np.einsum("fafbc->abc", tensors), turn))
        return found

    @cached_property
    def distortions(self) -> Array:
        """How far each owned cell is from equilateral, in the metric of the coefficients."""
        found = np.ones(len(self.rough))
        for tensors in self.on_equilateral:
            if len(tensors) > 1:
                squares = np.where(tensors.any(axis=(0, 1)), condition(tensors), 1)
                found = np.maximum(found, np.sqrt(squares))
        return found

    def integrals(
        self, functions: Array, pair: Callable[[Array], Array]
    ) -> Iterator[tuple[Indices, Array]]:
        """Energies of functions of the sorted cell, in parts whose sums are the cells'.

        Args:
            functions: Their coefficients, with axes (basis function, function).
            pair: Takes their `root`, and gives a table with axes (component, component, ...).

        Yields:
            Some cells, and values with axes (cell, field, field, ...).
        """
        cells, definition, copies = self.cells, self.cells.definition, self.cells.copies
        # For each order, the number that each of a cell's facets has in the sorted cell.
        facets = np.argsort(cells.positions(definition.n - 1), axis=1)
        for term in self.terms:
            orders = cells.order[term.cells]
            maps = order_maps(definition, term.derivative)
            groups: dict[int | None, Array] = {None: np.arange(len(orders))}
            if term.facet is not None:
                places = facets[orders, term.facet]
                groups = {i: np.flatnonzero(places == i) for i in set(places.tolist())}
            tensors = term.tensors.reshape(*(copies, maps.shape[1]) * 2, len(orders))
            for facet, members in groups.items():
                roots = root(definition, term.derivative, facet)
                if term.is_trace and facet is not None:
                    roots = roots * has_trace(definition, facet)
                table = pair(roots @ functions)
                for chosen in np.array_split(members, len(members) * table[0, 0].size // PART + 1):
                    own, turns = tensors[..., chosen], maps[orders[chosen], None, None]
                    turned = turns.mT @ own.transpose(4, 0, 2, 1, 3) @ turns
                    yield term.cells[chosen], np.tensordot(turned, table, 2)

    def _pairings(self, has_mass: bool) -> list[Pairing]:
        inside, others = self._on_cells()
        groups = [inside if has_mass else inside[1:], *([term] for term in self.terms[2:])]
        found = [as_pairing(self.cells.layout, terms, self._compiler) for terms in groups]
        # If all cells keep the form's own integrals, the first has nothing left.
        return [pairing for pairing in found + others if pairing.coefficients] or found[:1]

    def _on_cells(self) -> tuple[list[Term], list[Pairing]]:
        """The terms on the cells as the kernels get them, and any that are not constant."""
        return self.terms[:2], []


def as_pairing(layout: Layout, terms: list[Term], compiler: Compiler) -> Pairing:
    """Terms with the same cells and facet, for the kernels. Collective."""
    comm, definition, factors = layout.mesh.comm, layout.fields[0].definition, list[Array]()
    coefficients: dict[tuple[Channel, ...], tuple[Product, ...]] = {}
    for term in terms:
        size = len(term.tensors) // len(layout.fields)
        is_used = comm.allreduce(1 * term.tensors.any(axis=2))
        step = 1 if on_any_rank(comm, not is_mirrored(term.tensors, term.tensors)) else -1
        for i, j in np.argwhere(is_used if step > 0 else np.triu(is_used)).tolist():
            places = (divmod(k, size) for k in (i, j))
            pair = tuple(Channel(f, term.derivative, c, term.is_trace) for f, c in places)
            coefficients[pair] = coefficients[pair[::step]] = (Product(None, len(factors)),)
            factors.append(term.tensors[i, j])
    rule, count = exact_rule(definition.n, definition.degree, terms[0].facet), len(terms[0].cells)
    points = in_batches(np.zeros((count, len(rule.weights), 0)))
    data = in_batches(np.array(factors, SCALAR).reshape(len(factors), count).T[:, None])
    return Pairing(layout, layout, coefficients, rule, terms[0].cells, points, data, compiler)
