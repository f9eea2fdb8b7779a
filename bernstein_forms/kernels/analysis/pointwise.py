"""The coefficients of the reference channels of the test and trial functions at a point."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import ufl
from dolfinx.mesh import Mesh
from ufl import classes as node
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_pre_traversal

from ...fem.types import Element, Expr
from .fields import Channel, Layout
from .integrand import Expander, NotCovered, Polynomial, Symbol, total
from .program import Program, Value, needed
from .traces import Quantities, beyond_traces
from .translation import Translator

MAX_SHARED_FACTORS = 2
"""A block keeps its varying factors apart from its cell factors if it has no more than this."""

Image = Iterator[tuple[Any, tuple[int, ...], float]]
"""A sum of terms (symbol or channel, atoms, number)."""

Terms = dict[tuple[Value, ...], complex]
"""A sum of products."""


class Product(NamedTuple):
    """A term of a coefficient: a point factor times a cell factor. None stands for 1."""

    point: int | None
    cell: int | None


Coefficients = dict[tuple[Channel, ...], tuple[Product, ...]]


@dataclass
class Pointwise:
    """An integrand on the reference cell: a sum of coefficients times a channel of each argument.

    A bilinear one is used many times, so its coefficients are stored, as sums of products of
    factors. On affine cells a scalar coefficient then takes one number a point, however the
    geometry mixes the components, and a constant one takes none.
    """

    mesh: Mesh
    terminals: list[Any]
    """The functions and constants in it."""
    is_polynomial: bool
    values: dict[tuple[Channel, ...], Value] = field(default_factory=dict)
    """The coefficients, with fewer than two arguments."""
    coefficients: Coefficients = field(default_factory=dict)
    """The coefficients, with two."""
    point_factors: list[Value] = field(default_factory=list)
    cell_factors: list[Value] = field(default_factory=list)

    def results(self) -> list[Value]:
        """All the values that it holds."""
        return [*self.values.values(), *self.point_factors, *self.cell_factors]

    def inputs(self) -> list[Any]:
        """What those are computed from."""
        return [value.origin for value in needed(self.results()) if value.origin is not None]


def pointwise_form(
    integrand: Expr,
    expander: Expander,
    polynomial: Polynomial,
    layouts: tuple[Layout, ...],
    mesh: Mesh,
    on_facets: bool,
) -> Pointwise:
    """Pull an expanded integrand back to the reference cell or its facets, or raise NotCovered."""
    domain, translate = mesh.ufl_domain(), Translator(mesh)
    beyond = [
        beyond_traces(polynomial, expander.atoms, side, layout) if on_facets else None
        for side, layout in enumerate(layouts)
    ]
    for side, layout in enumerate(layouts):
        pullback = _Pullback(layout, expander, beyond[side])
        visible = _substitute(polynomial, side, pullback.visible_part)
        if total([*polynomial.items(), *((m, -c) for m, c in visible.items())]):
            raise NotCovered("it has derivatives of a vector element other than its curl or div")
        polynomial = _substitute(polynomial, side, pullback.to_reference)

    if on_facets:
        volume = translate(node.FacetJacobianDeterminant(domain))
    else:
        volume = translate(abs(ufl.JacobianDeterminant(domain)))
    terms: dict[tuple[Channel, ...], Terms] = {}
    ordered = sorted(polynomial.items(), key=lambda item: item[0][: len(layouts)])
    for (*channels, atoms), number in ordered:
        factors = (volume, *(translate(expander.atoms[atom]) for atom in atoms))
        entry = terms.setdefault(tuple(channels[: len(layouts)]), {})
        entry[factors] = entry.get(factors, 0) + number
    is_affine = domain.is_piecewise_linear_simplex_domain()
    terminals = [*extract_coefficients(integrand), *extract_constants(integrand)]
    pointwise = Pointwise(mesh, terminals, is_affine and all(map(_is_polynomial, expander.atoms)))
    if len(layouts) == 2:
        _factorise(pointwise, terms, translate.program, may_split=not volume.varies)
    else:
        pointwise.values = {key: translate.program.polynomial(sums) for key, sums in terms.items()}
    return pointwise


def _factorise(
    pointwise: Pointwise, terms: dict[tuple[Channel, ...], Terms], program: Program, may_split: bool
) -> None:
    """Fill in the coefficients and their factors."""

    def number(factors: list[Value], sums: Terms) -> int | None:
        # Sorted terms give one value to the two entries of a symmetric pair.
        ordered = total((tuple(sorted(f, key=lambda v: v.number)), c) for f, c in sums.items())
        by_number = sorted(ordered.items(), key=lambda t: [v.number for v in t[0]])
        value = program.polynomial(dict(by_number))
        if value is program.number(1):
            return None
        if value not in factors:
            factors.append(value)
        return factors.index(value)

    def quantities(pair: tuple[Channel, ...]) -> tuple[tuple[int, bool], ...]:
        return tuple((channel.field, channel.derivative) for channel in pair)

    groups = {pair: _by_varying_part(sums) for pair, sums in terms.items()}
    shared: dict[tuple[tuple[int, bool], ...], set[tuple[Value, ...]]] = {}
    for pair, group in groups.items():
        shared.setdefault(quantities(pair), set()).update(group)
    points, cells = pointwise.point_factors, pointwise.cell_factors
    for pair, group in groups.items():
        if may_split and (len(shared[quantities(pair)]) <= MAX_SHARED_FACTORS or not any(group)):
            products = [Product(number(points, {v: 1}), number(cells, f)) for v, f in group.items()]
        else:
            products = [Product(number(points, terms[pair]), None)]
        pointwise.coefficients[pair] = tuple(products)


def _by_varying_part(terms: Terms) -> dict[tuple[Value, ...], Terms]:
    groups: dict[tuple[Value, ...], Terms] = {}
    for factors, number in terms.items():
        varying = tuple(sorted((f for f in factors if f.varies), key=lambda f: f.number))
        groups.setdefault(varying, {})[tuple(f for f in factors if not f.varies)] = number
    return groups


class _Pullback:
    """The maps of one argument's fields."""

    def __init__(self, layout: Layout, expander: Expander, beyond: Quantities | None) -> None:
        """`beyond` has what enters a term on facets by more than its trace. On cells it is None."""
        self._layout, self._atom, self._beyond = layout, expander.atom, beyond
        self._domain = layout.mesh.ufl_domain()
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

        def channel(component: int) -> Channel:
            is_trace = self._beyond is not None and (field, derivative) not in self._beyond
            return Channel(field, derivative, component, is_trace)

        def covariant(row: int) -> Image:
            return ((channel(a), (self._atom(K[a, row]),), 1) for a in range(n))

        def contravariant(row: int, c: float) -> Image:
            for a in range(n):
                yield channel(a), (self._atom(J[row, a]), over_det), c

        if j is None and proxy is None:
            yield channel(0), (), 1
        elif j is None:
            yield from covariant(i) if proxy == "curl" else contravariant(i, 1)
        elif proxy is None:
            yield from covariant(j)
        elif proxy == "div" and i == j:
            yield channel(0), (over_det,), 1 / n
        elif proxy == "curl" and i != j and n == 2:
            yield channel(0), (over_det,), 0.5 * (i - j)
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
    plain = node.Sum | node.Product | node.IndexSum | node.Indexed | node.ComponentTensor
    plain |= node.Grad | node.ListTensor | node.Variable | node.Conj | node.Real | node.Imag
    plain |= node.Terminal | node.Restricted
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


def _is_standard(element: Element) -> bool:
    """Whether an element holds polynomials, and not the piecewise ones of a macro element."""
    return element.polyset_type.name == "standard" and all(map(_is_standard, element.sub_elements))
