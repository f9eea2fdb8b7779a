"""The extension operators of sections 7 and 8, and their geometric characterisation."""

from collections.abc import Iterable
from fractions import Fraction
from functools import lru_cache

from .barycentric import psi_product, whitney_product
from .dual import check_extensible
from .form import Form, linear_combination, normal_terms
from .indices import Face, as_subface, multi_indices, whole_number
from .linalg import Span
from .space import Space, span_of, spread
from .spanning import barycentric_basis, index_set
from .terms import homogeneous, written_degree


def barycentric_extension(space: Space, form: Form) -> Form:
    """E_(f,g): extend a form from the face f that it lives on to the simplex g of `space`.

    In P_r^- Λ^k it keeps λ^α φ_σ (7.1). In P_r Λ^k it takes λ^α dλ_σ to λ^α ψ_σ (8.1).
    """
    check_extensible(space, form)
    if form.simplex == space.simplex:
        return form
    span, images = _extended_basis(space, form.simplex)
    weights = span.coordinates(normal_terms(form, space.r) or {}) or {}
    return linear_combination(space.simplex, space.k, ((c, images[i]) for i, c in weights.items()))


def vanishes_to_order(form: Form, face: Iterable[int], r: int, *, plus: bool = False) -> bool:
    """Whether a form vanishes to order r on a face, or with `plus` to order r+ (8.7).

    Unlike a vanishing trace, this concerns all components and their derivatives below order r.
    """
    simplex, r = form.simplex, whole_number("The order r", r)
    face = as_subface(face, simplex)
    opposite = [i for i, vertex in enumerate(simplex) if vertex not in face]
    terms = homogeneous(simplex, form.terms, written_degree(form.terms))
    if any(sum(alpha[i] for i in opposite) < r for alpha, _ in terms):
        return False
    if not plus or not opposite:
        return True
    corners = [[int(i == j) for j in range(1, len(simplex))] for i in range(len(simplex))]
    for start in (corners[simplex.index(vertex)] for vertex in face):
        edges = [[a - b for a, b in zip(corners[j], start, strict=True)] for j in opposite]
        for alpha in multi_indices(len(opposite), r):
            steps = [edge for edge, count in zip(edges, alpha, strict=True) for _ in range(count)]
            derivative = form
            for step in steps:
                derivative = derivative.directional_derivative(step)
            # |α| t_(αl), the way from the vertex l to the point x_α.
            direction = [Fraction(sum(step[i] for step in steps)) for i in range(form.n)]
            if derivative.contract(direction):
                return False
    return True


@lru_cache(maxsize=1024)
def _extended_basis(space: Space, face: Face) -> tuple[Span, list[Form]]:
    """The span of Theorem 6.1's basis on a face, and the extension of each of its forms."""
    family = space.family
    simplex = space.simplex
    k = space.k
    r = space.r
    images = [
        psi_product(simplex, face, spread(alpha, face, simplex), sigma)
        if family == "P"
        else whitney_product(simplex, spread(alpha, face, simplex), sigma)
        for alpha, sigma in index_set(family, face, k, r, vanishing_trace=False, independent=True)
    ]
    return span_of(barycentric_basis(family, face, k, r), r), images
