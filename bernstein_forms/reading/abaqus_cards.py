"""The keywords of an Abaqus file, and what their lines of data mean."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .contents import Reals, lines_of
from .listing import Element

Rows = list[list[str]]
Card = tuple[str, dict[str, str], Rows]
PLANE = r"(CP[SE]G?|[AD]?CG?AX|([AD]|EM)C2D|(SFM|[MRF])3D|D?S|STRI)"
TYPES = {
    r"([AD]?C|EMC|Q)3D4": (3, 4),
    r"([AD]?C|EMC|Q)3D10": (3, 10),
    PLANE + "3": (2, 3),
    PLANE + "65?": (2, 6),
    r"(T[23]D|[AD]C1D|RB?[23]D|RAX)2|(B|PIPE)[23][13]|(D?S|M)AX1": (1, 2),
    r"(T[23]D|[AD]C1D)3|(B|PIPE)[23]2|(D?S|M)AX2": (1, 3),
    r"(CONN|DASHPOT|DCOUP|GAP|HEATCAP|JOINT|MASS|ROTARYI|SPRING).*": (0, 0),
    r"(.*[CHQ]3D|SC).*": (3, 0),
}
"""The dimension of each, and the number of nodes of a simplex. Letters may follow a name."""
UNREAD = r"ELCOPY|ELGEN|IMPORT|NCOPY|NFILL|NGEN|NMAP|PARAMETER$|SYSTEM|NODE,.*SYSTEM=[CS]"
UNREAD += r"|SURFACE,.*(COMBINE|CROP|TYPE=(?!EL|NODE))|NSET,.*ELSET=|INSTANCE,.*LIBRARY="
MAX_GENERATED = 10**7


def cards_of(path: Path) -> Iterator[Card]:
    """Keywords and their options' names are in capitals. A part's cards follow each instance."""
    parts, part, whole = dict[str, list[Card]](), None, _text(path)
    if not re.search(r"(?im)^\*instance", whole):  # Then each part stands for itself.
        whole = re.sub(r"(?im)^\*(end ?)?part\b(.*)", r"*\1instance\2", whole)
    for text in re.split(r"(?m)^\*", whole)[1:]:
        heading, *lines = re.sub(r",\n(?=.*=)", ",", text).splitlines() or [""]
        (name, *_), *pairs = (field.partition("=") for field in heading.split(","))
        options = {"".join(key.upper().split()): value.strip(' \t"') for key, _, value in pairs}
        lines = _text(path.parent / options["INPUT"]).splitlines() if "INPUT" in options else lines
        rows = [[word.strip(' \t"') for word in line.split(",")] for line in lines]
        if re.match(UNREAD, plain := "".join(heading.upper().split())) and (rows or "=" in plain):
            raise ValueError(f"*{heading} is not read. Save nodes, elements and sides one by one.")
        if (keyword := "".join(name.upper().split())) in ("PART", "ENDPART"):
            part = parts.setdefault(options["NAME"].upper(), []) if keyword == "PART" else None
        elif part is not None:
            part.append((keyword, options, rows))
        else:
            yield keyword, options, rows
            yield from parts[options["PART"].upper()] if "PART" in options else ()


def points_of(rows: Rows, placement: Rows) -> Reals:
    """Those of the nodes of an instance, which is first moved and then turned about an axis."""
    x = _numbers([row[1:] for row in rows], 3) + _numbers(placement[:1], 3).sum(axis=0)
    for a, b, angle in (np.split(row, [3, 6]) for row in _numbers(placement[1:2], 7)):
        turn, angle = np.cross(np.eye(3), (b - a) / np.linalg.norm(b - a)), np.radians(angle)
        x += (x - a) @ (np.sin(angle) * turn + (1 - np.cos(angle)) * turn @ turn).T
    return x


def elements_of(name: str, rows: Rows, prefix: str) -> Iterator[tuple[str, Element]]:
    """The elements of one type, with their labels. Those and their nodes' get a prefix."""
    kinds = (kind for key, kind in TYPES.items() if re.fullmatch(rf"({key})\D*", name))
    (dim, count), labels = next(kinds, (2, 0)), list[str]()
    for row in rows:
        labels += [f"{prefix}{int(label)}" for label in row if label]
        if len(labels) > count and (count or row[-1]):  # Otherwise the next line goes on with it.
            nodes = labels[1:4:2] + labels[2:3] if (dim, count) == (1, 3) else labels[1 : count + 1]
            yield labels[0], ("" if count else name, dim, tuple(nodes))
            labels = []
        elif row[-1] or (count and row is rows[-1]):
            raise ValueError(f"its element {labels[0]} of the type {name} has too few nodes.")
    yield from [(labels[0], (name, dim, ()))] if labels else ()


def listed(rows: Rows, is_generated: bool) -> list[str]:
    """The members of a set, from a list or from rows of a first, a last and a step."""
    if not is_generated:
        return [word for row in rows for word in row if word]
    spans = [range(a, b + 1, step or 1) for a, b, step in _numbers(rows, 3).astype(int)]
    if sum(map(len, spans)) > MAX_GENERATED:
        raise ValueError(f"a set with GENERATE spans over {MAX_GENERATED} numbers.")
    return [str(number) for span in spans for number in span]


def _numbers(rows: Rows, width: int) -> Reals:
    words = [word or "0" for row in rows for word in (row + [""] * width)[:width]]
    return np.array([float(word.upper().replace("D", "E")) for word in words]).reshape(-1, width)


def _text(path: Path) -> str:
    """Without comments, and with the files that it includes."""
    text = "\n".join(line for line in map(str.strip, lines_of(path)) if not line.startswith("**"))
    include = r'(?im)^\*include\s*,\s*input\s*=\s*"?(.*?)"?$'
    return re.sub(include, lambda match: _text(path.parent / match[1]), text)
