"""Polynomial differential forms with rational coefficients: sections 2.4 and 3.2."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from itertools import chain, combinations
from math import factorial, prod
from numbers import Rational
from operator import add
from types import MappingProxyType

import numpy as np
import numpy.typing as npt

from . import notation
from .indices import (
    Face,
    Simplex,
    as_face,
    as_subface,
    multinomial,
    shifted,
    sort_with_sign,
    whole_number,
    without,
)
from .terms import Number, Term, Terms, cartesian, collect, exact, homogeneous, written_degree


class Form:
    """An immutable polynomial k-form on a simplex: a sum of terms c λ^α dλ_σ.

    Points, vectors and components refer to the reference simplex, whose coordinates
    x_1, ..., x_n are the barycentric coordinates of all vertices but the first.

    Args:
        simplex: A dimension n, or the vertex numbers.
        k: The form degree.
        terms: `{(α, σ): c}`. α has an exponent for each vertex, in increasing order of the
            vertices, σ lists k vertices, and c is an int or a Fraction.
    """

    __slots__ = ("_k", "_product", "_simplex", "_terms")
    _simplex: Face
    _k: int
    _terms: dict[Term, Fraction]
    _product: notation.Product | None

    def __init__(self, simplex: Simplex, k: int, terms: Mapping[Term, Number]) -> None:
        self._simplex = as_face(simplex)
        self._k = whole_number("k", k)
        self._product = None
        pairs = []
        for (alpha, sigma), c in terms.items():
            alpha = tuple(whole_number("An exponent", a) for a in alpha)
            if len(alpha) != self.n + 1 or len(sigma) != k or not {*sigma} <= {*self._simplex}:
                raise ValueError(
                    f"A term of a {k}-form on {self._simplex} needs {self.n + 1} exponents "
                    f"and {k} of those vertices, got {alpha} and {sigma}."
                )
            rho, sign = sort_with_sign(sigma)
            pairs.append(((alpha, rho), sign * exact(c)))
        self._terms = collect(pairs)

    @property
    def simplex(self) -> Face:
        """The vertices of the simplex that the form lives on."""
        return self._simplex

    @property
    def n(self) -> int:
        """The dimension of the simplex."""
        return len(self._simplex) - 1

    @property
    def k(self) -> int:
        """The form degree."""
        return self._k

    @property
    def terms(self) -> Terms:
        """`{(α, σ): c}` as written. Equal forms can have different terms."""
        return MappingProxyType(self._terms)

    @property
    def degree(self) -> int:
        """The polynomial degree, and -1 for zero."""
        return max((sum(alpha) for alpha, _ in cartesian(self._simplex, self._terms)), default=-1)

    def __add__(self, other: Form | Number) -> Form:
        other = self._operand(other)
        if other._k != self._k:
            raise ValueError(f"Cannot add a {self._k}-form and a {other._k}-form.")
        return from_terms(self._simplex, self._k, chain(self._terms.items(), other._terms.items()))

    __radd__ = __add__

    def __neg__(self) -> Form:
        return self * -1

    def __sub__(self, other: Form | Number) -> Form:
        return self + -other

    def __rsub__(self, other: Number) -> Form:
        return -self + other

    def __mul__(self, other: Form | Number) -> Form:
        """The product with a number or a 0-form."""
        if isinstance(other, Form):
            if self._k and other._k:
                raise TypeError("* needs a number or a 0-form on one side. Use a.wedge(b).")
            return self.wedge(other)
        factor = exact(other)
        return from_terms(self._simplex, self._k, ((t, c * factor) for t, c in self._terms.items()))

    __rmul__ = __mul__

    def __truediv__(self, number: Number) -> Form:
        return self * (1 / exact(number))

    def __pow__(self, exponent: int) -> Form:
        return prod([self] * whole_number("An exponent", exponent), start=self._operand(1, k=0))

    def __bool__(self) -> bool:
        return bool(homogeneous(self._simplex, self._terms, written_degree(self._terms)))

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Form):
            return (self._simplex, self._k) == (other._simplex, other._k) and not self - other
        if isinstance(other, Rational):
            return (self._k == 0 or other == 0) and not self - exact(other)
        return NotImplemented

    def __hash__(self) -> int:
        # Values do not depend on how a form is written, and a constant hashes as its number.
        values = self.evaluate([Fraction(1, 7 + i * i) for i in range(self.n)])
        return hash(sum(value * (i + 1) for i, value in enumerate(values)))

    def wedge(self, other: Form) -> Form:
        """The exterior product self ∧ other."""
        other = self._operand(other, k=0)
        pairs = []
        for (alpha, sigma), c in self._terms.items():
            for (beta, tau), e in other._terms.items():
                rho, sign = sort_with_sign(sigma + tau)
                if sign:
                    pairs.append(((tuple(map(add, alpha, beta)), rho), sign * c * e))
        return from_terms(self._simplex, self._k + other._k, pairs)

    def d(self) -> Form:
        """The exterior derivative."""
        pairs = []
        for (alpha, sigma), c in self._terms.items():
            for i, vertex in enumerate(self._simplex):
                if alpha[i] and vertex not in sigma:
                    rho, sign = sort_with_sign((vertex, *sigma))
                    pairs.append(((shifted(alpha, i, -1), rho), c * (sign * alpha[i])))
        return from_terms(self._simplex, self._k + 1, pairs)

    def contract(self, vector: Sequence[Number]) -> Form:
        """The contraction ω⌟v with a constant vector. For a 0-form it is the zero (-1)-form."""
        slope = dict(zip(self._simplex, self._barycentric(vector, total=0), strict=True))
        pairs = (
            ((alpha, without(sigma, i)), (-1) ** i * slope[vertex] * c)
            for (alpha, sigma), c in self._terms.items()
            for i, vertex in enumerate(sigma)
        )
        return from_terms(self._simplex, self._k - 1, pairs)

    def koszul(self, origin: Sequence[Number] | None = None) -> Form:
        """κω, the contraction with x - origin. The default origin is the first vertex."""
        at_origin = self._barycentric([0] * self.n if origin is None else origin, total=1)
        pairs = []
        for (alpha, sigma), c in self._terms.items():
            for i, vertex in enumerate(sigma):
                # κ dλ_j = λ_j - λ_j(origin)
                j, rho, e = self._simplex.index(vertex), without(sigma, i), (-1) ** i * c
                pairs += [((shifted(alpha, j, 1), rho), e), ((alpha, rho), -e * at_origin[j])]
        return from_terms(self._simplex, self._k - 1, pairs)

    def directional_derivative(self, vector: Sequence[Number]) -> Form:
        """The derivative of each component along a constant vector."""
        slopes = self._barycentric(vector, total=0)
        pairs = (
            ((shifted(alpha, i, -1), sigma), c * alpha[i] * slope)
            for (alpha, sigma), c in self._terms.items()
            for i, slope in enumerate(slopes)
            if alpha[i]
        )
        return from_terms(self._simplex, self._k, pairs)

    def pullback(self, images: Sequence[int] | Mapping[int, int]) -> Form:
        """F*ω for the affine map F that takes vertex i to the vertex `images[i]`.

        The result lives on the vertices i: the keys of a mapping, or 0, 1, ... for a sequence.
        """
        if not isinstance(images, Mapping):
            images = dict(enumerate(images))
        as_subface(images.values(), self._simplex)
        source = as_face(images)
        preimage = {images[vertex]: vertex for vertex in source}
        kept = [self._simplex.index(images[vertex]) for vertex in source]
        pairs = []
        for (alpha, sigma), c in self._terms.items():
            beta = tuple(alpha[i] for i in kept)
            if sum(beta) == sum(alpha) and all(vertex in preimage for vertex in sigma):
                rho, sign = sort_with_sign([preimage[vertex] for vertex in sigma])
                pairs.append(((beta, rho), c if sign > 0 else -c))
        return from_terms(source, self._k, pairs)

    def trace(self, face: Iterable[int]) -> Form:
        """The trace on a face, which keeps its vertex numbers."""
        return self.pullback({vertex: vertex for vertex in as_subface(face, self._simplex)})

    def integrate(self) -> Fraction:
        """The integral of an n-form over its simplex, oriented by increasing vertex numbers."""
        if self._k != self.n:
            raise ValueError(
                f"Cannot integrate a {self._k}-form over a simplex of dimension {self.n}. "
                f"Take its trace on a face of dimension {self._k} first."
            )
        total = Fraction(0)
        for (alpha, sigma), c in self._terms.items():
            missing = next(i for i, vertex in enumerate(self._simplex) if vertex not in sigma)
            weight = Fraction(factorial(sum(alpha)), factorial(sum(alpha) + self.n))
            total += (-1) ** missing * c * weight / multinomial(alpha)
        return total

    def evaluate(self, point: Sequence[Number]) -> tuple[Fraction, ...]:
        """The exact components dx_I at a rational point, in lexicographic order of I."""
        coordinates = self._barycentric(point, total=1)
        values = dict.fromkeys(self._components(), Fraction(0))
        for (alpha, sigma), c in self._normal_terms().items():
            values[sigma] += c * prod(x**a for x, a in zip(coordinates, alpha, strict=True))
        return tuple(values.values())

    def tabulate(self, points: npt.ArrayLike) -> npt.NDArray[np.float64]:
        """Floating-point values with axes (point, component), at points with axes (point, n)."""
        x = np.asarray(points, dtype=np.float64)
        if x.ndim != 2 or x.shape[1] != self.n:
            raise ValueError(f"points must have shape (number of points, {self.n}), got {x.shape}.")
        coordinates = np.column_stack([1 - x.sum(axis=1), x])
        column = {sigma: i for i, sigma in enumerate(self._components())}
        values = np.zeros((len(x), len(column)))
        for (alpha, sigma), c in self._normal_terms().items():
            values[:, column[sigma]] += float(c) * np.prod(coordinates**alpha, axis=1)
        return values

    def latex(self) -> str:
        """The form in LaTeX, without dollar signs."""
        return notation.write(self._simplex, self._products(), notation.LATEX)

    def __repr__(self) -> str:
        return notation.write(self._simplex, self._products(), notation.TEXT)

    def _repr_latex_(self) -> str:
        return f"${self.latex()}$"

    def _products(self) -> list[notation.Product]:
        if self._product is not None:
            return [self._product]
        terms = sorted(self._terms.items(), key=lambda t: ([-a for a in t[0][0]], t[0][1]))
        return [
            notation.Product(c, alpha, differentials=tuple(((v, 1),) for v in sigma))
            for (alpha, sigma), c in (terms if self else [])
        ]

    def _components(self) -> list[Face]:
        return list(combinations(self._simplex[1:], self._k)) if self._k >= 0 else []

    def _normal_terms(self) -> Terms:
        return homogeneous(self._simplex, self._terms, written_degree(self._terms))

    def _barycentric(self, cartesian: Sequence[Number], total: int) -> list[Fraction]:
        """λ at a point (total = 1), or dλ on a vector (total = 0)."""
        x = [exact(value) for value in cartesian]
        if len(x) != self.n:
            raise ValueError(f"Expected {self.n} Cartesian coordinates, got {len(x)}.")
        return [Fraction(total) - sum(x), *x]

    def _operand(self, other: Form | Number, k: int | None = None) -> Form:
        """A form on this simplex. A number is a 0-form, but 0 has degree k, by default ours."""
        if not isinstance(other, Form):
            degree = 0 if other != 0 else self._k if k is None else k
            return from_terms(self._simplex, degree, [(((0,) * (self.n + 1), ()), exact(other))])
        if other._simplex != self._simplex:
            raise ValueError(
                f"The forms live on different simplices, {self._simplex} and {other._simplex}. "
                "Take a trace or an extension first."
            )
        return other


def from_terms(
    simplex: Face,
    k: int,
    pairs: Iterable[tuple[Term, Fraction]],
    product: notation.Product | None = None,
) -> Form:
    """A form from terms known to be valid, which prints as `product` if that is given."""
    form = object.__new__(Form)
    form._simplex = simplex
    form._k = k
    form._terms = collect(pairs)
    form._product = product
    return form


def linear_combination(simplex: Face, k: int, pairs: Iterable[tuple[Fraction, Form]]) -> Form:
    """Σ c ω over pairs (c, ω), in one pass."""
    terms = ((term, c * e) for c, form in pairs if c for term, e in form.terms.items())
    return from_terms(simplex, k, terms)


def normal_terms(form: Form, degree: int) -> Terms | None:
    """The form's unique terms with |α| = degree, or None if its degree is higher."""
    terms = form.terms
    if written_degree(terms) > degree:
        terms = cartesian(form.simplex, terms)
    return homogeneous(form.simplex, terms, degree) if written_degree(terms) <= degree else None
