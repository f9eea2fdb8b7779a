"""Faces, increasing sequences and multi-indices: sections 2.1 and 2.2."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, lru_cache
from itertools import combinations
from math import factorial, prod
from numbers import Integral

Face = tuple[int, ...]
"""A simplex or one of its faces, as its vertex numbers in increasing order."""

MultiIndex = tuple[int, ...]
"""Exponents of barycentric coordinates, one for each vertex of a simplex."""

Simplex = int | Iterable[int]
"""A dimension n, which stands for the vertices 0, ..., n, or the vertices themselves."""

MAX_INDEX = 1000
"""Bound on dimensions and degrees, which keeps the dimension formulas themselves cheap."""


def whole_number(name: str, value: object) -> int:
    """`value` as an int, if it is a non-negative integer."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < 0:
        raise ValueError(f"{name} must be 0 or more, got {value}.")
    return int(value)


def as_face(simplex: Simplex) -> Face:
    """The sorted vertices of a simplex."""
    if not isinstance(simplex, Iterable):
        n = whole_number("The dimension n", simplex)
        if n > MAX_INDEX:
            raise ValueError(f"n = {n} is too large: the limit is {MAX_INDEX}.")
        return tuple(range(n + 1))
    face = tuple(sorted(whole_number("A vertex", vertex) for vertex in simplex))
    if not face or len(set(face)) < len(face):
        raise ValueError(f"A simplex needs one or more distinct vertices, got {face}.")
    return face


def as_subface(vertices: Iterable[int], simplex: Face) -> Face:
    """The sorted vertices of a face of `simplex`."""
    face = as_face(tuple(vertices))
    if not set(face) <= set(simplex):
        raise ValueError(f"{face} is not a face of the simplex {simplex}.")
    return face


def faces(simplex: Face, min_dim: int = 0) -> Iterator[Face]:
    """The faces Δ(T), by dimension and then in lexicographic order."""
    for size in range(min_dim + 1, len(simplex) + 1):
        yield from combinations(simplex, size)


@cache
def multi_indices(length: int, degree: int) -> tuple[MultiIndex, ...]:
    """All α with |α| = degree, in decreasing lexicographic order."""
    if degree < 0:
        return ()
    slots = degree + length - 1
    found = [
        tuple(b - a - 1 for a, b in zip((-1, *bars), (*bars, slots), strict=True))
        for bars in combinations(range(slots), length - 1)
    ]
    return tuple(reversed(found))


@lru_cache(maxsize=4096)
def multinomial(alpha: MultiIndex) -> int:
    """|α|!/α!, the factor that makes λ^α a Bernstein polynomial."""
    return factorial(sum(alpha)) // prod(map(factorial, alpha))


def shifted(alpha: MultiIndex, position: int, step: int) -> MultiIndex:
    """α with `step` added to one exponent."""
    return (*alpha[:position], alpha[position] + step, *alpha[position + 1 :])


def without(sigma: Face, position: int) -> Face:
    """σ less one entry."""
    return sigma[:position] + sigma[position + 1 :]


def sort_with_sign(sequence: Sequence[int]) -> tuple[Face, int]:
    """The sorted sequence and the sign of the sorting permutation, 0 if an entry repeats."""
    if len(sequence) < 2:
        return tuple(sequence), 1
    if len(set(sequence)) < len(sequence):
        return (), 0
    inversions = sum(a > b for a, b in combinations(sequence, 2))
    return tuple(sorted(sequence)), -1 if inversions % 2 else 1
