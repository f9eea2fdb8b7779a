"""Abaqus's input files. meshio loses all parts but one, and puts sets on the wrong cells."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .abaqus_cards import Rows, cards_of, elements_of, listed, points_of
from .contents import NO_GROUP, Contents, Group
from .listing import Element, blocks_of

SIDES = ((), ("0", "1"), ("01", "12", "20"), ("012", "031", "132", "230"))
"""By dimension, the vertices of the sides S1, S2 and so on."""
GMSH_ENTITY = re.compile(r"(Point|Line|Surface|Volume)\d+")


def read(path: Path) -> Contents:
    """The contents of a file."""
    model, names = _Model(), list[Group]()
    for card in cards_of(path):
        model.add(*card)
    members = [(element, NO_GROUP) for element in model.elements.values()]
    for number, (name, elements) in enumerate(model.groups(), start=1):
        members += [(element, number) for element in elements]
        names += [Group(name, dim, number) for dim in {dim for _, dim, _ in elements}]
    points = np.reshape([*model.nodes.values()], (-1, 3))
    return Contents(points, blocks_of(members, model.nodes), names, [])


class _Model:
    """Nodes, elements and sets, by their labels in the assembly, such as "ROD-1.5", in capitals."""

    def __init__(self) -> None:
        self.nodes, self.elements = dict[str, Any](), dict[str, Element]()
        self._sets = defaultdict[tuple[str, str], dict[Any, None]](dict)
        self._names = dict[tuple[str, str], tuple[str, str]]()  # Those that become groups.
        self._instance, self._placement, self._is_plane = "", Rows(), False

    def add(self, keyword: str, options: dict[str, str], rows: Rows) -> None:
        """Take in what a card says of the mesh."""
        prefix = (f"{options['INSTANCE']}." if "INSTANCE" in options else self._instance).upper()
        if keyword in ("INSTANCE", "ENDINSTANCE"):
            self._instance = f"{options['NAME']}." if "NAME" in options else ""
            self._placement = rows
        elif keyword == "NODE":
            labels = [f"{prefix}{int(row[0])}" for row in rows]
            self.nodes.update(zip(labels, points_of(rows, self._placement), strict=True))
            self._sets["NSET", prefix + options.get("NSET", "").upper()] |= dict.fromkeys(labels)
        elif keyword == "ELEMENT":
            self.elements |= (found := dict(elements_of(options["TYPE"].upper(), rows, prefix)))
            self._is_plane |= bool(re.search("(?i)CP|AX|C2D", options["TYPE"]))
            self._extend("ELSET", options.get("ELSET", ""), found, GMSH_ENTITY)
            self._extend("INSTANCE", self._instance[:-1], found)
        elif keyword in ("NSET", "ELSET"):
            words = listed(rows, "GENERATE" in options)
            self._extend(keyword, options[keyword], self._members(keyword, prefix, words))
        elif keyword == "SURFACE" and options.get("TYPE", "").upper() == "NODE":
            self.add("NSET", {"NSET": options["NAME"]}, [row[:1] for row in rows])
        elif keyword == "SURFACE":
            for name, side, *_ in ([*row, ""] for row in rows):
                pairs = [(label, side.upper()) for label in self._members("ELSET", prefix, [name])]
                self._extend(keyword, options["NAME"], pairs)
        elif keyword.endswith("SECTION") and (name := options.get("ELSET", "")):
            self._names.setdefault(("ELSET", prefix + name.upper()), (self._instance, name))

    def groups(self) -> Iterator[tuple[str, list[Element]]]:
        """The named sets, then the instances without one. A name in several gets the instance's."""
        uses, tagged = Counter(name for _, name in set(self._names.values())), set[Element]()
        for kind in ("ELSET", "SURFACE", "NSET", "INSTANCE"):
            for (own, label), (instance, name) in self._names.items():
                found = self._entities(kind, label) if own == kind else []
                if found and (kind != "INSTANCE" or tagged.isdisjoint(found)):
                    tagged.update(found)
                    yield instance * (uses[name] > 1) + name, found

    def _entities(self, kind: str, label: str) -> list[Element]:
        nodes, faces = self._sets["NSET", label].keys(), self._sets["SURFACE", label]
        if kind == "SURFACE":
            pairs = ((self.elements[e], side) for e, side in faces if e in self.elements)
            return [part for pair in pairs for part in self._named(*pair)]
        if any(side for _, side in faces) or (kind == "NSET" and self._sets["ELSET", label]):
            return []  # It serves the other set of its name.
        if kind == "NSET":
            return [("", 0, (node,)) for node in nodes if node in self.nodes]
        cells = [self.elements[e] for e in self._sets[kind, label] if e in self.elements]
        if not nodes or all(nodes >= set(cell[2]) for cell in cells):
            return cells
        # For a face, Abaqus writes its nodes and the cells that touch it as two sets of one name.
        sides = [side for cell in cells for side in _sides(cell) if nodes >= set(side[2])]
        return [side for side in sides if side in self._free] or sides or cells

    def _named(self, element: Element, side: str) -> list[Element]:
        """A side by its number. Without one it is a shell itself, or a solid's free sides."""
        if side[-1:].isdigit():
            return _sides(element)[int(side[-1]) - 1 : int(side[-1])]
        is_shell = side or (element[1] < 3 and not (self._is_plane and element[1] == 2))
        return [element] if is_shell else [part for part in _sides(element) if part in self._free]

    @cached_property
    def _free(self) -> set[Element]:
        counts = Counter(side for element in self.elements.values() for side in _sides(element))
        return {side for side, count in counts.items() if count == 1}

    def _extend(self, kind: str, name: str, members: Iterable[Any], hidden: Any = "") -> None:
        self._sets[key := (kind, (self._instance + name).upper())] |= dict.fromkeys(members)
        if name and not name.startswith("_") and not re.fullmatch(hidden, name):
            self._names.setdefault(key, (self._instance, name))

    def _members(self, kind: str, prefix: str, words: Iterable[str]) -> Iterator[str]:
        for label in (prefix + word.upper() for word in words):
            if (kind, label) not in self._sets and not label.rpartition(".")[2].isdigit():
                raise ValueError(f"it uses the set {label}, and does not define it before.")
            yield from self._sets.get((kind, label), [label])


def _sides(element: Element) -> list[Element]:
    other, dim, nodes = element
    sides = () if other else SIDES[dim]
    return [("", dim - 1, tuple(sorted(nodes[int(i)] for i in side))) for side in sides]
