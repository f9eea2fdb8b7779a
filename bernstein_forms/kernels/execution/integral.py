"""Integrals over some cells, or over one facet of each of some cells."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import basix
import numpy as np

from ...fem.compiling import Compiler
from ...fem.types import NOISE, Array, Indices, Mask
from ..analysis.fields import Layout
from ..analysis.pointwise import Coefficients, Pointwise, Product
from ..analysis.program import Stored
from ..analysis.quadrature import Rule, make_rule
from ..arrays import in_batches, lanes, vectors
from ..generation.action import action_task
from ..generation.generator import Task
from ..generation.moments import Moments, moments_for, with_moments
from .inputs import Inputs
from .kernel import Kernel

Run = tuple["Pairing | None", Array, Array, Array]
"""Whose kernel to call if not one's own, its cells, and the data of their points and their own."""


@dataclass(eq=False)
class Pairing:
    """A bilinear integral whose factors are stored, in batches of cells that fill a vector."""

    test: Layout
    trial: Layout
    coefficients: Coefficients
    rule: Rule
    cells: Indices
    """The sorted cells."""
    point_data: Array
    """The point factors, with axes (batch, point, factor, lane)."""
    cell_data: Array
    """The cell factors, with axes (batch, 1, factor, lane)."""
    compiler: Compiler
    _kernels: dict[bool, Kernel] = field(default_factory=dict)
    _runs: list[Run] | None = None

    def prepare(self, transpose: bool = False) -> None:
        """Compile the action. Collective."""
        if self._even:
            self._even.prepare(transpose)
        if transpose not in self._kernels:
            step = -1 if transpose else 1
            coefficients = {pair[::step]: value for pair, value in self.coefficients.items()}
            test, trial = (self.test, self.trial)[::step]
            widths = self.point_data.shape[2], self.cell_data.shape[2]
            task = action_task(coefficients, (test, trial), self.rule, widths, self._moments)
            self._kernels[transpose] = Kernel(task, self.rule, test.mesh, self.compiler)

    def act(self, x: Array, y: Array, transpose: bool = False) -> None:
        """y += A x, for local arrays with ghosts. It must have been prepared."""
        if self._runs is None:
            self._runs = self._find_runs()
        for pairing, cells, point, cell in self._runs:
            (pairing or self)._kernels[transpose](cells, point, cell, x, y)

    def _find_runs(self) -> list[Run]:
        runs, rest = list[Run](), self
        if self._even and (is_even := self._even_cells()).any():
            (cells, values) = self._select(is_even, self.point_data[:, :1])
            rest = self._on(~is_even)
            runs.append((self._even, cells, self._even.point_data, values))
        if not self._moments:
            return [*runs, (None, rest.cells, rest.point_data, rest.cell_data)]
        data = with_moments(self._moments, self.rule, rest.point_data, rest.cell_data)
        return [*runs, (None, rest.cells, self.point_data, data)]

    @cached_property
    def _even(self) -> "Pairing | None":
        """The pairing for cells on which all factors are constant, if a curved mesh may have such.

        Most cells of such a mesh are straight, and need only one number for each factor.
        """
        products = [product for terms in self.coefficients.values() for product in terms]
        degrees = (self.test.degree(i) + self.trial.degree(j) for i, j in self.coefficients)
        degree = max(degrees, default=0)
        is_exact = self.rule.recipe is not None and self.rule.recipe[1] >= degree
        is_affine = self.test.mesh.ufl_domain().is_piecewise_linear_simplex_domain()
        if is_affine or not is_exact or self.rule.facet is not None:
            return None
        if not products or any(point is None or cell is not None for point, cell in products):
            return None
        coefficients = {
            pair: tuple(Product(None, point) for point, _ in terms)
            for pair, terms in self.coefficients.items()
        }
        rule = make_rule(self.rule.dim, degree, basix.QuadratureType.gauss_jacobi)
        data = vectors(0, len(rule.weights), 0), vectors(0, 1, self.point_data.shape[2])
        none = self.cells[:0]
        return Pairing(self.test, self.trial, coefficients, rule, none, *data, self.compiler)

    def _even_cells(self) -> Mask:
        """For each of the cells, whether its factors are constant but for round-off."""
        first = self.point_data[:, 0]
        spread = np.zeros(self.point_data[:, 0].shape)
        for point in range(1, self.point_data.shape[1]):
            np.maximum(spread, np.abs(self.point_data[:, point] - first), out=spread)
        factors = {pair: terms[0].point for pair, terms in self.coefficients.items()}
        is_even = np.ones((len(first), lanes()), bool)
        for (i, j), factor in factors.items():
            # An entry off the diagonal has the round-off of those on it.
            sizes = (np.abs(first[:, factors.get((k, k), factor)]) ** 0.5 for k in (i, j))
            is_even &= spread[:, factor] <= NOISE * np.multiply(*sizes)
        return is_even.ravel()[: len(self.cells)]

    @cached_property
    def _moments(self) -> list[Moments]:
        return moments_for(self.coefficients, self.test, self.trial, self.rule)

    def on(self, chosen: Mask) -> "Pairing":
        """A copy for only some cells, which are marked by their local indices."""
        return self._on(chosen[self.cells])

    def _on(self, kept: Mask) -> "Pairing":
        cells, point = self._select(kept, self.point_data)
        term = self.test, self.trial, self.coefficients, self.rule
        return Pairing(*term, cells, point, self._select(kept, self.cell_data)[1], self.compiler)

    def _select(self, kept: Mask, data: Array) -> tuple[Array, Array]:
        """Some of the cells, and their part of data that is in batches."""
        batch, lane = np.divmod(np.flatnonzero(kept), lanes())
        return self.cells[kept], in_batches(data[batch, :, :, lane])

    def of_fields(self, layout: Layout, fields: Sequence[int], factor: complex = 1) -> "Pairing":
        """The terms (u, v) and (du, dv) of some fields, times a factor, in a layout of those."""
        cell_data, spare = self.cell_data, None
        if factor != 1:  # A product without a cell factor gets one.
            spare = cell_data.shape[2]
            cell_data = vectors(len(cell_data), 1, spare + 1)
            cell_data[:, :, :spare], cell_data[:, :, spare] = factor * self.cell_data, factor
        coefficients: Coefficients = {}
        for (a, b), products in self.coefficients.items():
            if a.field in fields and b.field in fields and a.derivative == b.derivative:
                pair = tuple(own._replace(field=fields.index(own.field)) for own in (a, b))
                own = (Product(point, spare if cell is None else cell) for point, cell in products)
                coefficients[pair] = tuple(own)
        data = self.point_data, cell_data
        return Pairing(layout, layout, coefficients, self.rule, self.cells, *data, self.compiler)


