"""The grids of XDMF files.

meshio reads one grid only, and DOLFINx no mixed topology, so this walks the XML itself. The mesh
is the first grid of the highest dimension. Other grids on the same points add their groups.
"""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import numpy.typing as npt

from .contents import Block, Contents, Group, Integers, are_whole, no_simplices, whole_numbers
from .labels import choose_labels
from .listing import typed_block
from .xdmf_items import Items


class Topology(NamedTuple):
    """A kind of element, with its number in a mixed topology."""

    number: int
    shape: str
    dim: int
    nodes: int


TOPOLOGIES = {
    "polyvertex": Topology(1, "vertex", 0, 1),
    "polyline": Topology(2, "line", 1, 2),
    "triangle": Topology(4, "triangle", 2, 3),
    "quadrilateral": Topology(5, "quad", 2, 4),
    "tetrahedron": Topology(6, "tetra", 3, 4),
    "edge_3": Topology(34, "line", 1, 3),
    "quadrilateral_9": Topology(35, "quad", 2, 9),
    "triangle_6": Topology(36, "triangle", 2, 6),
    "quadrilateral_8": Topology(37, "quad", 2, 8),
    "tetrahedron_10": Topology(38, "tetra", 3, 10),
}
TOPOLOGIES |= {"tri_6": TOPOLOGIES["triangle_6"], "tet_10": TOPOLOGIES["tetrahedron_10"]}
SOLIDS = {7: "pyramid", 39: "pyramid", 8: "wedge", 40: "wedge", 41: "wedge"}
SOLIDS |= dict.fromkeys([9, 48, 49, 50], "hexahedron")


def read(path: Path) -> Contents:
    """The contents of a file."""
    file = _File(path)
    blocks = {grid: list(file.blocks(grid)) for grid in file.grids}
    dims = {grid: max((part.kind.dim for part in blocks[grid]), default=0) for grid in file.grids}
    if not (whole := [grid for grid in file.grids if grid.find("Geometry") is not None]):
        raise ValueError("it has no Grid with a Topology and a Geometry.")
    main = max(whole, key=dims.__getitem__)
    points = file.points(main)
    own = [grid for grid in file.grids if np.array_equal(file.points(grid), points, equal_nan=True)]
    if len(own) < len(file.grids):
        file.warnings.append(f'it holds several meshes, and only "{main.get("Name")}" was read.')
    warnings = list(dict.fromkeys(file.warnings))
    return Contents(points, [b for grid in own for b in blocks[grid]], file.names(), warnings)


