"""The spaces P_r Λ^k and P_r^- Λ^k on a simplex, with the bases of section 9."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache
from itertools import combinations

from .barycentric import monomial, psi_product, whitney_product
from .form import Form, linear_combination, normal_terms
from .indices import Face, MultiIndex, Simplex, as_face, multi_indices, multinomial
from .linalg import Span
from .spanning import check_size, dimension, index_set
from .terms import Number, exact

SCALINGS = ("bernstein", "monomial")


@dataclass(frozen=True, init=False)
class Space:
    """P_r Λ^k or P_r^- Λ^k on a simplex, with its geometric-decomposition basis.

    Args:
        family: "P" or "P-".
        simplex: A dimension n, or the vertex numbers.
        k: The form degree.
        r: The polynomial degree, at least 1 except in P_0 Λ^n.
        scaling: "bernstein" multiplies λ^α by |α|!/α!, and "monomial" leaves it alone.
    """

    family: str
    simplex: Face
    k: int
    r: int
    scaling: str

    def __init__(
        self, family: str, simplex: Simplex, k: int, r: int, *, scaling: str = "bernstein"
    ) -> None:
        face = as_face(simplex)
        check_size(family, len(face) - 1, k, r)
        if r == 0 and k < len(face) - 1:
            raise ValueError(
                f"P_0 Λ^{k} has no geometric decomposition in dimension {len(face) - 1}. "
                "Use degree r >= 1; degree 0 exists for k = n only."
            )
        check_scaling(scaling)
        vars(self).update(family=family, simplex=face, k=int(k), r=int(r), scaling=scaling)

    @property
    def n(self) -> int:
        """The dimension of the simplex."""
        return len(self.simplex) - 1

    @property
    def dim(self) -> int:
        """The dimension of the space."""
        return dimension(self.family, self.n, self.k, self.r)

    @property
    def basis(self) -> dict[Face, tuple[Form, ...]]:
        """The basis forms of each face that has any, by dimension and then lexicographically."""
        return dict(_basis(self))

    @property
    def forms(self) -> tuple[Form, ...]:
        """The basis as one sequence, in the order that coordinates and matrices use."""
        return tuple(form for forms in _basis(self).values() for form in forms)

    def on(self, simplex: Simplex) -> Space:
        """The same kind of space on another simplex, such as a face."""
        return Space(self.family, simplex, self.k, self.r, scaling=self.scaling)

    def coordinates(self, form: Form) -> tuple[Fraction, ...]:
        """The coefficients of a form in the basis. A ValueError if it is not in the space."""
        found = sparse_coordinates(self, form)
        return tuple(found.get(i, Fraction(0)) for i in range(self.dim))

    def combine(self, coordinates: Sequence[Number]) -> Form:
        """The form with the given coefficients."""
        if len(coordinates) != self.dim:
            raise ValueError(f"{self} needs {self.dim} coordinates, got {len(coordinates)}.")
        pairs = zip(map(exact, coordinates), self.forms, strict=True)
        return linear_combination(self.simplex, self.k, pairs)

    def __contains__(self, form: Form) -> bool:
        return (form.simplex, form.k) == (self.simplex, self.k) and _solve(self, form) is not None

    def __str__(self) -> str:
        return f"P_{self.r}{'^-' if self.family == 'P-' else ''} Λ^{self.k} on {self.simplex}"


def basis(
    family: str, n: int, k: int, r: int, *, scaling: str = "bernstein"
) -> dict[Face, tuple[Form, ...]]:
    """Section 9's basis of P_r Λ^k ("P") or P_r^- Λ^k ("P-") on an n-simplex, as {face: forms}.

    A face is a sorted tuple of vertices. Faces without basis forms are left out.
    """
    return Space(family, n, k, r, scaling=scaling).basis


def check_scaling(scaling: str) -> None:
    """Refuse an unknown scaling."""
    if scaling not in SCALINGS:
        raise ValueError(f'Unknown scaling {scaling!r}. Choose "bernstein" or "monomial".')


def sparse_coordinates(space: Space, form: Form) -> dict[int, Fraction]:
    """The non-zero coordinates of a form."""
    if (form.simplex, form.k) != (space.simplex, space.k):
        raise ValueError(f"A {form.k}-form on {form.simplex} is not in {space}.")
    found = _solve(space, form)
    if found is None:
        raise ValueError(f"The form {form}, of degree {form.degree}, is not in {space}.")
    return found


def spread(alpha: MultiIndex, face: Face, simplex: Face) -> MultiIndex:
    """A multi-index on a face as one on the simplex."""
    exponents = dict(zip(face, alpha, strict=True))
    return tuple(exponents.get(vertex, 0) for vertex in simplex)


def span_of(forms: Iterable[Form], degree: int) -> Span:
    """The span of forms of at most the given degree, to be searched with their normal terms."""
    return Span(normal_terms(form, degree) or {} for form in forms)


def _solve(space: Space, form: Form) -> dict[int, Fraction] | None:
    terms = normal_terms(form, space.r)
    return None if terms is None else _span(space).coordinates(terms)


@lru_cache(maxsize=256)
def _span(space: Space) -> Span:
    # Both bases are block triangular in the order of α, so the elimination makes no fill.
    return span_of(space.forms, space.r)


@lru_cache(maxsize=256)
def _basis(space: Space) -> dict[Face, tuple[Form, ...]]:
    sizes = range(space.k + 1, min(space.k + space.r, space.n + 1) + 1)
    if space.k == space.n:
        sizes = range(space.n + 1, space.n + 2)
    faces = (face for size in sizes for face in combinations(space.simplex, size))
    found = {face: tuple(_face_forms(space, face)) for face in faces}
    return {face: forms for face, forms in found.items() if forms}


def _face_forms(space: Space, face: Face) -> Iterator[Form]:
    """The extension to the simplex of the face's basis with vanishing trace."""
    simplex, k, r = space.simplex, space.k, space.r

    def scale(alpha: MultiIndex) -> int:
        return multinomial(alpha) if space.scaling == "bernstein" else 1

    # For k = 0 and k = n the two families hold the same forms up to order, sign and scale.
    # Both get the ordinary Bernstein polynomials.
    if k == space.n:
        for alpha in multi_indices(len(simplex), r if space.family == "P" else r - 1):
            yield monomial(simplex, alpha, simplex[1:], scale(alpha))
        return
    family = "P" if k == 0 else space.family
    for beta, sigma in index_set(family, face, k, r, vanishing_trace=True, independent=True):
        alpha = spread(beta, face, simplex)
        if family == "P":
            yield psi_product(simplex, face, alpha, sigma, scale(alpha))
        else:
            yield whitney_product(simplex, alpha, sigma, scale(alpha))
