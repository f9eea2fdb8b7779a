"""What the values of a form's coefficients say about it."""

from typing import Any

import numpy as np
import numpy.typing as npt

from ..fem.geometry import num_owned_cells
from ..kernels.fields import Channel
from ..kernels.integral import CellIntegral
from ..kernels.terms import SplitForm

Quantity = tuple[int, bool]
"""A field, and whether its derivative is meant."""

ROUND_OFF = 1e-12


def blocks(form: SplitForm) -> set[tuple[Quantity, Quantity]]:
    """The pairs of test and trial quantities that the form couples."""
    pairs = (pair for integral in form.integrals for pair in integral.pointwise.coefficients)
    return {(row[:2], column[:2]) for row, column in pairs}


def is_real(form: SplitForm) -> bool:
    """Whether the coefficients on this rank are real."""
    arrays = (data for term in form.integrals for data in (term.point_data, term.cell_data))
    return not any(np.iscomplexobj(data) and data.imag.any() for data in arrays)


def is_symmetric(form: SplitForm, rows: Quantity, columns: Quantity, sign: float = 1) -> bool:
    """Whether a block is `sign` times the transpose of its mirror image, at this rank's points."""
    for integral in form.integrals:
        table = integral.pointwise.coefficients
        pairs = {
            pair for pair in (*table, *(p[::-1] for p in table)) if _within(pair, rows, columns)
        }
        unlike = [pair for pair in pairs if sign != 1 or table.get(pair) != table.get(pair[::-1])]
        size = sum(np.abs(_values(integral, pair)) for pair in pairs) if unlike else 0
        for pair in unlike:
            difference = _values(integral, pair) - sign * _values(integral, pair[::-1])
            if (np.abs(difference) > ROUND_OFF * size).any():
                return False
    return True


def is_negative_somewhere(form: SplitForm, quantity: Quantity, sign: float = 1) -> bool:
    """Whether `sign` times a diagonal entry of a block is negative at a point of this rank."""
    return any(
        (sign * _values(integral, (row, column)) < 0).any()
        for integral in form.integrals
        for row, column in integral.pointwise.coefficients
        if row == column and row[:2] == quantity
    )


def cell_means(form: SplitForm, rows: Quantity, columns: Quantity) -> npt.NDArray[np.float64]:
    """A block's reference coefficient, averaged over the points, with axes (cell, row, column)."""
    shape = (_components(form, quantity) for quantity in (rows, columns))
    means = np.zeros((num_owned_cells(form.mesh), *shape))
    for integral in form.integrals:
        points = integral.point_data.mean(axis=1, keepdims=True)
        for pair in integral.pointwise.coefficients:
            if _within(pair, rows, columns):
                values = _values(integral, pair, points).ravel()[: len(integral.cells)]
                np.add.at(means[:, pair[0].component, pair[1].component], integral.cells, values)
    return means


def _values(integral: CellIntegral, pair: tuple[Channel, ...], points: Any = None) -> Any:
    """A coefficient's real part, with axes (batch, point or 1, lane)."""
    points = integral.point_data if points is None else points
    total = np.zeros_like(integral.cell_data.real, shape=(len(points), 1, points.shape[3]))
    for point, cell in integral.pointwise.coefficients.get((pair[0], pair[1]), ()):
        factor = 1 if cell is None else integral.cell_data.real[:, :, cell]
        total = total + factor * (1 if point is None else points.real[:, :, point])
    return total


def _within(pair: tuple[Channel, ...], rows: Quantity, columns: Quantity) -> bool:
    return (pair[0][:2], pair[1][:2]) == (rows, columns)


def _components(form: SplitForm, quantity: Quantity) -> int:
    definition = form.test.fields[quantity[0]].definition
    n = definition.n
    by_proxy = {None: (1, n), "curl": (n, n * (n - 1) // 2), "div": (n, 1)}
    return by_proxy[definition.proxy][quantity[1]]