class BilinearIntegral(Pairing):
    """A pairing whose factors come from a form. Making one is collective.

    Attributes:
        is_finite: Whether the factors were finite at the last update.
    """

    def __init__(
        self,
        layouts: tuple[Layout, ...],
        pointwise: Pointwise,
        rule: Rule,
        cells: Indices,
        compiler: Compiler,
    ) -> None:
        (test, trial), batches = layouts, -(-len(cells) // lanes())
        widths = len(pointwise.point_factors), len(pointwise.cell_factors)
        data = vectors(batches, len(rule.weights), widths[0]), vectors(batches, 1, widths[1])
        super().__init__(test, trial, pointwise.coefficients, rule, cells, *data, compiler)
        stores = {Stored("point", i): value for i, value in enumerate(pointwise.point_factors)}
        stores |= {Stored("cell", i): value for i, value in enumerate(pointwise.cell_factors)}
        self._evaluate = Kernel(Task(stores=stores, widths=widths), rule, test.mesh, compiler)
        self._inputs = Inputs([test.mesh.ufl_domain()], *pointwise.terminals)
        self.is_finite = True

    def update(self) -> bool:
        """Evaluate the factors if their inputs have changed on this rank, and tell whether so."""
        if not self._inputs.have_changed():
            return False
        self._evaluate(self.cells, self.point_data, self.cell_data)
        self._runs = None
        with np.errstate(invalid="ignore"):
            self.is_finite = bool(np.isfinite(self.point_data.sum() + self.cell_data.sum()))
        return True


class PlainIntegral:
    """An integral with a test function or with none, for which nothing is stored. Collective."""

    def __init__(
        self,
        layouts: tuple[Layout, ...],
        pointwise: Pointwise,
        rule: Rule,
        cells: Indices,
        compiler: Compiler,
    ) -> None:
        values = pointwise.values
        if layouts:
            task = Task(layouts[0], tested={channel: value for (channel,), value in values.items()})
        else:
            task = Task(total=values[()])
        self.cells = cells
        self._kernel = Kernel(task, rule, pointwise.mesh, compiler)

    def add_to(self, y: Array) -> None:
        """Add the integral to y[0], or that against each test function to a local array."""
        self._kernel(self.cells, y=y)
