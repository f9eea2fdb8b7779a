"""The sets of entities that some motions take to one another, such as the corners of a box."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..cohomology import roots_of
from ..types import Indices
from .matching import Match


class Orbits(NamedTuple):
    """Orbits whose members are linked in the same way."""

    members: Indices
    """Indices into the list of all tied entities, with axes (orbit, member). The members that are
    most of an image come first, so the last is the original of the others."""
    links: Indices
    """Rows of the index of a match, two members that it pairs, and the order of their vertices."""


@lru_cache(maxsize=16)
def orbits_of(matches: tuple[Match, ...], dim: int) -> tuple[Indices, list[Orbits]]:
    """The ascending global numbers of the tied entities of one dimension, and their orbits."""
    pairs = np.vstack([match.pairs[dim] for match in matches])
    match = np.arange(len(matches)).repeat([len(match.pairs[dim]) for match in matches])
    entities, ends = np.unique(pairs[:, :2], return_inverse=True)
    ends, count = ends.reshape(-1, 2), len(entities)
    orbit = np.unique(roots_of(ends, count), return_inverse=True)[1]
    leaving, arriving = (np.bincount(end, minlength=count) for end in ends.T)
    members = _table(orbit, np.arange(count)[:, None], [leaving - arriving])[:, :, 0]
    places = np.empty(count, int)
    places[members[members >= 0]] = np.nonzero(members >= 0)[1]
    links = np.column_stack([match, places[ends], pairs[:, 2]])
    links = _table(orbit[ends[:, 0]], links, list(links.T))
    return entities, [
        Orbits(members[alike][:, members[alike[0]] >= 0], own[own[:, 0] >= 0])
        for alike in groups_of(links.reshape(len(links), -1))
        for own in [links[alike[0]]]
    ]


def groups_of(rows: np.ndarray) -> list[Indices]:
    """The indices of the rows that are equal, for each distinct row."""
    order = np.lexsort(rows.T)
    return np.split(order, 1 + np.flatnonzero((rows[order[1:]] != rows[order[:-1]]).any(axis=1)))


def _table(groups: Indices, rows: Indices, keys: list[Indices]) -> Indices:
    """Rows sorted by keys, with axes (group, row, column). Short groups are filled with -1."""
    order, counts = np.lexsort([*keys, groups]), np.bincount(groups)
    table = np.full((len(counts), counts.max(), rows.shape[1]), -1)
    table[np.arange(counts.max()) < counts[:, None]] = rows[order]
    return table
