"""Nastran's bulk data. meshio fails on Gmsh's, and passes over what it does not know."""

import re
from pathlib import Path

import numpy as np

from .contents import NO_GROUP, Contents, lines_of
from .listing import Element, blocks_of

TYPES = {"CTETRA": (3, 10), "CTRIA[3R]": (2, 3), "CTRIA6": (2, 6), "CBAR|CBEAM|CROD": (1, 2)}
TYPES |= {"CHEXA|CPENTA|CPYRAM?": (3, 0), "CQUAD.*|CSHEAR|CTRI?AX.*": (2, 0)}
"""The dimension of each, and the most nodes of a simplex."""


def read(path: Path) -> Contents:
    """The contents of a file. An element's property is its group."""
    text = "\n".join(line.partition("$")[0] for line in lines_of(path)).upper()
    bulk, end, _ = re.split(r"BEGIN\s+BULK", text, maxsplit=1)[-1].partition("ENDDATA")
    if unread := re.search(r"(?m)^\s*(INCLUDE|BEGIN \w+|=)", bulk):
        raise ValueError(f'its statement "{unread[1]}" is not read. Save all cards in full in it.')
    points, members = dict[int, list[float]](), list[tuple[Element, int]]()
    for name, *fields in _cards(bulk):
        if name in ("GRID", "GRDSET") and int(fields[1] or 0):
            raise ValueError(
                f"its {name} is in the coordinate system {fields[1]}. Use the basic one."
            )
        if name == "GRID":  # An exponent may lack its E.
            words = (re.sub(r"D|(?<=[\d.])(?=[+-])", "E", word) for word in fields[2:5])
            points[int(fields[0])] = [float(word or 0) for word in words]
        for dim, count in (kind for key, kind in TYPES.items() if re.fullmatch(key, name)):
            nodes = tuple(map(int, filter(None, fields[2 : 2 + count])))
            members.append((("" if count else name, dim, nodes), int(fields[1] or 0) or NO_GROUP))
    warnings = [] if end else ["the closing ENDDATA is missing, so it may be cut short."]
    coordinates = np.reshape([*points.values()], (-1, 3))
    return Contents(coordinates, blocks_of(members, points), [], warnings)


def _cards(bulk: str) -> list[list[str]]:
    """The name and the fields of each. A line has 8 fields, or after a * 4 of twice the width."""
    cards = [[""]]
    for line in filter(str.strip, bulk.expandtabs().splitlines()):
        head, *free = line.split(",")
        count = 4 if "*" in head[:8] else 8
        fixed = [line[i : i + 64 // count] for i in range(8, 72, 64 // count)]
        fields = free if len(free) > count + 1 else (free + [""] * count)[:count] if free else fixed
        if (name := head[:8].strip())[:1].isalpha():
            cards.append([name.strip("* ")])
        cards[-1] += map(str.strip, fields)
    return cards
