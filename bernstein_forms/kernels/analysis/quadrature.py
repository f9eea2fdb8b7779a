"""Quadrature rules, with the Bernstein polynomials at their points as a chain of small tables.

At Gauss-Jacobi (Stroud) points, B_α(x) is a product of univariate Bernstein polynomials of the
collapsed coordinates t_l = x_l / (1 - x_(l+1) - ... - x_n). Summing over α_1, then α_2, and so
on, costs O(r^(n+1)) (Ainsworth, Andriamaro and Davydov, 2011). Any other rule is one dense stage.
On a facet, only the B_α of that facet are left, and they are those of a smaller simplex.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from math import comb, prod

import basix
import numpy as np
import numpy.typing as npt

from ...elements.definition import simplex_cell
from ...exterior.barycentric import tabulate_bernstein
from ...exterior.indices import multi_indices
from ...fem.types import Array

POINT_COST = 6
"""What a channel costs at a point outside the tables, in multiplications."""


_kept = lru_cache(maxsize=512)
"""For results that many kernels ask for. They are shared, and must not be changed."""


@dataclass(frozen=True, eq=False)
class Rule:
    """Points and weights on the reference cell, or on one of its facets."""

    own_points: Array
    """The points in the coordinates of the cell or facet, with axes (point, dimension)."""
    weights: Array
    factorised: bool = False
    """Whether the points are Gauss-Jacobi points, and go through a stage for each dimension."""
    facet: int | None = None
    recipe: tuple[int, int, basix.QuadratureType] | None = None
    """The arguments of `make_rule`, if it comes from there."""

    @_kept
    def on_facet(self, facet: int) -> "Rule":
        """This rule for a simplex, on a facet of the next larger one."""
        return replace(self, facet=facet)

    @property
    def dim(self) -> int:
        """The dimension of the cell or facet."""
        return int(self.own_points.shape[1])

    @cached_property
    def points(self) -> Array:
        """The points in the coordinates of the cell."""
        if self.facet is None:
            return self.own_points
        corners = np.eye(self.dim + 2)[self._vertices, 1:]
        return corners[0] + self.own_points @ (corners[1:] - corners[0])

    @cached_property
    def counts(self) -> list[int]:
        """The number of points in each stage. The first stage's index is the slowest."""
        count = len(self.weights)
        return [round(count ** (1 / self.dim))] * self.dim if self.factorised else [count]

    def size(self, degree: int) -> int:
        """The number of Bernstein polynomials that do not vanish on the cell or facet."""
        return comb(degree + self.dim, degree)

    @_kept
    def positions(self, degree: int) -> npt.NDArray[np.intp]:
        """Where the stages expect the coefficient of each α of the cell, or -1 if it vanishes."""
        own = multi_indices(self.dim + 1, degree)
        if self.factorised:  # α_1 runs fastest.
            own = tuple(sorted(own, key=lambda alpha: alpha[:0:-1]))
        places = {alpha: place for place, alpha in enumerate(own)}
        alphas = np.array(multi_indices(self.points.shape[1] + 1, degree))[:, self._vertices]
        return np.array([places.get(tuple(alpha), -1) for alpha in alphas.tolist()])

    @_kept
    def tables(self, stage: int, degree: int) -> list[Array]:
        """Tables with axes (coefficient, point). Each sums the next run of the stage's input."""
        if not self.factorised:
            return [tabulate_bernstein(degree, self.own_points).T]
        by_degree = [_line_table(self, stage, p) for p in range(degree + 1)]
        return [by_degree[p] for p in self._run_degrees(stage, degree)]

    def stage_weights(self, stage: int) -> Array:
        """The factor of the weights that belongs to a stage."""
        others = tuple(axis for axis in range(len(self.counts)) if axis != stage)
        marginal = self.weights.reshape(self.counts).sum(axis=others)
        return marginal / self.weights.sum() if stage else marginal

    @_kept
    def products(self, rows: int, columns: int) -> Array:
        """The rule's ∫ B_α B_β for two degrees, in the order of `positions`."""
        tables = []
        for degree in (rows, columns):
            places = self.positions(degree)
            order = np.argsort(places)[(places < 0).sum() :]
            tables.append(tabulate_bernstein(degree, self.points)[:, order])
        return (tables[0].T * self.weights) @ tables[1]

    def cost(self, degree: int) -> int:
        """Multiplications to take a channel of some degree to the points."""
        work = len(self.weights) * (POINT_COST + (0 if self.factorised else self.size(degree)))
        for stage in range(self.dim * self.factorised):
            terms = sum(p + 1 for p in self._run_degrees(stage, degree))
            work += prod(self.counts[: stage + 1]) * terms
        return work

    @property
    def _vertices(self) -> list[int]:
        if self.facet is None:
            return list(range(self.dim + 1))
        return list(basix.topology(simplex_cell(self.dim + 1))[self.dim][self.facet])

    def _run_degrees(self, stage: int, degree: int) -> list[int]:
        later = map(sum, product(range(degree + 1), repeat=self.dim - 1 - stage))
        return [degree - used for used in later if used <= degree]


@lru_cache(maxsize=128)
def make_rule(dim: int, degree: int, kind: basix.QuadratureType) -> Rule:
    """A rule of Basix's on a simplex."""
    cell = simplex_cell(dim)
    points, weights = basix.make_quadrature(cell, degree, kind)
    collapsed = basix.make_quadrature(cell, degree, basix.QuadratureType.gauss_jacobi)[0]
    is_factorised = dim > 1 and np.array_equal(points, collapsed)
    return Rule(points, weights, is_factorised, None, (dim, degree, kind))


def choose_rule(dim: int, scheme: str, degree: int, is_exact: bool, degrees: Sequence[int]) -> Rule:
    """FFCx's rule, so that results agree with it. Where that is exact, Gauss-Jacobi if cheaper."""
    rules = [make_rule(dim, degree, basix.quadrature.string_to_type(scheme))]
    if is_exact:
        rules.append(make_rule(dim, degree, basix.QuadratureType.gauss_jacobi))
    return min(rules, key=lambda rule: sum(map(rule.cost, degrees)))


@lru_cache(maxsize=512)
def _line_table(rule: Rule, stage: int, degree: int) -> Array:
    """The univariate Bernstein polynomials at a stage's collapsed coordinates."""
    line = rule.own_points.reshape(*rule.counts, rule.dim)[(0,) * stage + (slice(None),)]
    line = line.reshape(rule.counts[stage], -1, rule.dim)[:, 0]
    t = line[:, stage] / (1 - line[:, stage + 1 :].sum(axis=1))
    return tabulate_bernstein(degree, t[:, None]).T
