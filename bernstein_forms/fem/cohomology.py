"""The connected pieces of a mesh, and its closed Whitney forms that have no potential.

Those forms are found by elimination, in integers unless periodic faces have complex phases. A
k-form is closed if its signed sum over the sides of each (k + 1)-simplex is zero. So a simplex with
one unknown side determines that side, and the two are matched. Where no simplex does, a side
becomes a free parameter, and is called critical.
For k = 0 the matched edges are a spanning forest, and the critical vertices are its roots.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from dolfinx import la
from dolfinx.mesh import Mesh

from .dofs import numbering
from .geometry import cell_entities
from .types import NOISE, Array, Indices, Mask, Selection

FIXED = 0
"""The level of the simplices on which all forms vanish."""
BATCH = 32
CLOSED = NOISE / 2
"""With complex phases, a smaller sum over the sides is round-off. No phase is nearer to 1."""


def pieces(mesh: Mesh) -> tuple[Indices, int]:
    """The number of each local cell's connected piece, and how many there are. Collective."""
    cells, index_map = cell_entities(mesh, 0), mesh.topology.index_map(0)
    numbers = numbering(index_map, 1)
    own = numbers[roots_of(cells, len(numbers))]
    owners = la.vector(index_map, 1, np.int64)
    owners.array[:] = own
    owners.scatter_forward()
    joints = np.column_stack([own, owners.array])[index_map.size_local :]
    joints = np.vstack([joints[joints[:, 0] != joints[:, 1]], own[own == numbers, None][:, [0, 0]]])
    joints = np.unique(joints, axis=0, return_index=True)[0]  # Else it would import numpy.ma.
    names, joints = np.unique(np.vstack(mesh.comm.allgather(joints)), return_inverse=True)
    roots, labels = np.unique(roots_of(joints.reshape(-1, 2), len(names)), return_inverse=True)
    return labels[np.searchsorted(names, own[cells[:, 0]])], len(roots)


def roots_of(groups: Indices, count: int) -> Indices:
    """For each of so many nodes, the lowest one that a chain of groups joins it to."""
    roots = np.arange(count)
    while ((joined := roots[groups]) != joined[:, :1]).any():
        np.minimum.at(roots, joined.ravel(), joined.min(axis=1).repeat(groups.shape[1]))
        while ((higher := roots[roots]) != roots).any():
            roots = higher
    return roots


class Incidence(NamedTuple):
    """d between Whitney forms.

    On a periodic mesh a simplex has the originals of its sides, and their phases in its signs.
    """

    sides: Indices
    """The axes are (simplex, side), as for the signs."""
    signs: Array
    is_image: Mask
    """Which of all sides are images. One that must vanish is its own original, with the sign 0."""

    def __call__(self, values: Array, rows: Selection = slice(None)) -> Array:
        """Some rows of d times values, whose first axis is that of the sides."""
        return np.einsum("rs,rs...->r...", self.signs[rows], values[self.sides[rows]])


def closed_forms(incidences: list[Incidence], levels: Indices) -> tuple[Indices, Iterator[Array]]:
    """Some root vertices, and closed k-forms that span all such forms together with the exact ones.

    Simplices are matched by ascending level. So the forms that vanish on the first few levels are
    spanned by those that are returned and by d of the potentials that vanish there. For k = 1, the
    returned ones and the gradients of the vertices that are neither fixed nor roots are a basis.

    Args:
        incidences: d from the 0-forms, and so on up to that from the k-forms.
        levels: A level for each k-simplex.
    """
    last, top = incidences[-1], levels.max()
    by_dimension = [levels, np.where(last.is_image, FIXED, levels)[last.sides].max(axis=1)]
    for d, higher in zip(incidences[-2::-1], incidences[::-1], strict=False):
        # An image is on no level: its original has the same sides, and stands in for it.
        above = np.where(higher.is_image, top + 1, by_dimension[0])
        lower = np.full(len(d.is_image), top)
        np.minimum.at(lower, d.sides.ravel(), above.repeat(d.sides.shape[1]))
        by_dimension[:1] = lower, above
    steps, criticals = list[tuple[Indices, Indices]](), []
    for d, own, above in zip(incidences, by_dimension, by_dimension[1:], strict=False):
        is_unknown = (own != FIXED) & ~d.is_image
        for rows, _ in steps:  # A potential can make a form vanish on what is matched.
            is_unknown[rows] = False
        steps, critical = _match(d.sides, own, above, is_unknown)
        criticals.append(np.array(critical, int))
    forms = _from_parameters(incidences[-1], steps, criticals[-1][::-1], len(levels))
    return criticals[0], _closed_combinations(incidences[-1], forms)


def _match(
    sides: Indices, levels: Indices, levels_above: Indices, is_unknown: Mask
) -> tuple[list[tuple[Indices, Indices]], list[int]]:
    """Steps, in each of which some simplices determine one side each, and the critical sides."""
    order = np.argsort(sides.ravel())
    starts = np.searchsorted(sides.ravel()[order], np.arange(len(levels) + 1))
    steps, critical = [], []
    for level in np.unique(levels[is_unknown]):
        front, is_due = np.flatnonzero(levels_above <= level), levels == level
        while True:
            front = front[is_unknown[sides[front]].sum(axis=1) == 1]
            if len(front):
                found, first = np.unique(sides[front][is_unknown[sides[front]]], return_index=True)
                steps.append((front[first], found))
            elif (left := is_unknown & is_due).any():
                critical.append(int(left.argmax()))
                found = np.array(critical[-1:])
            else:
                break
            is_unknown[found] = False
            counts = starts[found + 1] - starts[found]
            places = (starts[found + 1] - counts.cumsum()).repeat(counts) + np.arange(counts.sum())
            front = order[places] // sides.shape[1]
            front = front[levels_above[front] <= level]
    return steps, critical


def _from_parameters(
    d: Incidence, steps: list[tuple[Indices, Indices]], critical: Indices, count: int
) -> Iterator[Array]:
    """For each critical side, the form that is 1 there and closed on the matched simplices."""
    for start in range(0, len(critical), BATCH):
        chosen = critical[start : start + BATCH]
        values = np.zeros((count, len(chosen)), d.signs.dtype)
        values[chosen, np.arange(len(chosen))] = 1
        for rows, found in steps:
            signs = d.signs[rows][d.sides[rows] == found[:, None]]
            values[found] = -signs[:, None].conj() * d(values, rows)
        yield from values.T


def _closed_combinations(d: Incidence, forms: Iterator[Array]) -> Iterator[Array]:
    """Gauss's elimination: each form that the ones before it can make closed, so combined."""
    pivots: dict[int, tuple[Any, Array]] = {}
    for form in forms:
        while (is_open := np.abs(sums := d(form)) > CLOSED * np.abs(form).max()).any():
            if (row := int(is_open.argmax())) not in pivots:
                pivots[row] = sums[row], form.copy()
                break
            form = pivots[row][0] * form - sums[row] * pivots[row][1]
        else:
            yield form / np.abs(form).max() if np.iscomplexobj(form) else form
