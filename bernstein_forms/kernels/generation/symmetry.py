"""The table of ∫ B_α B_β in blocks, which take a third of the work on a tetrahedron.

Swapping two vertices leaves the table as it is. So it does not couple the polynomials that are even
under a swap with the odd ones. A tetrahedron has two swaps that commute, and so four blocks.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from ...exterior.indices import multi_indices
from ...fem.types import NOISE, Array
from ..analysis.quadrature import Rule

MIN_SIZE = 20
"""With fewer polynomials, their sums and differences cost more than the blocks save."""


class BlockDiagonal(NamedTuple):
    """The table is Sᵀ D S, where D has some blocks on its diagonal."""

    sums: Array
    """S. Each row adds up to four coefficients, with signs."""
    tables: list[Array]


@lru_cache(maxsize=64)
def blocks_of(rule: Rule, rows: int, columns: int) -> BlockDiagonal | None:
    """Those of `rule.products` for two degrees, if it has any that pay."""
    if rows != columns or rule.facet is not None or rule.size(rows) < MIN_SIZE:
        return None
    parts = [_sums(rule, rows, signs) for signs in product((1, -1), repeat=(rule.dim + 1) // 2)]
    table = rule.products(rows, rows)
    means = [S / np.abs(S).sum(axis=1)[:, None] for S in parts]
    tables = [mean @ table @ mean.T for mean in means]
    whole = sum(S.T @ block @ S for S, block in zip(parts, tables, strict=True))
    # A rule that is not exact need not be symmetric.
    is_symmetric = np.abs(whole - table).max() <= NOISE * table.max()
    return BlockDiagonal(np.vstack(parts), tables) if is_symmetric else None


def _sums(rule: Rule, degree: int, signs: tuple[int, ...]) -> Array:
    """A basis of the coefficients that the swaps (0 1) and (2 3) multiply by some signs."""
    alphas = multi_indices(rule.dim + 1, degree)
    places = rule.positions(degree)
    numbers = {alpha: number for number, alpha in enumerate(alphas)}
    sums, is_first = np.eye(len(alphas))[places], np.ones(len(alphas), bool)
    for i, sign in zip((0, 2), signs, strict=False):
        swapped = [numbers[*a[:i], a[i + 1], a[i], *a[i + 2 :]] for a in alphas]
        sums = np.sign(sums + sign * sums[swapped])
        is_first &= np.arange(len(alphas)) <= swapped
    return sums[is_first & sums.any(axis=1)]
