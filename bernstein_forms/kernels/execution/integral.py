"""Integrals over some cells, or over one facet of each of some cells."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from ...fem.compiling import Compiler
from ..analysis.fields import Layout
from ..analysis.pointwise import Coefficients, Pointwise
from ..analysis.program import Stored
from ..analysis.quadrature import Rule
from ..arrays import in_batches, lanes, vectors
from ..generation.action import action_task
from ..generation.generator import Task
from ..generation.moments import Moments, moments_for, with_moments
from .inputs import Inputs
from .kernel import Kernel

Array = npt.NDArray[Any]


@dataclass(eq=False)
class Pairing:
    """A bilinear integral whose factors are stored, in batches of cells that fill a vector."""

    test: Layout
    trial: Layout
    coefficients: Coefficients
    rule: Rule
    cells: npt.NDArray[np.int32]
    """The sorted cells."""
    point_data: Array
    """The point factors, with axes (batch, point, factor, lane)."""
    cell_data: Array
    """The cell factors, with axes (batch, 1, factor, lane)."""
    compiler: Compiler
    _kernels: dict[bool, Kernel] = field(default_factory=dict)
    _action_data: Array | None = None

    def prepare(self, transpose: bool = False) -> None:
        """Compile the action. Collective."""
        if transpose not in self._kernels:
            step = -1 if transpose else 1
            coefficients = {pair[::step]: value for pair, value in self.coefficients.items()}
            test, trial = (self.test, self.trial)[::step]
            widths = self.point_data.shape[2], self.cell_data.shape[2]
            task = action_task(coefficients, (test, trial), self.rule, widths, self._moments)
            self._kernels[transpose] = Kernel(task, self.rule, test.mesh, self.compiler)

    def act(self, x: Array, y: Array, transpose: bool = False) -> None:
        """y += A x, for local arrays with ghosts. It must have been prepared."""
        if self._action_data is None:
            data = self.point_data, self.cell_data
            self._action_data = (
                with_moments(self._moments, self.rule, *data) if self._moments else data[1]
            )
        self._kernels[transpose](self.cells, self.point_data, self._action_data, x, y)

    @cached_property
    def _moments(self) -> list[Moments]:
        return moments_for(self.coefficients, self.test, self.trial, self.rule)

    def on(self, chosen: npt.NDArray[np.bool_]) -> "Pairing":
        """A copy for only some cells, which are marked by their local indices."""
        batch, lane = np.divmod(kept := np.flatnonzero(chosen[self.cells]), lanes())
        point, cell = (
            in_batches(part[batch, :, :, lane]) for part in (self.point_data, self.cell_data)
        )
        term = self.test, self.trial, self.coefficients, self.rule
        return Pairing(*term, self.cells[kept], point, cell, self.compiler)

    def of_fields(self, layout: Layout, numbers: dict[int, int]) -> "Pairing":
        """The terms between some fields, which have other numbers in a layout of their own."""
        coefficients = {
            tuple(channel._replace(field=numbers[channel.field]) for channel in pair): products
            for pair, products in self.coefficients.items()
            if all(channel.field in numbers for channel in pair)
        }
        data = self.point_data, self.cell_data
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
        cells: npt.NDArray[np.int32],
        compiler: Compiler,
    ) -> None:
        (test, trial), batches = layouts, -(-len(cells) // lanes())
        widths = len(pointwise.point_factors), len(pointwise.cell_factors)
        data = vectors(batches, len(rule.weights), widths[0]), vectors(batches, 1, widths[1])
        super().__init__(test, trial, pointwise.coefficients, rule, cells, *data, compiler)
        stores = {Stored("point", i): value for i, value in enumerate(pointwise.point_factors)}
        stores |= {Stored("cell", i): value for i, value in enumerate(pointwise.cell_factors)}
        self._evaluate = Kernel(Task(stores=stores, widths=widths), rule, test.mesh, compiler)
        self._inputs, self.is_finite = Inputs([test.mesh.ufl_domain()], *pointwise.terminals), True

    def update(self) -> bool:
        """Evaluate the factors if their inputs have changed on this rank, and tell whether so."""
        if not self._inputs.have_changed():
            return False
        self._evaluate(self.cells, self.point_data, self.cell_data)
        self._action_data = None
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
        cells: npt.NDArray[np.int32],
        compiler: Compiler,
    ) -> None:
        values = pointwise.values
        if layouts:
            task = Task(layouts[0], tested={channel: value for (channel,), value in values.items()})
        else:
            task = Task(total=values[()])
        self.cells, self._kernel = cells, Kernel(task, rule, pointwise.mesh, compiler)

    def add_to(self, y: Array) -> None:
        """Add the integral to y[0], or that against each test function to a local array."""
        self._kernel(self.cells, y=y)
