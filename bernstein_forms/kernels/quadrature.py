"""Quadrature rules, with the Bernstein polynomials at their points as a chain of small tables.

At Gauss-Jacobi (Stroud) points, B_α(x) is a product of univariate Bernstein polynomials of the
collapsed coordinates t_l = x_l / (1 - x_(l+1) - ... - x_n). Summing over α_1, then α_2, and so
on, costs O(r^(n+1)) (Ainsworth, Andriamaro and Davydov, 2011). Any other rule is one dense stage.
"""

from collections.abc import Sequence
from itertools import product
from math import prod

import basix
import numpy as np
import numpy.typing as npt

from ..exterior.barycentric import tabulate_bernstein
from ..exterior.indices import multi_indices

Array = npt.NDArray[np.float64]

POINT_COST = 6
"""What a channel costs at a point outside the tables, in multiplications."""


class Rule:
    """A rule of Basix's.

    Attributes:
        points: The points, with axes (point, n).
        weights: Their weights.
        factorised: Whether the points are Gauss-Jacobi points, and go through n stages.
        counts: The number of points in each stage. The first stage's index is the slowest.
    """

    def __init__(self, cell: basix.CellType, degree: int, kind: basix.QuadratureType) -> None:
        self.points, self.weights = basix.make_quadrature(cell, degree, kind)
        collapsed = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)[0]
        self._n = self.points.shape[1]
        self.factorised = self._n > 1 and np.array_equal(self.points, collapsed)
        self.counts = [degree // 2 + 1] * self._n if self.factorised else [len(self.weights)]

    def positions(self, degree: int) -> npt.NDArray[np.intp]:
        """Where the stages expect the coefficient of each α: α_1 runs fastest."""
        alphas = np.array(multi_indices(self._n + 1, degree))
        return (
            np.argsort(np.lexsort(alphas[:, 1:].T)) if self.factorised else np.arange(len(alphas))
        )

    def tables(self, stage: int, degree: int) -> list[Array]:
        """Tables with axes (coefficient, point). Each sums the next run of the stage's input."""
        if not self.factorised:
            return [tabulate_bernstein(degree, self.points).T]
        line = self.points.reshape(*self.counts, self._n)[(0,) * stage + (slice(None),)]
        line = line.reshape(self.counts[stage], -1, self._n)[:, 0]
        t = line[:, stage] / (1 - line[:, stage + 1 :].sum(axis=1))
        later = product(range(degree + 1), repeat=self._n - 1 - stage)
        by_degree = [tabulate_bernstein(p, t[:, None]).T for p in range(degree + 1)]
        return [by_degree[degree - sum(alpha)] for alpha in later if sum(alpha) <= degree]

    def stage_weights(self, stage: int) -> Array:
        """The factor of the weights that belongs to a stage."""
        others = tuple(axis for axis in range(len(self.counts)) if axis != stage)
        marginal = self.weights.reshape(self.counts).sum(axis=others)
        return marginal / self.weights.sum() if stage else marginal

    def cost(self, degrees: Sequence[int]) -> int:
        """Multiplications to take channels of these degrees to the points."""
        return sum(
            POINT_COST * len(self.weights)
            + sum(
                prod(self.counts[:stage]) * sum(table.size for table in self.tables(stage, degree))
                for stage in range(len(self.counts))
            )
            for degree in degrees
        )


def choose_rule(
    cell: basix.CellType, scheme: str, degree: int, is_exact: bool, degrees: Sequence[int]
) -> Rule:
    """FFCx's rule, so that results agree with it. Where that is exact, Gauss-Jacobi if cheaper."""
    rules = [Rule(cell, degree, basix.quadrature.string_to_type(scheme))]
    if is_exact:
        rules.append(Rule(cell, degree, basix.QuadratureType.gauss_jacobi))
    return min(rules, key=lambda rule: rule.cost(degrees))
