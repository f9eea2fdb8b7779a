"""Dimensions (3.1, 3.7), and the barycentric spanning sets and bases of Theorem 6.1."""

from collections.abc import Iterator
from itertools import combinations
from math import comb

from .barycentric import monomial, whitney_product
from .form import Form
from .indices import MAX_INDEX, Face, MultiIndex, Simplex, as_face, multi_indices, whole_number

MAX_SIZE = 200_000
"""Bound on the dimension of a space times the number of components of its forms."""


def dimension(family: str, n: int, k: int, r: int) -> int:
    """The dimension of P_r Λ^k ("P") or P_r^- Λ^k ("P-") on an n-simplex."""
    if family not in ("P", "P-"):
        raise ValueError(f'Unknown family {family!r}. Choose "P" or "P-".')
    n = whole_number("n", n)
    k = whole_number("k", k)
    r = whole_number("The degree r", r)
    if k > n:
        raise ValueError(f"There are no {k}-forms in dimension {n}. Choose k from 0 to {n}.")
    if max(n, r) > MAX_INDEX:
        raise ValueError(f"n = {n}, r = {r} is too large: the limit for each is {MAX_INDEX}.")
    if family == "P":
        return comb(r + n, n) * comb(n, k)
    if r == 0:
        raise ValueError('"P-" needs degree r >= 1, got 0. The Whitney forms are degree 1.')
    return comb(r + k - 1, k) * comb(n + r, n - k)


def check_size(family: str, n: int, k: int, r: int) -> None:
    """Refuse a space that does not exist or would take too long to write down."""
    size = dimension(family, n, k, r)
    if size * comb(n, k) > MAX_SIZE:
        raise ValueError(
            f"The space is too large: n = {n}, k = {k}, r = {r} gives dimension {size:,} and "
            f"{comb(n, k):,} components a form, and their product may be {MAX_SIZE:,} at most."
        )


def spanning_set(
    family: str, simplex: Simplex, k: int, r: int, *, vanishing_trace: bool = False
) -> tuple[Form, ...]:
    """The forms λ^α dλ_σ or λ^α φ_σ that span the space, or its part with vanishing trace."""
    return _forms(family, as_face(simplex), k, r, vanishing_trace, independent=False)


def barycentric_basis(
    family: str, simplex: Simplex, k: int, r: int, *, vanishing_trace: bool = False
) -> tuple[Form, ...]:
    """The basis that Theorem 6.1 picks from the spanning set. It is not that of section 9."""
    return _forms(family, as_face(simplex), k, r, vanishing_trace, independent=True)


def index_set(
    family: str, face: Face, k: int, r: int, vanishing_trace: bool, independent: bool
) -> Iterator[tuple[MultiIndex, Face]]:
    """The pairs (α, σ) of Theorem 6.1, by increasing σ and then decreasing α."""
    size, degree = (k, r) if family == "P" else (k + 1, r - 1)
    for sigma in combinations(face, size):
        # The trace vanishes when α covers the vertices that σ leaves out.
        floor = [int(vanishing_trace and vertex not in sigma) for vertex in face]
        first = 0  # α is zero before this position.
        if independent and family == "P-":
            first = face.index(sigma[0])
        elif independent and vanishing_trace and r > 0:
            first = floor.index(1)
        elif independent and face[0] in sigma:
            continue
        if any(floor[:first]):
            continue
        if vanishing_trace and degree == 0 and k == len(face) - 1:
            floor = [0] * len(face)  # A constant n-form has no trace, whatever α and σ cover.
        for beta in multi_indices(len(face) - first, degree - sum(floor)):
            yield tuple(a + b for a, b in zip(floor, (0,) * first + beta, strict=True)), sigma


def _forms(
    family: str, face: Face, k: int, r: int, vanishing_trace: bool, independent: bool
) -> tuple[Form, ...]:
    check_size(family, len(face) - 1, k, r)
    build = monomial if family == "P" else whitney_product
    pairs = index_set(family, face, k, r, vanishing_trace, independent)
    return tuple(build(face, alpha, sigma) for alpha, sigma in pairs)
