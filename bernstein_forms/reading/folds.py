"""Whether curved cells fold over, decided by the Bernstein coefficients of det J.

The coefficients bound det J, and those at the vertices are its values. A cell is valid once its
pieces have coefficients of one sign, and folded once values of both signs are found. Halving the
pieces that show neither settles it, as in Johnen, Remacle and Geuzaine, "Geometrical validity of
curvilinear finite elements".
"""

from functools import cache
from itertools import permutations

import numpy as np

from ..exterior.barycentric import multinomials, sum_positions, tabulate_bernstein
from ..exterior.indices import multi_indices, shifted, sort_with_sign
from ..exterior.subdivision import bisection_matrices
from ..fem.geometry import inverse
from .contents import Integers, Reals
from .node_order import lattice

TOUCH = 1e-7
"""det J may fall this far below zero, relative to its mean: it is zero at a corner whose sides are
tangent, and files round their coordinates."""
MAX_HALVINGS = 14
MAX_PIECES = 100
"""Beyond ten chunks, so many for each bent cell. More are needed only if det J is zero on a whole
surface, and such a cell counts as folded."""
CHUNK = 2_000_000
"""About so many numbers are worked on at a time."""


def folded_cells(dim: int, degree: int, nodes: Integers, points: Reals) -> Integers:
    """The positions of the folded ones among cells whose nodes are in Basix's order."""
    to_bernstein = np.linalg.inv(tabulate_bernstein(degree, lattice(dim, degree)[:, 1:] / degree))
    step, found = max(CHUNK // (100 * nodes.shape[1]), 1), []
    for start in range(0, len(nodes), step):
        x = points[nodes[start : start + step]]
        # In the axes of its mean Jacobian, a straight cell has J = I, also on a manifold.
        control = to_bernstein @ (x - x[:, :1])
        mean = _jacobians(dim, degree, control).mean(axis=1)
        with np.errstate(all="ignore"):
            control = control @ inverse(mean).mT
        # Matrices within 1 of the identity are regular, and so are their averages.
        distances = np.linalg.norm(_jacobians(dim, degree, control) - np.eye(dim), axis=(2, 3))
        bent = np.flatnonzero(~(distances.max(axis=1) < 1))
        found.append(start + bent[_are_folded(dim, degree, control[bent])])
    return np.concatenate(found)


def _are_folded(dim: int, degree: int, control: Reals) -> Integers:
    """Which of some maps fold. Their coefficients have axes (cell, α, component)."""
    high = dim * (degree - 1)
    corners = [i for i, alpha in enumerate(multi_indices(dim + 1, high)) if max(alpha) == high]
    means = _determinants(dim, degree, control).mean(axis=0)
    is_folded = ~(np.abs(means) > 0)
    room = max(CHUNK // len(multi_indices(dim + 1, high)), 2)
    pending = [(0, np.arange(len(control)), control)]
    work_left = MAX_PIECES * len(control) + 10 * room
    while pending:
        step, cells, pieces = pending.pop()
        cells, pieces = cells[~is_folded[cells]], pieces[~is_folded[cells]]
        if len(cells) > room:
            pending += [(step, cells[i::2], pieces[i::2]) for i in range(2)]
            continue
        if (work_left := work_left - len(cells)) < 0:
            return np.union1d(np.flatnonzero(is_folded), cells)
        values = _determinants(dim, degree, pieces) * 2.0**step / means[cells]
        is_folded[cells[values[corners].min(axis=0) < -TOUCH]] = True
        is_open = values.min(axis=0) < -TOUCH
        if is_open.any() and step < dim * MAX_HALVINGS:
            halves = [half @ pieces[is_open] for half in _halves(dim, degree, dim - step % dim)]
            if (dim - step % dim) % 2:  # The second half is mirrored, so mirror it back.
                halves[1][:, :, 0] *= -1
            pending.append((step + 1, np.tile(cells[is_open], 2), np.concatenate(halves)))
    return np.flatnonzero(is_folded)


def _jacobians(dim: int, degree: int, control: Reals) -> Reals:
    """The coefficients of J, with axes (cell, α, component, direction)."""
    index = {alpha: i for i, alpha in enumerate(multi_indices(dim + 1, degree))}
    lower = multi_indices(dim + 1, degree - 1)
    ends = control[:, [[index[shifted(alpha, i, 1)] for i in range(dim + 1)] for alpha in lower]]
    return degree * (ends[:, :, 1:] - ends[:, :, :1]).mT


def _determinants(dim: int, degree: int, control: Reals) -> Reals:
    """The coefficients of det J, with axes (α, cell), by Leibniz's formula."""
    # With these factors, Bernstein coefficients multiply as those of monomials do.
    J = _jacobians(dim, degree, control).T * multinomials(dim, degree - 1)[:, None]
    total: Reals = np.zeros(())
    for order in permutations(range(dim)):
        term = sort_with_sign(order)[1] * J[0, order[0]]
        for i in range(1, dim):
            places = sum_positions(dim, degree - 1, i * (degree - 1))
            product = np.zeros((places.max() + 1, len(control)))
            for rows, factor in zip(places, J[i, order[i]], strict=True):
                product[rows] += term * factor
            term = product
        total = total + term
    return total / multinomials(dim, dim * (degree - 1))[:, None]


@cache
def _halves(dim: int, degree: int, tag: int) -> list[Reals]:
    return [half.toarray(float) for half in bisection_matrices(dim, degree, tag)]
