"""A UFL integrand, multiplied out into test symbol × trial symbol × coefficient."""

import cmath
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import product
from math import isfinite, prod
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes as node
from ufl.corealg.traversal import traverse_unique_terminals

from ...fem.types import Expr


class NotCovered(Exception):
    """The kernels cannot do this term. The message says why."""


class Symbol(NamedTuple):
    """A flat physical component of an argument, or its derivative in one direction."""

    component: int
    direction: int | None
    side: str = ""
    """On dS, "+" or "-"."""


Monomial = tuple[Any, Any, tuple[int, ...]]
"""(test symbol or None, trial symbol or None, the sorted numbers of its atoms)."""

Polynomial = dict[Monomial, complex]
ONE: Monomial = (None, None, ())


def total(pairs: Iterable[tuple[Any, complex]]) -> dict[Any, complex]:
    """Add up the numbers of each key, and drop the sums that are only round-off."""
    sums: dict[Any, complex] = {}
    sizes: dict[Any, float] = {}
    for key, number in pairs:
        sums[key], sizes[key] = sums.get(key, 0) + number, sizes.get(key, 0) + abs(number)
    kept = (
        key for key, size in sizes.items() if abs(sums[key]) > 1e-15 * size or not isfinite(size)
    )
    return {key: sums[key] for key in kept}


def summands(e: Expr) -> Iterator[Expr]:
    """The terms of a sum. UFL nests them in pairs, too deeply for recursion if there are many."""
    waiting = [e]
    while waiting:
        if isinstance(part := waiting.pop(), node.Sum):
            waiting += part.ufl_operands[::-1]
        else:
            yield part


def multiply(left: Polynomial, right: Polynomial) -> Polynomial:
    """The product, in which each argument comes from one side only."""
    return total(
        ((a[0] or b[0], a[1] or b[1], tuple(sorted(a[2] + b[2]))), c * e)
        for (a, c), (b, e) in product(left.items(), right.items())
    )


def fixed_indices(
    e: Expr, component: tuple[int, ...], indices: dict[int, int]
) -> tuple[Expr, tuple[int, ...], dict[int, int]]:
    """For a node that only arranges components, which component of which operand is meant."""
    operands = e.ufl_operands
    match e:
        case node.ListTensor():
            return operands[component[0]], component[1:], indices
        case node.Indexed():
            fixed = (indices[i.count()] if isinstance(i, node.Index) else i for i in operands[1])
            return operands[0], tuple(map(int, fixed)), indices
        case node.ComponentTensor():
            bound = {i.count(): c for i, c in zip(operands[1], component, strict=True)}
            return operands[0], (), indices | bound
    return operands[0], component, indices


class Expander:
    """Expands expressions after UFL's algebra lowering.

    Attributes:
        atoms: The scalar expressions without arguments that it does not look into, numbered in
            the order found, which is the same on every rank and in every run.
    """

    def __init__(self) -> None:
        self.atoms: list[Expr] = []
        self._numbers: dict[Expr, int] = {}
        self._has_argument = cache(_has_argument)
        self._cached = cache(self._expand)

    def atom(self, expression: Expr) -> int:
        """The number of an atom."""
        if expression not in self._numbers:
            self._numbers[expression] = len(self.atoms)
            self.atoms.append(expression)
        return self._numbers[expression]

    def is_atom(self, e: Expr) -> bool:
        """Whether an expression that is no product or quotient stays whole."""
        return not self._has_argument(e)

    def __call__(
        self, e: Expr, component: tuple[int, ...] = (), indices: dict[int, int] | None = None
    ) -> Polynomial:
        """One component of an expression, at given values of its free indices."""
        return self._cached(e, component, tuple((indices or {})[i] for i in e.ufl_free_indices))

    def _expand(self, e: Expr, component: tuple[int, ...], values: tuple[int, ...]) -> Polynomial:
        indices = dict(zip(e.ufl_free_indices, values, strict=True))
        operands = e.ufl_operands
        match e:
            case node.Zero():
                return {}
            case node.ScalarValue():
                is_finite = cmath.isfinite(e.value())  # Others would not cancel where they should.
                return {ONE: e.value()} if is_finite else {(None, None, (self.atom(e),)): 1}
            case node.Identity():
                return {ONE: 1} if component[0] == component[1] else {}
            case node.Variable() | node.ListTensor() | node.Indexed() | node.ComponentTensor():
                return self(*fixed_indices(e, component, indices))
            case node.Product():
                return multiply(self(operands[0], (), indices), self(operands[1], (), indices))
            case node.Conj():
                inner = self(operands[0], component, indices)
                return total((self._conjugate(m), c.conjugate()) for m, c in inner.items())
            case node.Division():
                inverse = self._as_atom(operands[1], (), indices, invert=True)
                return multiply(self(operands[0], component, indices), inverse)
            case _ if self.is_atom(e):
                return self._as_atom(e, component, indices)
            case node.Sum():
                parts = [self(part, component, indices) for part in summands(e)]
                return total(term for part in parts for term in part.items())
            case node.IndexSum():
                steps = [indices | {e.index().count(): i} for i in range(e.dimension())]
                parts = [self(operands[0], component, step) for step in steps]
                return total(term for part in parts for term in part.items())
            case node.Conditional():
                condition, *branches = operands
                return total(
                    (self._only_if(holds, monomial), c)
                    for holds, branch in zip([condition, ufl.Not(condition)], branches, strict=True)
                    for monomial, c in self(branch, component, indices).items()
                )
            case node.Restricted():
                side, pairs = e.side(), self(operands[0], component, indices)
                moved = ([s and s._replace(side=side) for s in pair[:2]] for pair in pairs)
                return {(test, trial, ()): 1 for test, trial in moved}
            case node.Argument():
                return self._symbol(e, component, None)
            case node.Grad() if isinstance(operands[0], node.Argument):
                return self._symbol(operands[0], component[:-1], component[-1])
            case node.Grad():
                raise NotCovered("it has second derivatives")
        raise NotCovered(f"it has a test or trial function inside {type(e).__name__}")

    def _as_atom(
        self, e: Expr, component: tuple[int, ...], indices: dict[int, int], invert: bool = False
    ) -> Polynomial:
        e = e[component] if component else e
        if free := e.ufl_free_indices:
            e = ufl.as_tensor(e, tuple(map(node.Index, free)))[tuple(indices[i] for i in free)]
        e = 1 / e if invert else e
        return self(e) if isinstance(e, node.ScalarValue) else {(None, None, (self.atom(e),)): 1}

    def _only_if(self, condition: Expr, monomial: Monomial) -> Monomial:
        # The atoms go inside, since they need not be finite where the condition fails.
        value = prod((self.atoms[i] for i in monomial[2]), start=ufl.as_ufl(1.0))
        return monomial[0], monomial[1], (self.atom(ufl.conditional(condition, value, 0)),)

    def _conjugate(self, monomial: Monomial) -> Monomial:
        # The basis functions are real.
        atoms = sorted(self.atom(ufl.conj(self.atoms[i])) for i in monomial[2])
        return monomial[0], monomial[1], tuple(atoms)

    @staticmethod
    def _symbol(argument: Expr, component: tuple[int, ...], direction: int | None) -> Polynomial:
        flat = int(np.ravel_multi_index(component, argument.ufl_shape)) if component else 0
        symbol = Symbol(flat, direction)
        return {(symbol, None, ()) if argument.number() == 0 else (None, symbol, ()): 1}


def _has_argument(e: Expr) -> bool:
    return any(isinstance(terminal, node.Argument) for terminal in traverse_unique_terminals(e))