class _File:
    def __init__(self, path: Path) -> None:
        try:
            self.root = ElementTree.parse(path).getroot()
        except ElementTree.ParseError as error:
            raise ValueError(f"it is no XML, or is cut short: {error}.") from None
        self._items, self.warnings = Items(self.root, path), list[str]()
        self.grids = [grid for grid in self.root.iter("Grid") if grid.find("Topology") is not None]
        located = [grid for grid in self.root.iter("Grid") if grid.find("Geometry") is not None]
        named = {grid.get("Name"): grid for grid in located[::-1] if grid.get("Name")}
        self._located = {None: next(iter(located), None)} | named
        parts = [part for grid in self.grids for part in (grid.find("Topology"), *_on_cells(grid))]
        parts += [grid.find("Geometry") for grid in located]
        present = (part for part in parts if part is not None)
        self._items.fetch(item for part in present for item in part.findall("DataItem"))
        self.warnings += self._unread()

    def points(self, grid: Any) -> npt.NDArray[np.float64]:
        """Those of a grid, or of the grid that it includes them from."""
        if (geometry := grid.find("Geometry")) is None:
            pointers = " ".join(child.get("xpointer", "") for child in grid)
            names = re.findall(r"""["']([^"']*)["']""", pointers)
            return self.points(self._located[next((n for n in names if n in self._located), None)])
        layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
        parts = [self._items.array(item) for item in geometry.findall("DataItem")]
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z") or len(parts) != layout.count("_") + 1:
            raise ValueError(f"its Geometry is of the type {layout}, and not a list of points.")
        width = 1 if "_" in layout else len(layout)
        return np.hstack([part.reshape(-1, width) for part in parts]).astype(np.float64)

    def blocks(self, grid: Element) -> Iterator[Block]:
        """The elements of a grid, with the groups that its attributes give them."""
        (topology,) = grid.findall("Topology")
        name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        if name != "mixed" and name not in TOPOLOGIES:
            raise no_simplices(name)
        if (order := topology.get("Order", "").split()) != list(map(str, range(len(order)))):
            raise ValueError("its Topology has an Order of its own. Save the nodes in VTK's order.")
        stored = self._items.array(topology.findall("DataItem")[0])
        data = whole_numbers(stored, "its Topology").ravel()
        if name == "mixed":
            parts = list(_split_mixed(data))
        else:
            width = int(topology.get("NodesPerElement", TOPOLOGIES[name].nodes))
            if width < 1 or len(data) % width:
                raise ValueError(f"its Topology has {len(data)} numbers, for {width} in a cell.")
            parts = [(TOPOLOGIES[name], data.reshape(-1, width), np.arange(len(data) // width))]
        count = sum(len(rows) for *_, rows in parts)
        if (said := int(topology.get("NumberOfElements", count))) != count:
            raise ValueError(f"its Topology has {count} elements, and NumberOfElements {said}.")
        groups = choose_labels(dict(self._fields(grid)), count, self.warnings)
        first = int(topology.get("BaseOffset", 0))
        for (_, shape, dim, _), nodes, rows in parts:
            yield typed_block(shape, dim, nodes - first, groups[rows])

    def names(self) -> list[Group]:
        """meshio keeps the names of Gmsh's groups as XML inside an Information."""
        texts = [(item.text or "").strip() for item in self.root.iter("Information")]
        lists = (ElementTree.fromstring(text) for text in texts if text.startswith("<main"))
        entries = (entry for own in lists for entry in own)
        return [Group(e.attrib["key"], int(e.attrib["dim"]), int(e.text or 0)) for e in entries]

    def _fields(self, grid: Element) -> Iterator[tuple[str, npt.NDArray[Any]]]:
        for attribute in _on_cells(grid):
            name, item = attribute.get("Name", ""), attribute.findall("DataItem")[0]
            if not self._items.is_readable(item):
                self.warnings.append(f'the field "{name}" is a formula, and gives no tags.')
                continue
            values = self._items.array(item)
            # DOLFINx does not say that its tags are integers.
            are_tags = grid.find("Geometry") is None and are_whole(values)
            yield name, values.astype(np.int64) if are_tags else values

    def _unread(self) -> Iterator[str]:
        """What may hold cells or groups, and is passed over."""
        own = {part for grid in self.grids for part in _on_cells(grid)}
        for part in self.root.iter():
            is_whole = any("Int" in (i.get("NumberType") or i.get("DataType") or "") for i in part)
            is_lost = part.tag == "Attribute" and part not in own and part.get("Center") != "Node"
            if part.tag == "Set" or (is_lost and is_whole) or part.get("href"):
                name = part.get("href") or part.get("Name")
                kind = part.tag.rpartition("}")[2]
                yield f'the {kind} "{name}" was not read. Groups must be fields on cells.'


def _on_cells(grid: Element) -> list[Element]:
    return [part for part in grid.findall("Attribute") if part.get("Center", "").lower() == "cell"]


def _split_mixed(data: Integers) -> Iterator[tuple[Topology, Integers, Integers]]:
    """For each kind its nodes, and the positions of its elements among all."""
    by_number = {topology.number: topology for topology in TOPOLOGIES.values()}
    values, starts, position = memoryview(data), [], 0
    while position < len(data):
        if (number := values[position]) not in by_number:
            raise no_simplices(SOLIDS.get(number, f"type {number}"))
        starts.append(position)
        is_counted = number <= 2  # Vertices and lines have their number of nodes next.
        if is_counted and values[position + 1] != number:
            raise ValueError("it has a chain of vertices or lines. Save simplices only.")
        position += 1 + is_counted + by_number[number].nodes
    if position > len(data):
        raise ValueError("its mixed Topology is cut short.")
    numbers = data[starts]
    for number in np.unique(numbers).tolist():
        rows, topology = np.flatnonzero(numbers == number), by_number[number]
        first = np.array(starts)[rows] + 1 + (number <= 2)
        yield topology, data[first[:, None] + np.arange(topology.nodes)], rows
