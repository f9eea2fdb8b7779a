"""Forms as the paper writes them, in plain text and in LaTeX."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from typing import NamedTuple

from .indices import Face, MultiIndex

Linear = tuple[tuple[int, int], ...]
"""A combination of barycentric coordinates, as pairs (vertex, integer weight)."""


class Product(NamedTuple):
    """coefficient · λ^α · (the Whitney form of a face, or a wedge of differentials)."""

    coefficient: Fraction
    alpha: MultiIndex
    whitney: Face = ()
    differentials: tuple[Linear, ...] = ()


class Style(NamedTuple):
    """Format strings for the pieces of a formula."""

    coordinate: str
    power: str
    whitney: str
    wedge: str
    fraction: str
    gap: str


TEXT = Style("λ{}", "{}^{}", "φ{}", "∧", "{}/{}", " ")
LATEX = Style(
    r"\lambda_{{{}}}", "{}^{{{}}}", r"\phi_{{{}}}", r" \wedge ", r"\frac{{{}}}{{{}}}", r"\,"
)


def write(simplex: Face, products: Sequence[Product], style: Style) -> str:
    """A sum of products."""
    terms = ((product.coefficient, _factors(simplex, product, style)) for product in products)
    return _signed_sum(terms, style, style.gap) or "0"


def _factors(simplex: Face, product: Product, style: Style) -> str:
    factors = []
    for vertex, exponent in zip(simplex, product.alpha, strict=True):
        if exponent:
            coordinate = style.coordinate.format(vertex)
            factors.append(style.power.format(coordinate, exponent) if exponent > 1 else coordinate)
    if product.whitney:
        separator = "," if simplex[-1] > 9 else ""
        factors.append(style.whitney.format(separator.join(map(str, product.whitney))))
    if product.differentials:
        factors.append(style.wedge.join(_differential(d, style) for d in product.differentials))
    return style.gap.join(factors)


def _differential(linear: Linear, style: Style) -> str:
    inside = _signed_sum(((Fraction(c), style.coordinate.format(v)) for v, c in linear), style, "")
    return f"d{inside}" if len(linear) == 1 else f"d({inside})"


def _signed_sum(terms: Iterable[tuple[Fraction, str]], style: Style, gap: str) -> str:
    text = ""
    for coefficient, symbol in terms:
        top, bottom = abs(coefficient).as_integer_ratio()
        number = str(top) if bottom == 1 else style.fraction.format(top, bottom)
        if text:
            text += " - " if coefficient < 0 else " + "
        elif coefficient < 0:
            text = "-"
        text += symbol if symbol and number == "1" else gap.join(filter(None, (number, symbol)))
    return text
