"""The action without quadrature points, at low degrees.

Since λ^α λ^β = λ^(α+β), a point factor c enters only through its moments, the rule's ∫ c λ^γ. They
are found once for each value of c. An action then needs one multiplication for each pair (α, β),
which up to degree 4 is less than the way to the points and back.
"""

from typing import NamedTuple

import numpy as np

from ...exterior.barycentric import multinomials, sum_positions, tabulate_bernstein
from ...fem.types import Array
from ..analysis.fields import Layout
from ..analysis.pointwise import Coefficients
from ..analysis.quadrature import Rule
from ..arrays import vectors

MAX_SIZE = 35
"""The most Bernstein polynomials of a channel. With more, the moments take too much memory."""
FETCH = 16
"""What it costs to fetch a stored number from memory, in multiplications."""


class Moments(NamedTuple):
    """Those of a point factor, for the products of two degrees that sum to `degree`."""

    factor: int
    degree: int


def moments_for(
    coefficients: Coefficients, test: Layout, trial: Layout, rule: Rule
) -> list[Moments]:
    """The moments that an action needs, or none if the points are the cheaper way."""
    terms = ((pair, point) for pair, products in coefficients.items() for point, _ in products)
    uses = {(pair[0], point, trial.degree(pair[1])) for pair, point in terms if point is not None}
    sizes = [(rule.size(test.degree(row)), rule.size(degree)) for row, _, degree in uses]
    wanted = sorted({Moments(point, test.degree(row) + degree) for row, point, degree in uses})
    work = sum(a * b for a, b in sizes) + FETCH * sum(rule.size(m.degree) for m in wanted)
    usual = 2 * sum(rule.cost(test.degree(row)) for row in {row for row, _, _ in uses})
    usual += FETCH * len(rule.weights) * len({m.factor for m in wanted})
    # A multiplication by a moment loads an index too, and so takes about twice as long.
    is_small = rule.facet is None and max(map(max, sizes), default=0) <= MAX_SIZE
    return wanted if is_small and 2 * work < usual else []


def with_moments(wanted: list[Moments], rule: Rule, point_data: Array, cell_data: Array) -> Array:
    """The cell factors, followed by the moments."""
    ends = np.cumsum([cell_data.shape[2], *(rule.size(m.degree) for m in wanted)])
    data = vectors(len(cell_data), 1, ends[-1])
    data[:, :, : ends[0]] = cell_data
    for (factor, degree), start, end in zip(wanted, ends, ends[1:], strict=False):
        table = tabulate_bernstein(degree, rule.points).T * rule.weights
        table /= multinomials(rule.dim, degree)[:, None]
        np.matmul(table, point_data[:, :, factor], out=data[:, 0, start:end])
    return data


def product_tables(rule: Rule, rows: int, columns: int) -> list[Array]:
    """In the rule's order: the moment of each (α, β), and the scales of the α and of the β."""
    first, second = (np.argsort(rule.positions(degree)) for degree in (rows, columns))
    places = sum_positions(rule.dim, rows, columns)[np.ix_(first, second)]
    return [places, multinomials(rule.dim, rows)[first], multinomials(rule.dim, columns)[second]]
