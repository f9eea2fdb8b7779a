"""Exact local matrices. Column j holds the coordinates of the image of basis form j."""

from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import combinations
from math import comb, factorial
from operator import add

from .form import Form, normal_terms
from .indices import Face, as_subface, multi_indices, multinomial
from .linalg import Matrix, determinant, from_columns
from .space import Space, sparse_coordinates
from .terms import Number, exact

MAX_DENSE = 2_000
"""Bound on the dimension of a space whose mass matrix, which is dense, is asked for."""


@lru_cache(maxsize=64)
def derivative_matrix(source: Space, target: Space) -> Matrix:
    """The matrix of d. A ValueError if d does not map `source` into `target`."""
    if (target.simplex, target.k) != (source.simplex, source.k + 1):
        raise ValueError(f"d maps {source} to {source.k + 1}-forms there, not into {target}.")
    if _complete_degree(target) < source.r - 1:
        raise ValueError(
            f"d does not map {source} into {target}: "
            f"the target must hold all forms of degree {source.r - 1}."
        )
    return _coordinates(target, [form.d() for form in source.forms])


@lru_cache(maxsize=64)
def inclusion_matrix(source: Space, target: Space) -> Matrix:
    """The matrix of the inclusion. A ValueError if `source` is no subspace of `target`."""
    is_larger = any(degree(source) > degree(target) for degree in (_complete_degree, top_degree))
    if (target.simplex, target.k) != (source.simplex, source.k) or is_larger:
        raise ValueError(f"{source} is not a subspace of {target}.")
    return _coordinates(target, source.forms)


def renumbering_matrix(
    space: Space, images: Sequence[int], face: Sequence[int] | None = None
) -> Matrix:
    """The matrix of the pullback by the map that takes the i-th vertex to `images[i]`.

    It sends the forms of each face to those of a face. With `face`, which the map must take
    to itself, only the block of that face is returned.
    """
    if tuple(sorted(images)) != space.simplex:
        raise ValueError(f"{tuple(images)} is not a permutation of {space.simplex}.")
    vertex_map = dict(zip(space.simplex, images, strict=True))
    if face is None:
        return _coordinates(space, [form.pullback(vertex_map) for form in space.forms])
    face = as_subface(face, space.simplex)
    if {vertex_map[vertex] for vertex in face} != set(face):
        raise ValueError(f"The renumbering {tuple(images)} does not take {face} to itself.")
    forms = space.basis.get(face, ())
    rows = face_ranges(space).get(face, range(0))
    block = _coordinates(space, [form.pullback(vertex_map) for form in forms]).entries
    return Matrix((len(rows), len(rows)), {(rows.index(i), j): c for (i, j), c in block.items()})


def mass_matrix(space: Space, vertices: Sequence[Sequence[Number]] | None = None) -> Matrix:
    """The L2 inner products of the basis forms.

    `vertices` are n + 1 rational points of R^n, by default those of the reference simplex.
    """
    n, r = space.n, top_degree(space)
    if space.dim > MAX_DENSE:
        raise ValueError(f"{space} is too large for a dense matrix: {space.dim} > {MAX_DENSE}.")
    volume, metric = _metric(n, space.k, vertices)
    alphas = multi_indices(n + 1, r)
    # ∫ B_α B_β, from ∫ λ^γ = γ! / (|γ| + n)! on the reference simplex.
    unit = volume * Fraction(factorial(2 * r), factorial(2 * r + n))
    scalar = {
        (i, j): unit * multinomial(a) * multinomial(b) / multinomial(tuple(map(add, a, b)))
        for i, a in enumerate(alphas)
        for j, b in enumerate(alphas)
    }
    entries = {
        (s * len(alphas) + i, t * len(alphas) + j): g * c
        for (s, t), g in metric.items()
        for (i, j), c in scalar.items()
    }
    expansion = bernstein_matrix(space.forms, r)
    return expansion.T @ Matrix((expansion.shape[0],) * 2, entries) @ expansion


def bernstein_matrix(forms: Sequence[Form], degree: int) -> Matrix:
    """The coefficients of forms in the products B_α dx_I, with rows ordered by I and then α."""
    simplex, k = forms[0].simplex, forms[0].k
    alphas = {alpha: i for i, alpha in enumerate(multi_indices(len(simplex), degree))}
    starts = {sigma: i * len(alphas) for i, sigma in enumerate(combinations(simplex[1:], k))}
    columns = []
    for form in forms:
        terms = normal_terms(form, degree)
        if terms is None:
            raise ValueError(f"{form} has a degree above {degree}.")
        columns.append({starts[s] + alphas[a]: c / multinomial(a) for (a, s), c in terms.items()})
    return from_columns(comb(len(simplex) - 1, k) * len(alphas), columns)


def face_ranges(space: Space) -> dict[Face, range]:
    """Where the forms of each face stand in `space.forms`."""
    ranges, start = {}, 0
    for face, forms in space.basis.items():
        ranges[face] = range(start, start + len(forms))
        start += len(forms)
    return ranges


def top_degree(space: Space) -> int:
    """The highest degree of a form in the space."""
    return space.r - (space.family == "P-" and space.k == space.n)


def _complete_degree(space: Space) -> int:
    """The highest degree whose forms are all in the space."""
    return space.r - (space.family == "P-" and (space.k > 0 or space.n == 0))


def _coordinates(space: Space, forms: Sequence[Form]) -> Matrix:
    return from_columns(space.dim, [sparse_coordinates(space, form) for form in forms])


def _metric(
    n: int, k: int, vertices: Sequence[Sequence[Number]] | None
) -> tuple[Fraction, dict[tuple[int, int], Fraction]]:
    """|det J|, and the non-zero inner products of the forms dx_I."""
    if vertices is None:
        vertices = [[int(i == j + 1) for j in range(n)] for i in range(n + 1)]
    if len(vertices) != n + 1 or any(len(point) != n for point in vertices):
        raise ValueError(f"vertices must be {n + 1} points with {n} coordinates each.")
    edges = [[exact(a) - exact(b) for a, b in zip(p, vertices[0], strict=True)] for p in vertices]
    volume = abs(determinant(edges[1:]))
    if not volume:
        raise ValueError("The vertices span a simplex of volume zero.")
    gram = [[sum(map(Fraction.__mul__, a, b), Fraction(0)) for b in edges[1:]] for a in edges[1:]]
    # A minor of the inverse of the Gram matrix is the complementary minor over the determinant.
    others = [[i for i in range(n) if i not in index] for index in combinations(range(n), k)]
    products = {
        (s, t): (-1) ** (sum(rows) + sum(columns))
        * determinant([[gram[i][j] for j in columns] for i in rows])
        / volume**2
        for s, rows in enumerate(others)
        for t, columns in enumerate(others)
    }
    return volume, {index: c for index, c in products.items() if c}
