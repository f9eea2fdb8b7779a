"""The operator that the preconditioner inverts: the form, with its coefficients averaged.

Constant coefficients make the action several times cheaper, and give all matrices as combinations
of a few reference ones. Cells on which a coefficient varies strongly keep it as it is.
A matched layer gets less damping, unless its cells get factors.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..elements.definition import has_trace
from ..fem.geometry import diameter, num_owned_cells
from ..fem.parallel import on_any_rank
from ..kernels.analysis.fields import Channel
from ..kernels.analysis.pointwise import Product
from ..kernels.arrays import SCALAR, in_batches
from ..kernels.execution.integral import Pairing
from .coefficients import Coefficients
from .materials import hard_material
from .phases import narrowed
from .reference import Array, component_map, equilateral_axes, exact_rule, order_maps, root
from .sorting import Indices, SortedCells
from .tensors import condition, magnitude, trace, transformed

FLOOR = 1e-4, 1e-1
"""The range for β L²/α of the mass term that the model gets where it has none."""
UNEVEN = 1.5
"""A coefficient that exceeds its mean on a cell by a larger factor is not averaged there."""
ROUGH = 100
"""One that varies so much within a cell takes 100 iterations, which cost as much as factors."""
ROUGH_IF_SIGNED = 30
"""The same for a rule with a negative weight, under which a jump can make the matrix indefinite.
With less, smooth coefficients such as saturated iron would get factors too."""
MASSLESS = 1e-12
"""Where β h²/α is less, round-off hides the mass term, and the model gets one of its own."""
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


class Model:
    """The model of the block of some fields. Collective.

    Attributes:
        cells: The sorted cells.
        terms: The terms on the cells, for values and for derivatives, and then those on facets.
            Where the form has no mass term to speak of, the first has a small one, the floor.
        is_massless: Whether the mass term is all floor.
        peaks: For each owned cell, the most that a coefficient has over its mean. The map of a
            curved cell counts as a coefficient.
        material: The hard material.
        rough: Which owned cells get a direct solve.
    """

    def __init__(
        self,
        cells: SortedCells,
        coefficients: Coefficients,
        fields: Sequence[int],
        added: tuple[Array | float, Array | float] = (0, 0),
    ) -> None:
        """`added` has tensors to add to those of the values and of the derivatives. Without
        fields, they are all that there is."""
        self.cells, self._coefficients, self._fields = cells, coefficients, fields
        self._means = [
            coefficients.tensors(fields, d) if fields else 0 * self._unit(d) for d in (False, True)
        ]
        mass, stiffness = (mean + more for mean, more in zip(self._means, added, strict=True))
        everywhere = np.arange(num_owned_cells(cells.mesh), dtype=np.int32)
        # On a flat cell, the fields along it have the least mass.
        flatness = coefficients.flatness(fields[0]) if fields else 1
        hidden = MASSLESS * np.abs(trace(stiffness)) * flatness
        is_massless = np.abs(trace(mass)) < hidden
        has_floor = on_any_rank(cells.mesh.comm, is_massless.any())
        self.is_massless = has_floor and not on_any_rank(cells.mesh.comm, mass.any())
        if has_floor:
            mass = mass + is_massless * self._least_mass(stiffness, hidden)
        self.terms = [Term(False, None, everywhere, mass), Term(True, None, everywhere, stiffness)]
        for derivative, facet in coefficients.facet_terms() if fields else ():
            tensors = coefficients.tensors(fields, derivative, facet)
            chosen = everywhere[tensors.any(axis=(0, 1))]
            is_trace = coefficients.sees_traces(derivative, facet)
            self.terms.append(Term(derivative, facet, chosen, tensors[:, :, chosen], is_trace))
        self.material = hard_material(coefficients)
        self.peaks, self.rough = self._variation()
        for i, term in enumerate(self.terms[:2] if len(fields) == 1 else ()):
            if np.iscomplexobj(term.tensors):
                tensors = narrowed(term.tensors, self._unit(term.derivative), self.rough)
                self.terms[i] = term._replace(tensors=tensors)
        self._is_exact = self.rough | (self.peaks > UNEVEN)

    def magnitude(self) -> "Model":
        """A positive definite model with tensors of the same size, averaged on all cells."""
        other = copy(self)
        other.terms = [term._replace(tensors=magnitude(term.tensors)) for term in self.terms]
        other._is_exact = np.zeros_like(self.rough)
        return other

    @cached_property
    def pairings(self) -> list[Pairing]:
        """The model for the kernels. The first use is collective."""
        return self._pairings(has_mass=True)

    @cached_property
    def pairings_without_floor(self) -> list[Pairing]:
        """The same, but without a mass term that is all floor. That halves the cost."""
        return self._pairings(has_mass=False) if self.is_massless else self.pairings

    @cached_property
    def on_equilateral(self) -> list[Array]:
        """The tensors of the values and the derivatives, summed over the fields, for each owned
        cell as the image of the equilateral one."""
        definition, copies, found = self.cells.definition, self.cells.copies, []
        for term in self.terms[:2]:
            turn = component_map(
                definition, term.derivative, np.linalg.inv(equilateral_axes(definition.n))
            )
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
            orders, maps = cells.order[term.cells], order_maps(definition, term.derivative)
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
        inside, exact = self.terms[:2], self._is_exact
        pairings = [self._pairing([term]) for term in self.terms[2:]]
        if on_any_rank(self.cells.mesh.comm, exact.any()):
            pairs = zip(inside, self._means, strict=True)
            inside = [term._replace(tensors=term.tensors - exact * mean) for term, mean in pairs]
            unknowns = [self._coefficients.fields[field] for field in self._fields]
            numbers = {unknown.position: i for i, unknown in enumerate(unknowns)}
            for integral in self._coefficients.form.blocks[(unknowns[0].space,) * 2].integrals:
                if integral.rule.facet is None:
                    pairings.append(integral.of_fields(self.cells.layout, numbers).on(exact))
        first = self._pairing(inside if has_mass else inside[1:])
        return [first, *(pairing for pairing in pairings if pairing.coefficients)]

    def _pairing(self, terms: list[Term]) -> Pairing:
        """Terms with the same cells and facet. Symmetry halves their factors."""
        cells, factors = self.cells, list[Array]()
        coefficients: dict[tuple[Channel, ...], tuple[Product, ...]] = {}
        for term in terms:
            size, is_used = len(term.tensors) // cells.copies, term.tensors.any(axis=2)
            for i, j in np.argwhere(np.triu(cells.mesh.comm.allreduce(1 * is_used))).tolist():
                row, column = (
                    Channel(k // size, term.derivative, k % size, term.is_trace) for k in (i, j)
                )
                coefficients[row, column] = coefficients[column, row] = (
                    Product(None, len(factors)),
                )
                factors.append(term.tensors[i, j])
        rule = exact_rule(cells.definition.n, cells.definition.degree, terms[0].facet)
        count = len(terms[0].cells)
        points = in_batches(np.zeros((count, len(rule.weights), 0)))
        data = in_batches(np.array(factors, SCALAR).reshape(len(factors), count).T[:, None])
        layout, compiler = cells.layout, self._coefficients.form.compiler
        return Pairing(layout, layout, coefficients, rule, terms[0].cells, points, data, compiler)

    def _unit(self, derivative: bool) -> Array:
        return self._coefficients.unit(self.cells.definition, derivative, self.cells.copies)

    def _least_mass(self, stiffness: Array, hidden: Array) -> Array:
        """A mass term that makes the model definite, and is too small to change its other modes.

        The preconditioner then suits the singular problem as well, if its data is compatible.
        """
        mesh, sizes = self.cells.mesh, np.abs(trace(stiffness))
        unit_mass, unit_stiffness = map(self._unit, (False, True))
        least = (sizes / trace(unit_stiffness))[sizes > 0].min(initial=np.inf)
        lowest_mode = mesh.comm.allreduce(least, MPI.MIN) / diameter(mesh) ** 2
        # It must show above round-off, except in H1, where only the sum over a piece counts.
        visible = (1e2 if self.cells.definition.proxy else 0.1) * hidden / trace(unit_mass)
        # If it can be the same on all cells, it gives the L2 projection of a source.
        wanted = mesh.comm.allreduce(visible.max(initial=0), MPI.MAX)
        beta = np.clip(wanted, FLOOR[0] * lowest_mode, FLOOR[1] * lowest_mode)
        return np.maximum(beta, visible) * unit_mass

    def _variation(self) -> tuple[Array, Array]:
        """The peaks, and the rough cells. A term that the other one hides does not count."""
        rough = self.material.cells.copy()
        peaks = np.ones(len(rough))
        limit = ROUGH_IF_SIGNED if self._coefficients.has_negative_weights else ROUGH
        sizes = [np.abs(trace(term.tensors)) for term in self.terms[:2]]
        for field in self._fields:
            for derivative in (False, True):
                least, largest = self._coefficients.ranges(field, derivative, np.abs)
                # Only the mass term sees the kernel of d, but in H1 that is just the constants.
                is_alone = self.cells.definition.proxy and not derivative
                other = MASSLESS * sizes[1] if is_alone else sizes[not derivative] / limit
                rough |= largest > limit * (least + other)
                mean = np.abs(trace(self._coefficients.tensors([field], derivative))) + other
                usual = np.maximum(mean, least)
                peaks = np.maximum(peaks, largest / np.where(usual > 0, usual, np.inf))
        return peaks, rough
