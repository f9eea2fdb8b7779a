"""An integrand on dS as a sum of two that each read one of the facet's cells.

A product whose factors are all restricted to one side belongs to that side. A test or trial
function can change sides if the product depends only on its trace, which both cells share.
"""

from functools import cache
from math import prod
from typing import Any

import numpy as np
import ufl
from ufl import classes as node
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_pre_traversal

from .fields import Layout
from .integrand import Expander, Expr, Monomial, NotCovered, Polynomial, Symbol, total

SIDES = "+", "-"
COUPLES = "it couples the two cells of a facet, and not only by the trace that they share"
OF_THE_NORMAL = (
    node.FacetNormal
    | node.Indexed
    | node.ComponentTensor
    | node.MultiIndex
    | node.Conj
    | node.Product
    | node.IntValue
)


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
        """Sums are opened to part the two sides, and to show where the normal stands."""
        if not isinstance(e, node.Sum | node.IndexSum):
            return super().is_atom(e)
        has_normal = any(isinstance(part, node.FacetNormal) for part in unique_pre_traversal(e))
        return super().is_atom(e) and not has_normal and len(self._sides(e)) < 2

    def _find_sides(self, e: Expr) -> frozenset[str]:
        """The sides of those terminals in an expression that the other cell cannot stand in for."""
        parts = (part for part in unique_pre_traversal(e) if isinstance(part, node.Restricted))
        return frozenset(
            part.side()
            for part in parts
            if not (self._are_neighbours and _is_shared(part.ufl_operands[0]))
        )

    def _without_restrictions(self, polynomial: Polynomial, side: str) -> Polynomial:
        mover = _Mover(side)
        atoms = cache(lambda atom: self.atom(map_expr_dag(mover, self.atoms[atom])))

        def moved(test: Any, trial: Any, own: tuple[int, ...]) -> Monomial:
            test, trial = (symbol and symbol._replace(side="") for symbol in (test, trial))
            return test, trial, tuple(sorted(map(atoms, own)))

        return total((moved(*monomial), number) for monomial, number in polynomial.items())

    def _sees_trace(self, polynomial: Polynomial, argument: int) -> bool:
        """Whether an argument enters only by its trace, at a random normal.

        The other atoms may have any size, so the terms of each product of them must cancel alone.
        """
        layout, rng = self._layouts[argument], np.random.default_rng(0)
        normal = rng.normal(size=layout.mesh.geometry.dim)
        normal /= np.linalg.norm(normal)
        values = [_value(atom, normal) for atom in self.atoms]
        jumps = cache(lambda field: rng.normal(size=(len(normal) + 1,) * 2))
        sums: dict[Any, list[complex]] = {}
        for (*symbols, atoms), number in polynomial.items():
            if (place := layout.components[symbols[argument].component]) is None:
                return False
            jump = _jump(layout, place, symbols[argument], normal, jumps(place[0]))
            term = number * prod(value for i in atoms if (value := values[i]) is not None) * jump
            others = tuple(i for i in atoms if values[i] is None)
            sums.setdefault((symbols[1 - argument], others), []).append(term)
        is_trace = all(abs(sum(terms)) <= 1e-13 * sum(map(abs, terms)) for terms in sums.values())
        return is_trace and self._are_neighbours


def _jump(layout: Layout, place: tuple[int, int], symbol: Symbol, n: Any, random: Any) -> float:
    """One component of a random jump across a facet that the element allows."""
    definition, i, j = layout.fields[place[0]].definition, place[1], symbol.direction
    is_h1, is_flat = not (definition.proxy or definition.discontinuous), len(n) == definition.n
    if is_h1 and (j is None or is_flat):
        return 0.0 if j is None else float(random[0, 0] * n[j])
    if definition.discontinuous or not is_flat or j is not None:
        return float(random[i, -1 if j is None else j])
    vector = random[:-1, -1]
    along_normal = n * (n @ vector)
    return float((along_normal if definition.proxy == "curl" else vector - along_normal)[i])


def _is_shared(e: Expr) -> bool:
    """Whether both cells give a terminal the same value, or for the normal the opposite one."""
    if isinstance(e, node.FacetNormal):
        return bool(e.ufl_shape[0] == ufl.domain.extract_unique_domain(e).topological_dimension)
    if isinstance(e, node.Coefficient):
        return e.ufl_element() in ufl.H1
    return isinstance(e, node.SpatialCoordinate | node.FacetArea)


def _value(atom: Expr, normal: Any) -> float | None:
    """The value of an atom that is a component of ± the normal, and None for any other."""
    parts = list(unique_pre_traversal(atom))
    normals = {part: tuple(normal) for part in parts if isinstance(part, node.FacetNormal)}
    is_component = normals and all(isinstance(part, OF_THE_NORMAL) for part in parts)
    return float(atom((0,) * len(normal), normals)) if is_component else None


class _Mover(MultiFunction):
    """Drops the restrictions of an expression that is evaluated on one side."""

    def __init__(self, side: str) -> None:
        super().__init__()
        self._side = side

    expr = MultiFunction.reuse_if_untouched

    def restricted(self, e: Any, operand: Expr) -> Expr:
        is_flipped = isinstance(operand, node.FacetNormal) and e.side() != self._side
        return -operand if is_flipped else operand
