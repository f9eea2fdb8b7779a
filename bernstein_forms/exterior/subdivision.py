"""Bernstein coefficients on the halves of a simplex."""

from fractions import Fraction
from functools import lru_cache
from math import comb

from .indices import multi_indices, shifted
from .linalg import Matrix


@lru_cache(maxsize=64)
def bisection_matrices(n: int, degree: int, tag: int) -> tuple[Matrix, Matrix]:
    """From the coefficients on a simplex to those on the halves of its edge (0, tag).

    With z the midpoint, the halves are (x_0, ..., x_(tag-1), z, ...) and (x_1, ..., x_tag, z, ...),
    as in Maubach's bisection. Cuts with the tags n, ..., 1 in turn halve every edge.
    """
    alphas = {alpha: i for i, alpha in enumerate(multi_indices(n + 1, degree))}
    first, second = {}, {}
    for beta, row in alphas.items():
        # De Casteljau: each of the β_tag copies of z is x_0 or x_tag, with equal weights.
        for j in range(beta[tag] + 1):
            weight = Fraction(comb(beta[tag], j), 2 ** beta[tag])
            first[row, alphas[shifted(shifted(beta, 0, j), tag, -j)]] = weight
            moved = (j, *beta[:tag], *beta[tag + 1 :])
            second[row, alphas[shifted(moved, tag, beta[tag] - j)]] = weight
    return Matrix((len(alphas),) * 2, first), Matrix((len(alphas),) * 2, second)
