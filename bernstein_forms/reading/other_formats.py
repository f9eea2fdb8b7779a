"""The formats that meshio reads for us: VTK, VTU, Medit and more."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from . import isolated
from .contents import Contents, as_utf8
from .labels import choose_labels
from .listing import typed_block

SHAPES = {"VTK_LAGRANGE_CURVE": "line", "VTK_LAGRANGE_TRIANGLE": "triangle"}
SHAPES |= {"VTK_LAGRANGE_TETRAHEDRON": "tetra"}
ENDINGS = {"medit": (b"Vertices", b"End"), "permas": (b"$COOR", b"$FIN")}
ENDINGS |= {"stl": (b"endfacet", b"endsolid")}
"""A word that shows a file of a format to be text, and the one that must then end it."""
MISREAD = {
    "ansys": (rb"\(\s*([23]0)?13\s*\(\s*[1-9a-f]", "cells that are given by their faces"),
    "medit": (
        rb"(?m)^[ \t]*(Vertices|Edges|Triangles|Tetrahedra)([ \t]+\d|[ \t\r]*\n[ \t\r]*[#\n])",
        "counts that do not stand on the line below their keyword",
    ),
    "tecplot": (rb"(?is)\n\s*ZONE\b.*\n\s*ZONE\b", "several zones"),
    "vtu": (rb"(?s)<Piece\b.*<Piece\b", "several pieces"),
}
"""What meshio would read wrongly, or fail on without naming it."""


def format_of(path: Path) -> str | None:
    """meshio's name for the format that goes with a file's suffix."""
    import meshio

    known = meshio.extension_to_filetypes
    names = known.get("".join(path.suffixes[-2:]).lower()) or known.get(path.suffix.lower())
    return names[0].removesuffix("-xml") if names and names != ["svg"] else None


def read(path: Path) -> Contents:
    """The contents of a file."""
    name, text, warnings = str(format_of(path)), as_utf8(path.read_bytes()), list[str]()
    if name in MISREAD and re.search(MISREAD[name][0], text):
        raise ValueError(f"it has {MISREAD[name][1]}, which are not read. Save it as a Gmsh file.")
    word, ending = ENDINGS.get(name, (b"", b""))
    if word in text and ending.lower() not in text.lower():
        warnings.append(f"the closing {ending.decode()} is missing, so it may be cut short.")
    with TemporaryDirectory() as folder:  # meshio reads only UTF-8, and only whole lines of VTK.
        if (text := text + b"\n" * (name == "vtk")) != path.read_bytes():
            (path := Path(folder, path.name)).write_bytes(text)
        mesh = isolated.run("meshio", name, str(path))
    if not any(sizes := [len(part.data) for part in mesh.cells]):
        raise ValueError("it has no cells that meshio knows. Save the mesh as a Gmsh file (.msh).")
    fields = {key: np.concatenate([*map(np.ravel, parts)]) for key, parts in mesh.cell_data.items()}
    groups = np.split(choose_labels(fields, sum(sizes), warnings), np.cumsum(sizes)[:-1])
    shapes = (SHAPES.get(part.type, part.type.rstrip("0123456789")) for part in mesh.cells)
    parts = zip(shapes, mesh.cells, groups, strict=True)
    blocks = [typed_block(shape, part.dim, part.data, labels) for shape, part, labels in parts]
    warnings += [f'its set "{name}" is not read, and gives no tags.' for name in mesh.cell_sets]
    return Contents(np.asarray(mesh.points, np.float64), blocks, [], warnings)
