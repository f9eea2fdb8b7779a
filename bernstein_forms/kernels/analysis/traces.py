"""Whether a term on facets sees only the trace of a test or trial function.

The trace is the value in H1, the tangential part in H(curl) and the normal part in H(div), or the
derivative of that along the facet. Both cells of a facet share it, and it depends only on the basis
functions of the facet's closure.
"""

from functools import reduce
from math import prod
from typing import Any

import numpy as np
from ufl import classes as node
from ufl.corealg.traversal import unique_pre_traversal

from ...elements.definition import Definition
from ...fem.types import Array, Expr
from .fields import Layout
from .integrand import Expander, Monomial, Polynomial, Symbol, multiply, total

Quantities = set[tuple[int | None, bool]]
"""Pairs (field, derivative). A part of a space that is no field counts as the field None."""

OF_THE_NORMAL = node.FacetNormal | node.Indexed | node.ComponentTensor | node.MultiIndex
OF_THE_NORMAL |= node.Conj | node.Product | node.IntValue


def beyond_traces(
    polynomial: Polynomial, atoms: list[Expr], argument: int, layout: Layout
) -> Quantities:
    """The values and derivatives of an argument that enter by more than their traces.

    The argument is given random values with no trace, at a random normal. The atoms other than the
    normal may have any size, so the terms of each product of them must cancel alone.
    """
    rng = np.random.default_rng(0)
    opener = _Opener(atoms)
    n = layout.mesh.geometry.dim
    normal = rng.normal(size=n)
    normal /= np.linalg.norm(normal)
    opened = total(term for entry in polynomial.items() for term in opener.open(*entry).items())
    values = [_value(atom, normal) for atom in opener.atoms]
    jets = ((field.definition, rng.normal(size=(n, n + 1))) for field in layout.fields)
    traceless = [_without_trace(definition, normal, jet) for definition, jet in jets]
    sums: dict[Any, list[complex]] = {}
    for (*symbols, own), number in opened.items():
        symbol: Symbol = symbols[argument]
        field, i = layout.components[symbol.component] or (None, 0)
        if field is not None:
            number *= traceless[field][i, -1 if symbol.direction is None else symbol.direction]
        term = number * prod(value for j in own if (value := values[j]) is not None)
        others = symbols[1 - argument], *(j for j in own if values[j] is None)
        sums.setdefault(((field, symbol.direction is not None), others), []).append(term)
    return {key for (key, _), terms in sums.items() if not _cancel(terms)}


class _Opener(Expander):
    """Opens all sums that hold the normal. That can lose digits, so no kernel is made from it."""

    def __init__(self, closed: list[Expr]) -> None:
        super().__init__()
        self._closed = closed

    def open(self, monomial: Monomial, number: complex) -> Polynomial:
        """A term in the closed atoms, as a sum of terms in its own."""
        test, trial, atoms = monomial
        start: Polynomial = {(test, trial, ()): number}
        return reduce(multiply, (self(self._closed[i]) for i in atoms), start)

    def is_atom(self, e: Expr) -> bool:
        is_sum = isinstance(e, node.Sum | node.IndexSum)
        normals = (isinstance(part, node.FacetNormal) for part in unique_pre_traversal(e))
        return not (is_sum and any(normals))


def _without_trace(definition: Definition, normal: Array, jet: Array) -> Array:
    """Take the trace out of a function. Each row of `jet` is a component's gradient and value."""
    gradient, value = jet[:, :-1], jet[:, -1]
    tangential = np.eye(len(normal)) - np.outer(normal, normal)
    is_flat = len(normal) == definition.n
    if definition.discontinuous:
        return jet
    if definition.proxy is None:
        value[:] = 0
        gradient -= is_flat * gradient @ tangential
    elif is_flat and definition.proxy == "curl":
        value -= tangential @ value
        gradient -= tangential @ (gradient - gradient.T) @ tangential / 2
    elif is_flat:
        value[:] = tangential @ value
    return jet


def _value(atom: Expr, normal: Array) -> float | None:
    """The value of an atom that is a component of ± the normal, and None for any other."""
    parts = list(unique_pre_traversal(atom))
    normals = {part: tuple(normal) for part in parts if isinstance(part, node.FacetNormal)}
    is_component = normals and all(isinstance(part, OF_THE_NORMAL) for part in parts)
    return float(atom((0,) * len(normal), normals)) if is_component else None


def _cancel(terms: list[complex]) -> bool:
    return bool(abs(sum(terms)) <= 1e-13 * sum(map(abs, terms)) < np.inf)
