"""An integrand on dS as a sum of two that each read one of the facet's cells.

A product whose factors are all restricted to one side belongs to that side. A test or trial
function can change sides if the product depends only on its trace, which both cells share.
"""

from functools import cache

import ufl
from ufl import classes as node
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from ...fem.types import Expr
from .fields import Layout
from .integrand import Expander, Monomial, NotCovered, Polynomial, total
from .traces import beyond_traces

SIDES = "+", "-"
COUPLES = "it couples the two cells of a facet, and not only by the trace that they share"


class SheetExpander(Expander):
    """Expands an integrand whose restrictions UFL has moved down to the terminals."""

    def __init__(self, layouts: tuple[Layout, ...], are_neighbours: bool) -> None:
        """`are_neighbours` tells whether the two cells are sure to meet in the facet."""
        super().__init__()
        self._layouts, self._are_neighbours = layouts, are_neighbours
        self._sides = cache(self._find_sides)

    def on_side(self, integrand: Expr, side: str) -> Polynomial:
        """The part for one side, without restrictions. Raises NotCovered if a part has no side."""
        groups: dict[tuple[str, ...], Polynomial] = {}
        for monomial, number in self(integrand).items():
            own = sorted({s for atom in monomial[2] for s in self._sides(self.atoms[atom])})
            if len(own) > 1:
                raise NotCovered("it multiplies coefficients from the two cells of a facet")
            sides = [symbol.side for symbol in monomial[:2] if symbol]
            groups.setdefault(([*own, *sides, "+"][0], *sides), {})[monomial] = number
        terms: list[tuple[Monomial, complex]] = []
        for (home, *sides), group in groups.items():
            if home == side:
                moved = self._without_restrictions(group, side)
                if not all(s == side or self._sees_trace(moved, i) for i, s in enumerate(sides)):
                    raise NotCovered(COUPLES)
                terms += moved.items()
        return total(terms)

    def is_atom(self, e: Expr) -> bool:
        """Sums are opened to part the two sides."""
        is_sum = isinstance(e, node.Sum | node.IndexSum)
        return super().is_atom(e) and not (is_sum and len(self._sides(e)) > 1)

    def _find_sides(self, e: Expr) -> frozenset[str]:
        """The sides of those terminals in an expression that the other cell cannot stand in for."""
        parts = (part for part in unique_pre_traversal(e) if isinstance(part, node.Restricted))
        own = (p for p in parts if not (self._are_neighbours and _is_shared(p.ufl_operands[0])))
        return frozenset(part.side() for part in own)

    def _without_restrictions(self, polynomial: Polynomial, side: str) -> Polynomial:
        mover = _Mover(side)
        atoms = cache(lambda atom: self.atom(map_expr_dag(mover, self.atoms[atom])))

        def moved(test: Expr, trial: Expr, own: tuple[int, ...]) -> Monomial:
            test, trial = (symbol and symbol._replace(side="") for symbol in (test, trial))
            return test, trial, tuple(sorted(map(atoms, own)))

        return total((moved(*monomial), number) for monomial, number in polynomial.items())

    def _sees_trace(self, polynomial: Polynomial, argument: int) -> bool:
        layout = self._layouts[argument]
        return self._are_neighbours and not beyond_traces(polynomial, self.atoms, argument, layout)


def _is_shared(e: Expr) -> bool:
    """Whether both cells give a terminal the same value, or for the normal the opposite one."""
    if isinstance(e, node.FacetNormal):
        return bool(e.ufl_shape[0] == ufl.domain.extract_unique_domain(e).topological_dimension)
    if isinstance(e, node.Coefficient):
        return e.ufl_element() in ufl.H1
    return isinstance(e, node.SpatialCoordinate | node.FacetArea)


class _Mover(MultiFunction):
    """Drops the restrictions of an expression that is evaluated on one side."""

    def __init__(self, side: str) -> None:
        super().__init__()
        self._side = side

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, e: Expr, operand: Expr) -> Expr:
        is_flipped = isinstance(operand, node.FacetNormal) and e.side() != self._side
        return -operand if is_flipped else operand
