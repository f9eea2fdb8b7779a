"""Netgen's .vol files. meshio drops the names, and fails on the sections of recent releases."""

import gzip
import re
from pathlib import Path

import numpy as np

from .contents import Contents, Group, lines_of
from .listing import Element, blocks_of

NAMES = ("materials", "bcnames", "cd2names", "cd3names")
TO_VTK = {(2, 3): "012", (2, 6): "012534", (3, 4): "0123", (3, 10): "0123475689"}


def read(path: Path) -> Contents:
    """The contents of a file. Regions that share a name become one group, with the least number."""
    lines = map(str.strip, lines_of(path, gzip.open if path.suffix.lower() == ".gz" else open))
    text, end, _ = "\n".join(line for line in lines if line[0] != "#").partition("\nendmesh")
    if "\ncurvedelements\n" in text:
        raise ValueError("its curvedelements are not read. Use SecondOrder() in place of Curve().")
    n, members, points = 3, list[tuple[Element, int]](), []
    names, groups = dict[tuple[str, int], int](), dict[tuple[int, int], int]()
    for section, count, body in re.findall(r"(?m)^([a-z]\w+)\n(\d+)((?:\n[-\d].*)*)", text):
        rows, n = body.splitlines()[1:], int(count) if section == "dimension" else n
        if section in NAMES:
            dim = n - NAMES.index(section)
            for number, name in re.findall(r"\n(\d+)[ \t]+(?!default$)(\S.*)", body, re.MULTILINE):
                groups[dim, int(number)] = names.setdefault((name, dim), int(number))
        elif re.match("points|(volume|surface|point)elements|edgesegments", section):
            if int(count) != len(rows) or not end:
                raise ValueError(f"it is cut short, or its {section} are not as many as it says.")
            points += [row.split() for row in rows if section == "points"]
            members += [_element(section, row.split(), n) for row in rows if section != "points"]
    members = [(element, groups.get((element[1], number), number)) for element, number in members]
    blocks = blocks_of(members, range(1, len(points) + 1))
    return Contents(np.array(points, float), blocks, [Group(*k, i) for k, i in names.items()], [])


def _element(section: str, row: list[str], n: int) -> tuple[Element, int]:
    """The one that a row describes, with its region."""
    if section == "pointelements":
        return ("", 0, (int(row[0]),)), int(row[1])
    if section == "edgesegmentsgi3":
        return ("", 1, (int(row[0]), int(row[1]))), int(row[6]) + 1
    if section.startswith("edgesegments"):
        return ("", 1, (int(row[2]), int(row[3]))), int(row[8 if n == 3 and len(row) > 8 else 0])
    dim, (region, count, *nodes) = (3, row) if section[0] == "v" else (2, row[1:2] + row[4:])
    corners = tuple(int(nodes[int(i)]) for i in TO_VTK.get((dim, int(count)), ""))
    return ("" if corners else f"{count}-node", dim, corners), int(region)
