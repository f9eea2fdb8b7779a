"""The coefficients that pair reference channels of the test and trial functions at a point."""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any, NamedTuple

import ufl
from ufl import classes as node
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from .fields import Channel, Layout
from .integrand import Expansion, Expr, NotCovered, Polynomial, Symbol, total

MAX_SHARED_FACTORS = 2
"""A block keeps its varying factors apart from its cell factors if it has no more than this."""

Image = Iterator[tuple[Any, tuple[int, ...], float]]
"""A sum of terms (symbol or channel, atoms, number)."""


class Product(NamedTuple):
    """A term of a coefficient: a point factor times a cell factor. None stands for 1."""

    point: int | None
    cell: int | None


class Pointwise(NamedTuple):
    """An integrand on the reference cell: Σ coefficient × test channel × trial channel.

    On affine cells a scalar coefficient takes one number a point, however the geometry mixes the
    components, and a constant one takes none. That is what keeps the operator small and fast.
    """

    coefficients: dict[tuple[Channel, Channel], tuple[Product, ...]]
    point_factors: list[Expr]
    cell_factors: list[Expr]
    is_polynomial: bool


def pointwise_form(integrand: Expr, test: Layout, trial: Layout) -> Pointwise:
    """Pull a lowered integrand back to the reference cell, or raise NotCovered."""
    expansion, domain = Expansion(), test.space.mesh.ufl_domain()
    polynomial = expansion(integrand)
    for side, layout in enumerate((test, trial)):
        pullback = _Pullback(layout, expansion)
        visible = _substitute(polynomial, side, pullback.visible_part)
        if total([*polynomial.items(), *((m, -c) for m, c in visible.items())]):
            raise NotCovered("it has derivatives of a vector element other than its curl or div")
        polynomial = _substitute(polynomial, side, pullback.to_reference)

    volume = expansion.atom(abs(ufl.JacobianDeterminant(domain)))
    varies = [not is_cellwise_constant(atom) for atom in expansion.atoms]
    # {(test quantity, trial quantity): {pair of channels: {varying atoms: {other atoms: number}}}}
    blocks: dict[Any, dict[Any, dict[Any, dict[Any, complex]]]] = {}
    for (row, column, atoms), number in polynomial.items():
        varying, fixed = (tuple(a for a in (*atoms, volume) if varies[a] == v) for v in (1, 0))
        entry = blocks.setdefault((row[:2], column[:2]), {}).setdefault((row, column), {})
        entry.setdefault(varying, {})[fixed] = number

    points, cells = _Factors(expansion), _Factors(expansion)
    coefficients = {}
    for block in blocks.values():
        shared = len({varying for entry in block.values() for varying in entry})
        for pair, entry in block.items():
            if not varies[volume] and (shared <= MAX_SHARED_FACTORS or not any(entry)):
                products = [Product(points({v: 1}), cells(fixed)) for v, fixed in entry.items()]
            else:
                whole = {v + f: c for v, fixed in entry.items() for f, c in fixed.items()}
                products = [Product(points(whole), None)]
            coefficients[pair] = tuple(products)
    exact = domain.is_piecewise_linear_simplex_domain() and all(
        map(_is_polynomial, expansion.atoms)
    )
    return Pointwise(dict(sorted(coefficients.items())), points.found, cells.found, exact)


class _Factors:
    """Numbers the distinct sums of products of atoms, so that symmetric entries share one."""

    def __init__(self, expansion: Expansion) -> None:
        self.found: list[Expr] = []
        self._atoms, self._numbers = expansion.atoms, dict[Any, int]()

    def __call__(self, terms: dict[tuple[int, ...], complex]) -> int | None:
        key = tuple(sorted(terms.items()))
        if key == (((), 1),):
            return None
        if key not in self._numbers:
            self._numbers[key] = len(self.found)
            self.found.append(sum(c * prod(self._atoms[a] for a in atoms) for atoms, c in key))
        return self._numbers[key]


