"""The forms that the bases are made of: λ, the Whitney forms (6.3), and ψ (8.2, 8.3)."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import cache
from math import gcd

import numpy as np
import numpy.typing as npt

from .form import Form, from_terms
from .indices import (
    Face,
    MultiIndex,
    Simplex,
    as_face,
    as_subface,
    multi_indices,
    multinomial,
    shifted,
    sort_with_sign,
    whole_number,
    without,
)
from .notation import Linear, Product
from .terms import collect


def barycentric_coordinates(simplex: Simplex) -> tuple[Form, ...]:
    """The 0-forms λ_i, in increasing order of the vertices."""
    face = as_face(simplex)
    return tuple(monomial(face, alpha, ()) for alpha in multi_indices(len(face), 1))


def whitney_form(simplex: Simplex, vertices: Iterable[int]) -> Form:
    """φ_σ, the alternating sum of λ_i dλ_(σ without i), with σ in increasing order."""
    face = as_face(simplex)
    return whitney_product(face, (0,) * len(face), as_subface(vertices, face))


def psi_form(
    simplex: Simplex, face: Iterable[int], alpha: Sequence[int], sigma: Iterable[int]
) -> Form:
    """ψ_σ^(α,f,T), the wedge over i in σ of dλ_i - (α_i/|α|) Σ_(j in f) dλ_j.

    α has an exponent for each vertex of the simplex, and is zero outside the face.
    """
    whole = as_face(simplex)
    face, sigma = as_subface(face, whole), tuple(sigma)
    alpha = tuple(whole_number("An exponent", a) for a in alpha)
    support = {vertex for vertex, a in zip(whole, alpha, strict=False) if a}
    if len(alpha) != len(whole) or not support or not support <= set(face):
        raise ValueError(
            f"α needs {len(whole)} exponents, not all zero, and zero outside {face}; got {alpha}."
        )
    factor, differentials = _psi(whole, face, alpha, as_subface(sigma, face) if sigma else ())
    return _expand(whole, Product(factor, (0,) * len(whole), differentials=differentials))


def monomial(simplex: Face, alpha: MultiIndex, sigma: Face, scale: int = 1) -> Form:
    """scale · λ^α dλ_σ."""
    return from_terms(simplex, len(sigma), [((alpha, sigma), Fraction(scale))])


def whitney_product(simplex: Face, alpha: MultiIndex, sigma: Face, scale: int = 1) -> Form:
    """scale · λ^α φ_σ."""
    terms = (
        ((shifted(alpha, simplex.index(vertex), 1), without(sigma, i)), Fraction((-1) ** i * scale))
        for i, vertex in enumerate(sigma)
    )
    return from_terms(simplex, len(sigma) - 1, terms, Product(Fraction(scale), alpha, sigma))


def psi_product(simplex: Face, face: Face, alpha: MultiIndex, sigma: Face, scale: int = 1) -> Form:
    """scale · λ^α ψ_σ^(α,f,T)."""
    factor, differentials = _psi(simplex, face, alpha, sigma)
    return _expand(simplex, Product(scale * factor, alpha, differentials=differentials))


def tabulate_bernstein(degree: int, points: npt.NDArray[np.float64]) -> npt.NDArray[np.float64]:
    """The Bernstein polynomials, with axes (point, α), at points with axes (point, n)."""
    coordinates = np.column_stack([1 - points.sum(axis=1), points])
    alphas = multi_indices(coordinates.shape[1], degree)
    values = np.tile(multinomials(points.shape[1], degree), (len(points), 1))
    for x, exponents in zip(coordinates.T, np.transpose(alphas), strict=True):
        values *= np.vander(x, degree + 1, increasing=True)[:, exponents]
    return values


@cache
def multinomials(n: int, degree: int) -> npt.NDArray[np.float64]:
    """The factors from the λ^α to the Bernstein polynomials."""
    return np.array([float(multinomial(alpha)) for alpha in multi_indices(n + 1, degree)])


@cache
def sum_positions(n: int, first: int, second: int) -> npt.NDArray[np.intp]:
    """The position of α + β, with axes (α of the first degree, β of the second)."""
    digits = (first + second + 1) ** np.arange(n + 1)[::-1]
    degrees = first, second, first + second
    alphas, betas, sums = (np.array(multi_indices(n + 1, degree)) @ digits for degree in degrees)
    return np.searchsorted(-sums, -(alphas[:, None] + betas))


def _psi(
    simplex: Face, face: Face, alpha: MultiIndex, sigma: Face
) -> tuple[Fraction, tuple[Linear, ...]]:
    """ψ_σ as a positive factor and differentials with coprime integer weights."""
    factor, differentials, r = Fraction(1), [], sum(alpha)
    for i in sigma:
        # On the whole simplex Σ dλ_j = 0.
        share = alpha[simplex.index(i)] if face != simplex else 0
        weights = [(i, r - share)] + [(j, -share) for j in face if j != i]
        common = gcd(*(weight for _, weight in weights)) or 1
        factor *= Fraction(common, r)
        differentials.append(tuple((j, weight // common) for j, weight in weights if weight))
    return factor, tuple(differentials)


def _expand(simplex: Face, product: Product) -> Form:
    wedge: dict[Face, Fraction] = {(): product.coefficient}
    for linear in product.differentials:
        pairs = []
        for sigma, c in wedge.items():
            for vertex, weight in linear:
                rho, sign = sort_with_sign((*sigma, vertex))
                pairs.append((rho, c * (sign * weight)))
        wedge = collect(pairs)
    terms = (((product.alpha, sigma), c) for sigma, c in wedge.items())
    reads_well = wedge and all(len(d) > 1 or d[0][1] == 1 for d in product.differentials)
    return from_terms(simplex, len(product.differentials), terms, product if reads_well else None)
