"""The sections of a Gmsh file, and their numbers, whether text or binary."""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import numpy.typing as npt

from .contents import as_utf8, whole_numbers

DAMAGED = "so it is damaged or cut short. Save it again."


class Stream:
    """The numbers of a section in turn. Their types are "int", "size" and "real"."""

    def __init__(self, name: str, body: bytes, types: dict[str, str] | None) -> None:
        """`types` has the NumPy types in a binary file."""
        self._name, self._types, self._position = name, types, 0
        try:
            self._data: Any = body if types else np.fromstring(body, sep=" ")
        except ValueError:
            raise ValueError(f"${name} holds more than numbers, {DAMAGED}") from None

    def columns(
        self, count: int, *fields: tuple[str, int], as_floats: bool = False
    ) -> list[npt.NDArray[Any]]:
        """So many records. For each field, which has a type and a width, an array of its rows."""
        if count < 0:
            raise ValueError(f"${self._name} has a negative count, {DAMAGED}")
        if self._types:
            record = np.dtype([("", self._types[kind], (width,)) for kind, width in fields])
            start = self._advance(count, record.itemsize)
            records = np.frombuffer(self._data, record, count, start)
            parts = [records[name] for name in record.names or ()]
        else:
            ends = np.cumsum([width for _, width in fields]).tolist()
            records = self._data[self._advance(count, ends[-1]) : self._position]
            parts = np.split(records.reshape(count, ends[-1]), ends[:-1], axis=1)
        pairs, owner = zip(parts, fields, strict=True), f"${self._name}"
        return [
            part.astype(float) if kind == "real" or as_floats else whole_numbers(part, owner)
            for part, (kind, _) in pairs
        ]

    def peek(self, count: int, *fields: tuple[str, int]) -> list[npt.NDArray[Any]]:
        """The same for at most so many records, as floats, and without moving on."""
        sizes = {kind: np.dtype(name).itemsize for kind, name in (self._types or {}).items()}
        start = self._position
        size = sum(sizes.get(kind, 1) * width for kind, width in fields)
        count = max(min(count, (len(self._data) - start) // size), 1)
        found = self.columns(count, *fields, as_floats=True)
        self._position = start
        return found

    def take(self, kind: str, count: int = 1) -> list[Any]:
        """Some numbers of one type."""
        return list(self.columns(count, (kind, 1))[0].ravel().tolist())

    def counted(self) -> list[int]:
        """A list that follows its length."""
        return self.take("int", *self.take("size"))

    def count_line(self) -> int:
        """The count with which a section of format 2 starts. It is text in all files."""
        if not self._types:
            return int(self.take("int")[0])
        self._position = self._data.index(b"\n") + 1
        return int(self._data[: self._position])

    def rest(self) -> npt.NDArray[np.int64]:
        """All remaining numbers, which are of the type "int"."""
        left = len(self._data) - self._position
        return self.columns(left // 4 if self._types else left, ("int", 1))[0].ravel()

    def finish(self) -> None:
        """Check that nothing is left."""
        left = self._data[self._position :]
        if len(left.strip() if self._types else left):
            raise ValueError(f"${self._name} holds more than it says, {DAMAGED}")

    def _advance(self, count: int, size: int) -> int:
        start, self._position = self._position, self._position + count * size
        if not start <= self._position <= len(self._data):
            raise ValueError(f"${self._name} holds less than it says, {DAMAGED}")
        return start


class Sections:
    """A file, split up.

    Attributes:
        bodies: The sections by their names, which may repeat.
        version: The format, as the file spells it.
        is_binary: Whether the numbers are binary.
    """

    def __init__(self, content: bytes) -> None:
        self.bodies = _split(as_utf8(content))
        if "NOD" in self.bodies:
            self.version, self.is_binary = "1", False
            return
        if "MeshFormat" not in self.bodies:
            raise ValueError("it has no $MeshFormat, so it is no Gmsh mesh.")
        line, _, one = self.bodies["MeshFormat"][0].lstrip().partition(b"\n")
        if not (header := re.fullmatch(rb"(\S+)\s+([01])\s+([48])\s*", line)):
            raise ValueError(f"$MeshFormat is not valid, {DAMAGED}")
        self.version, self.is_binary = header[1].decode(), header[2] == b"1"
        if self.is_binary and line.endswith(b"\r"):
            raise ValueError("it is binary, and its line ends were converted. Copy it unchanged.")
        order = ">" if one.startswith(b"\0") else "<"
        self._types = {"int": f"{order}i4", "real": f"{order}f8"}
        self._types["size"] = f"{order}u{int(header[3])}"

    def streams(self, name: str) -> list[Stream]:
        """The numbers of each section of that name."""
        types = self._types if self.is_binary else None
        return [Stream(name, body, types) for body in self.bodies.get(name, [])]


def _split(content: bytes) -> dict[str, list[bytes]]:
    bodies, position = defaultdict(list), 0
    heading = re.compile(rb"\$(?!End|END)(\w+)[ \t]*(?:\r?\n|\r)")
    while start := heading.search(content, position):
        _check_gap(content[position : start.start()])
        name = start[1].decode()
        ending = (b"$END" if name in ("NOD", "ELM") else b"$End") + start[1]
        if (position := content.find(ending, start.end())) < 0:
            raise ValueError(f"it has no $End{name}, {DAMAGED}")
        bodies[name].append(content[start.end() : position])
        position += len(ending)
    _check_gap(content[position:])
    return dict(bodies)


def _check_gap(text: bytes) -> None:
    """Gmsh passes over text between sections. An end without a start shows that one is lost."""
    if end := re.search(rb"\$End(\w{1,40})", text):
        raise ValueError(f"it has $End{end[1].decode()} without its start, {DAMAGED}")
