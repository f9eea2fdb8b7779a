"""Sums of terms c λ^α dλ_σ, and the rewriting that Σ λ_i = 1 and Σ dλ_i = 0 allow."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from fractions import Fraction
from numbers import Rational
from operator import add
from typing import TypeVar

from .indices import Face, MultiIndex, multi_indices, multinomial, sort_with_sign

Term = tuple[MultiIndex, Face]
"""(α, σ), which stands for λ^α dλ_σ."""

Terms = Mapping[Term, Fraction]
Number = int | Fraction
Key = TypeVar("Key", bound=Hashable)


def exact(value: object) -> Fraction:
    """`value` as a Fraction. Floats are refused, because 0.1 is not 1/10."""
    if not isinstance(value, Rational):
        raise TypeError(f"Exact arithmetic needs an int or a Fraction, got {value!r}.")
    return Fraction(int(value.numerator), int(value.denominator))


def collect(pairs: Iterable[tuple[Key, Fraction]]) -> dict[Key, Fraction]:
    """Add up the values of each key, and drop the zeros."""
    total: dict[Key, Fraction] = {}
    for key, value in pairs:
        total[key] = total[key] + value if key in total else value
    return {key: value for key, value in total.items() if value}


def written_degree(terms: Terms) -> int:
    """The largest |α|, which is the polynomial degree or more."""
    return max((sum(alpha) for alpha, _ in terms), default=0)


def homogeneous(simplex: Face, terms: Terms, degree: int) -> dict[Term, Fraction]:
    """The unique terms with |α| = degree >= written degree and no dλ of the first vertex."""
    reduced = _without_first_differential(simplex, terms)
    if all(sum(alpha) == degree for alpha, _ in terms):
        return collect(reduced)
    return collect(
        ((tuple(map(add, alpha, beta)), sigma), c * multinomial(beta))
        for (alpha, sigma), c in reduced
        for beta in multi_indices(len(simplex), degree - sum(alpha))
    )


def cartesian(simplex: Face, terms: Terms) -> dict[Term, Fraction]:
    """The unique terms with neither λ nor dλ of the first vertex."""
    # λ_0^m = (1 - λ_1 - ... - λ_n)^m, where β_0 counts the factors 1.
    return collect(
        (
            ((0, *map(add, alpha[1:], beta[1:])), sigma),
            c * (multinomial(beta) * (-1) ** (alpha[0] - beta[0])),
        )
        for (alpha, sigma), c in collect(_without_first_differential(simplex, terms)).items()
        for beta in multi_indices(len(simplex), alpha[0])
    )


def _without_first_differential(simplex: Face, terms: Terms) -> Iterator[tuple[Term, Fraction]]:
    for (alpha, sigma), c in terms.items():
        if simplex[0] not in sigma:
            yield (alpha, sigma), c
            continue
        for vertex in simplex[1:]:
            rho, sign = sort_with_sign((vertex, *sigma[1:]))
            if sign:
                yield (alpha, rho), -c if sign > 0 else c