class _Pullback:
    """The maps of one argument's fields."""

    def __init__(self, layout: Layout, expansion: Expansion) -> None:
        self._layout, self._atom = layout, expansion.atom
        self._domain = layout.space.mesh.ufl_domain()
        self._n = self._domain.topological_dimension

    def visible_part(self, symbol: Symbol) -> Image:
        """The part of a derivative that the curl or the divergence determines."""
        _, i, proxy = self._locate(symbol)
        first, j = symbol.component - i, symbol.direction
        if j is None or proxy is None:
            yield symbol, (), 1
        elif self._domain.geometric_dimension > self._n:
            raise NotCovered("it has derivatives of a vector element on a manifold")
        elif proxy == "curl":
            yield from [(symbol, (), 0.5), (Symbol(first + j, i), (), -0.5)]
        elif i == j:
            yield from ((Symbol(first + m, m), (), 1 / self._n) for m in range(self._n))

    def to_reference(self, symbol: Symbol) -> Image:
        """A physical symbol in reference channels. A derivative stands for its visible part."""
        (field, i, proxy), j, n = self._locate(symbol), symbol.direction, self._n
        derivative = j is not None
        J, K = ufl.Jacobian(self._domain), ufl.JacobianInverse(self._domain)
        over_det = self._atom(1 / ufl.JacobianDeterminant(self._domain))

        def covariant(row: int) -> Image:
            return ((Channel(field, derivative, a), (self._atom(K[a, row]),), 1) for a in range(n))

        def contravariant(row: int, c: float) -> Image:
            for a in range(n):
                yield Channel(field, derivative, a), (self._atom(J[row, a]), over_det), c

        if j is None and proxy is None:
            yield Channel(field, False, 0), (), 1
        elif j is None:
            yield from covariant(i) if proxy == "curl" else contravariant(i, 1)
        elif proxy is None:
            yield from covariant(j)
        elif proxy == "div" and i == j:
            yield Channel(field, True, 0), (over_det,), 1 / n
        elif proxy == "curl" and i != j and n == 2:
            yield Channel(field, True, 0), (over_det,), 0.5 * (i - j)
        elif proxy == "curl" and i != j:
            yield from contravariant(3 - i - j, 0.5 if (i - j) % 3 == 1 else -0.5)

    def _locate(self, symbol: Symbol) -> tuple[int, int, str | None]:
        place = self._layout.components[symbol.component]
        if place is None:
            raise NotCovered("its element is not from bernstein_forms")
        return *place, self._layout.fields[place[0]].definition.proxy


def _substitute(polynomial: Polynomial, side: int, image: Callable[[Symbol], Image]) -> Polynomial:
    """Replace the test (side 0) or trial (side 1) symbols."""
    terms = []
    for (*symbols, atoms), c in polynomial.items():
        for new, more, number in image(symbols[side]):
            test, trial = (new, symbols[1]) if side == 0 else (symbols[0], new)
            terms.append(((test, trial, tuple(sorted(atoms + more))), c * number))
    return total(terms)


def _is_polynomial(atom: Expr) -> bool:
    """Whether an atom is a polynomial on each affine cell, so that its estimated degree is true."""
    plain: tuple[type, ...] = (
        node.Sum,
        node.Product,
        node.IndexSum,
        node.Indexed,
        node.ComponentTensor,
        node.Grad,
    )
    plain += (node.ListTensor, node.Variable, node.Conj, node.Real, node.Imag, node.Terminal)
    for e in unique_pre_traversal(atom):
        if isinstance(e, node.Coefficient):
            known = is_cellwise_constant(e) or _is_standard(e.ufl_element())
        elif isinstance(e, node.Division):
            known = is_cellwise_constant(e.ufl_operands[1])
        elif isinstance(e, node.Power):
            known = isinstance(e.ufl_operands[1], node.IntValue) and int(e.ufl_operands[1]) >= 0
        else:
            known = isinstance(e, plain)
        if not known and not is_cellwise_constant(e):
            return False
    return True


def _is_standard(element: Any) -> bool:
    """Whether an element holds polynomials, and not the piecewise ones of a macro element."""
    return element.polyset_type.name == "standard" and all(map(_is_standard, element.sub_elements))
