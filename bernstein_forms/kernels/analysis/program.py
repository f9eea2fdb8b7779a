"""Arithmetic at the points of a batch of cells, as a graph of C expressions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from dolfinx import fem
from dolfinx.mesh import Mesh

from ...fem.types import Array, Expr
from .fields import Channel, Layout
from .quadrature import Rule


@dataclass(frozen=True, eq=False)
class Source:
    """Coefficients on the cells: a Function's, the mesh's, or if None those given with a call."""

    layout: Layout
    array: Array | None
    owner: Any = None

    @classmethod
    def of(cls, owner: fem.Function | Mesh) -> "Source":
        """The coefficients of a Function, or the coordinates of a mesh."""
        if isinstance(owner, Mesh):
            return cls(Layout.of_geometry(owner), owner.geometry.x.reshape(-1), owner)
        return cls(Layout.of(owner.function_space, built_in=True), owner.x.array, owner)


class Sample(NamedTuple):
    """A channel of a source."""

    source: Source
    channel: Channel


class Coefficient(NamedTuple):
    """One of a source's coefficients on the cell."""

    source: Source
    position: int


@dataclass(frozen=True, eq=False)
class Parameter:
    """A number that is the same on all cells, and is read again for each call."""

    holder: Any
    """A Constant, or an array with a row for each facet of the reference cell."""
    component: tuple[int, ...]

    def read(self, rule: Rule) -> Any:
        """Its present value."""
        is_constant = isinstance(self.holder, fem.Constant)
        return (self.holder.value if is_constant else self.holder[rule.facet])[self.component]


class Stored(NamedTuple):
    """A number that an earlier kernel has stored for each "point" or "cell"."""

    kind: str
    position: int


@dataclass(frozen=True, eq=False)
class Foreign:
    """A scalar UFL expression that FFCx evaluates."""

    expression: Expr


Origin = Sample | Coefficient | Parameter | Stored | Foreign


@dataclass(frozen=True, eq=False)
class Value:
    """A vector of scalars, one for each cell of a batch."""

    number: int
    """Operands have lower numbers."""
    varies: bool
    """Whether it differs between the points of a cell."""
    text: str = ""
    """C code, with {0}, {1}, ... for the operands."""
    operands: tuple["Value", ...] = ()
    origin: Origin | None = None
    """What an input stands for."""


class Program:
    """Makes values. Equal ones are made once."""

    def __init__(self) -> None:
        self._values: dict[Any, Value] = {}

    def read(self, origin: Origin, varies: bool = False) -> Value:
        """An input."""
        key = type(origin), origin
        return self._values.setdefault(key, Value(len(self._values), varies, origin=origin))

    def sample(self, source: Source, channel: Channel) -> Value:
        """A channel of a source at the points."""
        return self.read(Sample(source, channel), source.layout.degree(channel) > 0)

    def apply(self, text: str, *operands: Value) -> Value:
        """A C expression of vectors."""
        varies = any(operand.varies for operand in operands)
        value = Value(len(self._values), varies, text, operands)
        return self._values.setdefault((text, operands), value)

    def each_lane(self, text: str, *operands: Value) -> Value:
        """A C expression of scalars."""
        lanes = (f"GET_LANE({{{i}}})" for i in range(len(operands)))
        return self.apply(f"EACH_LANE({text.format(*lanes)})", *operands)

    def number(self, value: complex) -> Value:
        """A literal."""
        value = complex(value)
        parts = _literal(value.real), _literal(value.imag)
        text = "CMPLX({}, {})".format(*parts) if value.imag else parts[0]
        return self.apply(f"spread({text})")

    def product(self, factors: Iterable[Value]) -> Value:
        """A product, in which the factors that do not vary are multiplied first."""
        first, *others = sorted(factors, key=_order) or [self.number(1)]
        for other in others:
            first = self.apply("times({0}, {1})", first, other)
        return first

    def sum(self, terms: Iterable[tuple[Value, complex]]) -> Value:
        """A linear combination, in which the terms that do not vary are added first."""
        total = None
        for value, weight in sorted(terms, key=lambda term: _order(term[0])):
            if complex(weight).imag:
                value = self.product([self.number(weight), value])
            elif weight != 1:
                value = self.apply(f"{_literal(complex(weight).real)} * {{0}}", value)
            total = value if total is None else self.apply("{0} + {1}", total, value)
        return self.number(0) if total is None else total

    def polynomial(self, terms: Mapping[tuple[Value, ...], complex]) -> Value:
        """A sum of products. Those that share their varying factors are multiplied by them once."""
        groups: dict[tuple[Value, ...], list[tuple[Value, complex]]] = {}
        for factors, weight in terms.items():
            varying = tuple(sorted((f for f in factors if f.varies), key=_order))
            fixed = self.product(f for f in factors if not f.varies)
            groups.setdefault(varying, []).append((fixed, weight))
        one, parts = self.number(1), []
        for varying, group in groups.items():
            factors = (self.sum(group), *([self.product(varying)] if varying else []))
            parts.append((self.product(f for f in factors if f is not one), 1))
        return self.sum(parts)


def needed(results: Iterable[Value]) -> list[Value]:
    """The values that some results depend on, with each after its operands."""
    found: set[Value] = set()
    waiting = list(results)
    while waiting:
        if (value := waiting.pop()) not in found:
            found.add(value)
            waiting += value.operands
    return sorted(found, key=lambda value: value.number)


def _order(value: Value) -> tuple[bool, int]:
    return value.varies, value.number


def _literal(number: float) -> str:
    return repr(number).replace("inf", "INFINITY").replace("nan", "NAN")
