"""The formats that meshio reads for us: VTK, VTU, Medit, Abaqus, Nastran and more."""

import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from . import isolated
from .contents import SIMPLICES, Block, Contents, Group, Kind, as_utf8, block
from .labels import choose_labels
from .node_order import degree_from_nodes, from_vtk

SHAPES = {"VTK_LAGRANGE_CURVE": "line", "VTK_LAGRANGE_TRIANGLE": "triangle"}
SHAPES |= {"VTK_LAGRANGE_TETRAHEDRON": "tetra", "wedge": "prism"}
ENDINGS = {
    "medit": (b"Vertices", b"End"),
    "nastran": (b"GRID", b"ENDDATA"),
    "netgen": (b"points", b"endmesh"),
    "permas": (b"$COOR", b"$FIN"),
    "stl": (b"endfacet", b"endsolid"),
}
"""A word that shows a file of a format to be text, and the one that must then end it."""
GMSH_ENTITY = re.compile(r"(Point|Line|Surface|Volume)\d+")


def format_of(path: Path) -> str | None:
    """meshio's name for the format that goes with a file's suffix."""
    import meshio

    known = meshio.extension_to_filetypes
    names = known.get("".join(path.suffixes[-2:]).lower()) or known.get(path.suffix.lower())
    return names[0].removesuffix("-xml") if names and names != ["svg"] else None


def read(path: Path) -> Contents:
    """The contents of a file."""
    name = str(format_of(path))
    mesh, warnings = _parse(path, name), list[str]()
    word, ending = ENDINGS.get(name, (b"", b""))
    if word in (text := as_utf8(path.read_bytes())) and ending.lower() not in text.lower():
        warnings.append(f"the closing {ending.decode()} is missing, so it may be cut short.")
    if not any(len(part.data) for part in mesh.cells):
        raise ValueError("it has no cells that meshio knows. Save the mesh as a Gmsh file (.msh).")
    if name == "abaqus":
        _mend_lines(mesh)
    sizes = [len(part.data) for part in mesh.cells]
    fields = {
        key: np.concatenate([np.ravel(part) for part in parts])
        for key, parts in mesh.cell_data.items()
    }
    groups = np.split(choose_labels(fields, sum(sizes), warnings), np.cumsum(sizes)[:-1])
    blocks = [_block(part, labels) for part, labels in zip(mesh.cells, groups, strict=True)]
    names = []
    for group, members in _sets(mesh, blocks):
        names.append(group)
        blocks.append(members)
    return Contents(np.asarray(mesh.points, np.float64), blocks, names, warnings)


def _parse(path: Path, name: str) -> Any:
    content = path.read_bytes()
    with TemporaryDirectory() as folder:
        if (mended := _mended(name, as_utf8(content))) != content:
            (path := Path(folder, path.name)).write_bytes(mended)
        try:
            return isolated.run("meshio", name, str(path))
        except ValueError as error:
            raise ValueError(
                f"{error} Or it has curved cells that meshio does not know in the format {name}. "
                "Save the mesh as a Gmsh file (.msh)."
            ) from None


def _mended(name: str, content: bytes) -> bytes:
    """What meshio needs changed in the files that Gmsh writes."""
    if name == "nastran":  # They lack the heading, and a line before a continuation must be full.
        content = re.sub(
            rb"(?m)^([^\r\n]+)\r?\n(?= {8}\S)", lambda m: m[1].ljust(80) + b"\n", content
        )
        return b"BEGIN BULK\n" * (b"BEGIN BULK" not in content) + content
    if name == "abaqus" and b"*INCLUDE" not in content.upper():
        known = {b"3": b"CPS3", b"6": b"CPE6"}  # It has one name for each plane triangle.
        plane = rb"(?i)(type\s*=\s*)(?:CP[SE]|CAX|DC2D)([36])\w*"
        return re.sub(plane, lambda m: m[1] + known[m[2]], content)
    return content + b"\n" * (name == "vtk" and not content.endswith(b"\n"))


def _mend_lines(mesh: Any) -> None:
    """Abaqus has the middle node of a quadratic line second, and meshio leaves it there."""
    for nodes in (part.data for part in mesh.cells if part.type == "line3"):
        first, second, third = mesh.points[nodes.T]
        is_second = np.linalg.norm(second - first, axis=1) < np.linalg.norm(third - first, axis=1)
        nodes[is_second] = nodes[is_second][:, [0, 2, 1]]


def _block(cells: Any, groups: Any) -> Block:
    shape = SHAPES.get(name := cells.type.rstrip("0123456789"), name)
    if shape not in SIMPLICES:
        return block(Kind(shape, cells.dim), np.zeros((len(cells.data), 1), np.int64), groups)
    dim = SIMPLICES.index(shape)
    kind = Kind(shape, dim, degree_from_nodes(dim, cells.data.shape[1]))
    return block(kind, from_vtk(kind, cells.data), groups)


def _sets(mesh: Any, blocks: list[Block]) -> Iterator[tuple[Group, Block]]:
    """Named sets of elements, as Abaqus has, numbered from 1. Gmsh adds one for each entity."""
    names = [name for name in mesh.cell_sets if not GMSH_ENTITY.fullmatch(name)]
    for number, name in enumerate(names, start=1):
        for whole, rows in zip(blocks[: len(mesh.cells)], mesh.cell_sets[name], strict=False):
            if rows is not None and len(rows):
                members = block(whole.kind, whole.nodes[np.asarray(rows, np.int64)], number)
                yield Group(name, whole.kind.dim, number), members
