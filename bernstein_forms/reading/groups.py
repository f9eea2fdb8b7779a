"""One tag for each entity, from groups that may overlap."""

from typing import NamedTuple

import numpy as np

from .cleaning import Cells
from .contents import NO_GROUP, SIMPLICES, Contents, Group, Integers, distinct_rows

ENTITIES = ("points", "edges", "triangles", "tetrahedra")


class Tagged(NamedTuple):
    """Entities of one dimension with their tags."""

    entities: Integers
    """The numbers of cells. For other entities, their vertices' rows among the mesh's points."""
    tags: Integers


def tagged(contents: Contents, cells: Cells, dim: int, warnings: list[str]) -> Tagged | None:
    """The entities that are in a group, or None if there are none.

    One that is in several gets the tag of the smallest, so that a port shows on a wall and a coil
    in the whole. Of groups of one size it gets the lowest number. Vertices off the mesh are -1.
    """
    blocks = [part for part in contents.blocks if part.kind.shape == SIMPLICES[dim]]
    if not any((part.groups != NO_GROUP).any() for part in blocks):
        return None
    tags = np.concatenate([part.groups for part in blocks])
    numbers, groups = np.unique(tags[tags != NO_GROUP], return_inverse=True)
    if dim == cells.dim:
        rows = np.arange(len(cells.nodes))
        entities = cells.of_elements[tags != NO_GROUP]
    else:
        vertices = np.concatenate([part.nodes[:, : dim + 1] for part in blocks])[tags != NO_GROUP]
        first, entities = distinct_rows(np.sort(vertices))
        rows = cells.new_numbers[vertices[first]]
    memberships = np.sort(entities * len(numbers) + groups)
    entities, groups = np.divmod(memberships[np.diff(memberships, prepend=-1) > 0], len(numbers))
    order = np.lexsort((groups, np.bincount(groups)[groups], entities))
    groups, wins = groups[order], np.diff(entities[order], prepend=-1) > 0
    if not wins.all():
        pairs = np.column_stack([groups[wins][np.cumsum(wins)[~wins] - 1], groups[~wins]])
        names = {group.number: f'"{group.name}"' for group in contents.names if group.dim == dim}
        choices = [
            " and not ".join(names.get(number, str(number)) for number in pair)
            for pair in numbers[np.unique(pairs, axis=0)[:5]].tolist()
        ]
        warnings.append(
            f"some {ENTITIES[dim]} are in more than one group. Each can have one tag only, and "
            f"gets that of its smallest group: {'; '.join(choices)}."
        )
    rows, tags = rows[entities[order][wins]], numbers[groups[wins]]
    # A set of nodes also lists those inside edges, which cannot have a tag.
    kept = ~np.isin(rows[:, 0], cells.nodes[:, cells.dim + 1 :]) if dim == 0 else slice(None)
    return Tagged(rows[kept], tags[kept])


def by_name(names: list[Group], warnings: list[str]) -> dict[str, Group]:
    """Of groups that share a name, the first of the highest dimension keeps it."""
    kept: dict[str, Group] = {}
    for group in sorted(dict.fromkeys(names), key=lambda group: -group.dim):
        if group.name and kept.setdefault(group.name, group) != group:
            warnings.append(
                f'several groups are named "{group.name}". The name stands for that of dimension '
                f"{kept[group.name].dim}, and not for number {group.number} of dimension "
                f"{group.dim}."
            )
    return kept
