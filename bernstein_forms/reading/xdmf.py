"""XDMF files, with their numbers in the XML, in HDF5 or in raw files.

meshio reads one grid only, and DOLFINx no mixed topology, so this walks the XML itself. The mesh
is the first grid of the highest dimension. Other grids on the same points add their groups.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import numpy.typing as npt

from .contents import SIMPLICES, Block, Contents, Group, Integers, Kind, block
from .labels import choose_labels
from .node_order import degree_from_nodes, from_vtk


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
    "pyramid": Topology(7, "pyramid", 3, 5),
    "wedge": Topology(8, "prism", 3, 6),
    "hexahedron": Topology(9, "hexahedron", 3, 8),
    "edge_3": Topology(34, "line", 1, 3),
    "quadrilateral_9": Topology(35, "quad", 2, 9),
    "triangle_6": Topology(36, "triangle", 2, 6),
    "quadrilateral_8": Topology(37, "quad", 2, 8),
    "tetrahedron_10": Topology(38, "tetra", 3, 10),
    "pyramid_13": Topology(39, "pyramid", 3, 13),
    "wedge_15": Topology(40, "prism", 3, 15),
    "wedge_18": Topology(41, "prism", 3, 18),
    "hexahedron_20": Topology(48, "hexahedron", 3, 20),
    "hexahedron_27": Topology(50, "hexahedron", 3, 27),
}
TOPOLOGIES |= {"tri_6": TOPOLOGIES["triangle_6"], "tet_10": TOPOLOGIES["tetrahedron_10"]}


def read(path: Path) -> Contents:
    """The contents of a file."""
    file = _File(path)
    grids = [grid for grid in file.root.iter("Grid") if grid.find("Topology") is not None]
    blocks = {grid: list(file.blocks(grid)) for grid in grids}
    whole = [grid for grid in grids if grid.find("Geometry") is not None]
    if not whole:
        raise ValueError("it has no Grid with a Topology and a Geometry.")
    main = max(whole, key=lambda grid: max((part.kind.dim for part in blocks[grid]), default=0))
    points = file.points(main)
    own = [grid for grid in grids if np.array_equal(file.points(grid), points, equal_nan=True)]
    dim = max((part.kind.dim for part in blocks[main]), default=0)
    if any(part.kind.dim == dim for grid in set(whole) - set(own) for part in blocks[grid]):
        file.warnings.append(f'it holds several meshes, and only "{main.get("Name")}" was read.')
    return Contents(points, [b for grid in own for b in blocks[grid]], file.names(), file.warnings)


class _File:
    def __init__(self, path: Path) -> None:
        try:
            self.root = ElementTree.parse(path).getroot()
        except ElementTree.ParseError as error:
            raise ValueError(f"it is no XML, or is cut short: {error}.") from None
        self._folder, self.warnings = path.parent, list[str]()
        self._values: dict[Element, npt.NDArray[Any]] = {}

    def points(self, grid: Element) -> npt.NDArray[np.float64]:
        """Those of a grid, or of the grid that it includes them from."""
        if (geometry := grid.find("Geometry")) is None:
            pointers = " ".join(child.get("xpointer", "") for child in grid)
            others = [g for g in self.root.iter("Grid") if g.find("Geometry") is not None]
            named = [g for g in others if any(f"{q}{g.get('Name')}{q}" in pointers for q in "'\"")]
            return self.points((named or others)[0])
        layout = geometry.get("GeometryType") or geometry.get("Type") or "XYZ"
        parts = [self._array(item) for item in geometry.findall("DataItem")]
        if layout not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z") or not parts:
            raise ValueError(f"its Geometry is of the type {layout}, and not a list of points.")
        width = 1 if "_" in layout else len(layout)
        return np.hstack([part.reshape(-1, width) for part in parts]).astype(np.float64)

    def blocks(self, grid: Element) -> Iterator[Block]:
        """The elements of a grid, with the groups that its attributes give them."""
        topology = grid.findall("Topology")[0]
        name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
        if name != "mixed" and name not in TOPOLOGIES:
            raise ValueError(f'it has the topology "{name}", and Bernstein forms need simplices.')
        data = self._array(topology.findall("DataItem")[0]).astype(np.int64).ravel()
        if name == "mixed":
            parts = list(_split_mixed(data))
        else:
            width = int(topology.get("NodesPerElement", TOPOLOGIES[name].nodes))
            parts = [(TOPOLOGIES[name], data.reshape(-1, width), np.arange(len(data) // width))]
        fields = {
            attribute.get("Name", ""): self._array(attribute.findall("DataItem")[0])
            for attribute in grid.findall("Attribute")
            if attribute.get("Center") == "Cell"
        }
        if grid.find("Geometry") is None:  # DOLFINx does not say that its tags are integers.
            fields = {
                key: v.astype(np.int64) if (v % 1 == 0).all() else v for key, v in fields.items()
            }
        groups = choose_labels(fields, sum(len(rows) for *_, rows in parts), self.warnings)
        for (_, shape, dim, _), nodes, rows in parts:
            degree = degree_from_nodes(dim, nodes.shape[1]) if shape in SIMPLICES else 1
            kind = Kind(shape, dim, degree)
            yield block(kind, from_vtk(kind, nodes), groups[rows])

    def names(self) -> list[Group]:
        """meshio keeps the names of Gmsh's groups as XML inside an Information."""
        texts = [(item.text or "").strip() for item in self.root.iter("Information")]
        return [
            Group(entry.attrib["key"], int(entry.attrib["dim"]), int(entry.text or 0))
            for text in texts
            if text.startswith("<main")
            for entry in ElementTree.fromstring(text)
        ]

    def _array(self, item: Element) -> npt.NDArray[Any]:
        if item not in self._values:
            self._values[item] = self._load(item)
        return self._values[item]

    def _load(self, item: Element) -> npt.NDArray[Any]:
        text, storage = (item.text or "").strip(), item.get("Format", "XML")
        if reference := item.get("Reference"):
            path = text if reference == "XML" else reference
            return self._array(self.root.findall("./" + path.split("/", 2)[2])[0])
        is_real = (item.get("NumberType") or item.get("DataType") or "Float") == "Float"
        if storage == "XML":
            return np.fromstring(text, np.float64 if is_real else np.int64, sep=" ")
        name, _, inside = text.rpartition(":") if storage == "HDF" else (text, "", "")
        if not (self._folder / name).is_file():
            raise ValueError(f"its data is in {name}, which must be beside it.")
        if storage == "HDF":
            import h5py

            with h5py.File(self._folder / name, "r") as file:
                return np.asarray(file[inside])
        order = ">" if item.get("Endian") == "Big" else "<"
        dtype = f"{order}{'f' if is_real else 'i'}{item.get('Precision', 4)}"
        return np.fromfile(self._folder / name, dtype, offset=int(item.get("Seek", 0)))


def _split_mixed(data: Integers) -> Iterator[tuple[Topology, Integers, Integers]]:
    """For each kind its nodes, and the positions of its elements among all."""
    by_number = {topology.number: topology for topology in TOPOLOGIES.values()}
    values, starts, position = memoryview(data), [], 0
    while position < len(data):
        if (number := values[position]) not in by_number:
            raise ValueError(f"it has elements of the unknown type {number}. Save simplices only.")
        starts.append(position)
        # Vertices and lines have their number of nodes next, though meshio's vertices do not.
        position += 1 + (number == 2) + by_number[number].nodes
    numbers = data[starts]
    for number in np.unique(numbers).tolist():
        rows, topology = np.flatnonzero(numbers == number), by_number[number]
        first = np.array(starts)[rows] + 1 + (number == 2)
        yield topology, data[first[:, None] + np.arange(topology.nodes)], rows
