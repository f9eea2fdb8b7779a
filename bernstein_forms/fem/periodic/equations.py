"""The equations that periodic conditions give for the coefficients of one orbit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..types import Array, Indices
from .matching import Match
from .turns import NEGLIGIBLE

DEPENDENT = 1e-7
"""An equation of which the others leave less follows from them."""


class Rule(NamedTuple):
    """What one condition says of the components of a field: left u(image) = phase right u."""

    match: Match
    left: Array
    right: Array
    phase: complex
    may_be_complex: bool
    """Whether the phase is complex, or may become so."""


def solve_orbit(rules: Sequence[Rule], links: Indices, turns: Array, is_fixed: Array) -> Array:
    """The matrix that gives all coefficients of an orbit from those that stay unknown or fixed.

    Its columns for the others, the images, are zero. An entity on the axis of a rotation is its
    own image, so that some of its coefficients may have to vanish.

    Args:
        rules: One for each match.
        links: Those of the orbit.
        turns: The axes are (order, function, function).
        is_fixed: What Dirichlet conditions fix, with axes (member, function and component). These
            stay as they are, so an equation between them is dropped.
    """
    members, size = is_fixed.shape
    match, original, image, order = links[0]
    rule, solved = rules[match], np.eye(members * size, dtype=complex)
    if len(links) == 1 < members and len(rule.left) == len(rule.left.T) and not is_fixed.any():
        solved[:size] = 0  # Most orbits are such a pair, which needs no elimination.
        solved[:size, size:] = rule.phase * _kron(turns[order], rule.right)
        return solved
    blocks = []
    for match, original, image, order in links:
        rule, turn = rules[match], turns[order]
        block = np.zeros((len(turn) * len(rule.left), members, size), complex)
        block[:, image] += _kron(np.eye(len(turn)), rule.left)
        block[:, original] -= rule.phase * _kron(turn, rule.right)
        blocks.append(block.reshape(len(block), -1))
    solved = _eliminate(np.vstack(blocks), is_fixed)
    only_shifts = all(rules[match].match.motion.is_translation for match in links[:, 0])
    if only_shifts and not is_fixed.any() and not solved.any(axis=1).all():
        raise ValueError(
            "The phases of the periodic conditions contradict each other. If one translation is "
            "the sum of others, its phase must be the product of theirs."
        )
    return solved


def _kron(a: Array, b: Array) -> Array:
    """NumPy's takes many times as long for such small matrices."""
    return (a[:, None, :, None] * b[:, None]).reshape(len(a) * len(b), -1)


def _eliminate(equations: Array, is_fixed: Array) -> Array:
    """Gauss and Jordan's method. It takes the members in turn, and the largest pivot in each."""
    size, is_left = is_fixed.shape[1], np.ones(len(equations), bool)
    solved_for: dict[int, int] = {}
    for member, is_own_fixed in enumerate(is_fixed):
        columns = member * size + np.flatnonzero(~is_own_fixed)
        while True:
            sizes = np.abs(equations[:, columns]) * is_left[:, None]
            if sizes.max(initial=0) <= DEPENDENT:
                break
            row, place = divmod(int(sizes.argmax()), len(columns))
            pivot_row = equations[row] / equations[row, columns[place]]
            touched = np.flatnonzero(equations[:, columns[place]])
            equations[touched] -= np.outer(equations[touched, columns[place]], pivot_row)
            equations[row], is_left[row], solved_for[columns[place]] = pivot_row, False, row
    solved = np.eye(is_fixed.size, dtype=complex)
    solved[list(solved_for)] -= equations[list(solved_for.values())]
    return solved * (np.abs(solved) > NEGLIGIBLE)
