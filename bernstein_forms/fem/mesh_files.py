"""Meshes from users' Gmsh and XDMF files, with or without physical groups."""

import codecs
import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from xml.etree import ElementTree

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import numpy.typing as npt
from dolfinx.io import XDMFFile
from dolfinx.mesh import Mesh, create_mesh

from ..elements.definition import CELLS
from .node_order import GMSH, VTK, degree_from_nodes, to_basix
from .parallel import collectively


class _Cells(NamedTuple):
    """Simplices of one dimension and degree, with their nodes in Basix's order."""

    dim: int
    nodes: npt.NDArray[np.int64]
    points: npt.NDArray[np.float64]


def read_mesh(path: str | Path, comm: MPI.Intracomm = MPI.COMM_WORLD) -> Mesh:
    """All cells of the highest dimension in a Gmsh (.msh) or XDMF file. Collective.

    The cells must be simplices, and may be curved. Tags are not read. A plane mesh whose points
    all have the same z becomes two-dimensional. Needs meshio, and h5py for XDMF.
    """
    with collectively(comm):
        cells = _read(Path(path)) if comm.rank == 0 else None
    header = cells and (cells.dim, cells.nodes.shape[1], cells.points.shape[1])
    dim, count, gdim = comm.bcast(header)
    cells = cells or _Cells(dim, np.empty((0, count), np.int64), np.empty((0, gdim)))
    element = basix.ufl.element(
        "Lagrange",
        list(CELLS)[dim - 1],
        degree_from_nodes(dim, count),
        lagrange_variant=basix.LagrangeVariant.equispaced,
        shape=(gdim,),
    )
    return create_mesh(comm, cells.nodes, element, cells.points)


def _read(path: Path) -> _Cells:
    readers = {".msh": _read_gmsh, ".xdmf": _read_xdmf, ".xmf": _read_xdmf}
    if path.suffix.lower() not in readers:
        raise ValueError(f"Cannot read {path}: expected a Gmsh file (.msh) or XDMF file (.xdmf).")
    if not path.is_file():
        raise FileNotFoundError(f"Cannot read {path}: there is no such file.")
    try:
        return _tidy(readers[path.suffix.lower()](path))
    except ImportError as error:
        raise ImportError(f'Reading {path} needs {error.name}, from the extra "demos".') from error
    except Exception as error:  # meshio lets through whatever its parsing runs into.
        raise ValueError(f"Cannot read {path}: {str(error) or 'it is not a valid mesh'}") from error


def _read_gmsh(path: Path) -> _Cells:
    import meshio

    content = path.read_bytes()
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        content = content.decode("utf-16").encode()
    content = content.removeprefix(codecs.BOM_UTF8).lstrip()
    if re.match(rb"\$MeshFormat\s+\S+\s+0\s", content):
        content = b"".join(line.strip() + b"\n" for line in content.splitlines() if line.strip())
    for section in (b"$MeshFormat", b"$EndNodes", b"$EndElements"):
        if section not in content:
            raise ValueError(
                f"it has no {section.decode()}, so it is no Gmsh mesh or is cut short."
            )
    # These sections hold the groups, and meshio fails if only some entities are in one.
    content = re.sub(rb"(?s)\$(Entities|PhysicalNames)\r?\n.*?\$End\1\r?\n", b"", content)
    with TemporaryDirectory() as folder:
        (copy := Path(folder, "mesh.msh")).write_bytes(content)
        return _from_meshio(meshio.gmsh.read(copy), gmsh=True)


def _read_xdmf(path: Path) -> _Cells:
    import meshio

    grids = [g for g in ElementTree.parse(path).iter("Grid") if g.find("Geometry") is not None]
    if not grids:
        raise ValueError("it has no Grid with a Geometry.")
    try:
        return _from_meshio(meshio.xdmf.read(path), gmsh=False)
    except (meshio.ReadError, KeyError):
        # meshio refuses several grids, which DOLFINx writes for tags and functions.
        name = grids[0].get("Name", "")
        is_text = all(item.get("Format") == "XML" for item in grids[0].iter("DataItem"))
        encoding = XDMFFile.Encoding.ASCII if is_text else XDMFFile.Encoding.HDF5
        with XDMFFile(MPI.COMM_SELF, path, "r", encoding) as file:
            cell, _ = file.read_cell_type(name)
            _require_simplices({cell.name}, set(CELLS))
            return _Cells(
                CELLS[cell.name], file.read_topology_data(name), file.read_geometry_data(name)
            )


def _from_meshio(mesh: Any, gmsh: bool) -> _Cells:
    dim = max((block.dim for block in mesh.cells if len(block.data)), default=0)
    if dim == 0:
        raise ValueError("it has no cells.")
    blocks = [block for block in mesh.cells if block.dim == dim and len(block.data)]
    kinds = {block.type for block in blocks}
    _require_simplices({kind.rstrip("0123456789") for kind in kinds}, {"line", "triangle", "tetra"})
    if len(kinds) > 1:
        raise ValueError(f"it mixes cells of different degrees: {', '.join(sorted(kinds))}.")
    nodes = np.concatenate([block.data for block in blocks])
    # meshio turns quadratic cells to VTK's order, and leaves higher degrees as Gmsh has them.
    degree = degree_from_nodes(dim, nodes.shape[1])
    order = to_basix(GMSH if gmsh and degree > 2 else VTK, dim, degree)
    return _Cells(dim, nodes[:, order], mesh.points)


def _require_simplices(kinds: set[str], simplices: set[str]) -> None:
    if others := kinds - simplices:
        raise ValueError(
            f"it has {', '.join(sorted(others))} cells, and Bernstein forms need simplices: "
            "triangles or tetrahedra."
        )


def _tidy(cells: _Cells) -> _Cells:
    """Drop repeated cells, unused points and constant trailing coordinates; refuse flat cells."""
    dim, nodes, points = cells
    if nodes.min() < 0 or nodes.max() >= len(points):
        raise ValueError("a cell refers to a node that is not in the file.")
    # Gmsh's format 2 repeats a cell for each physical group that it is in.
    first = np.unique(np.sort(nodes[:, : dim + 1]), axis=0, return_index=True)[1]
    used, nodes = np.unique(nodes[np.sort(first)], return_inverse=True)
    points, nodes = np.asarray(points[used], np.float64), nodes.reshape(len(first), -1)
    if not np.isfinite(points).all():
        raise ValueError("it has coordinates that are not finite.")
    while points.shape[1] > dim and np.ptp(points[:, -1]) <= 1e-14 * np.ptp(points, axis=0).max():
        points = points[:, :-1]
    edges = points[nodes[:, 1 : dim + 1]] - points[nodes[:, :1]]
    if (flat := np.flatnonzero(np.linalg.matrix_rank(edges) < dim)).size:
        raise ValueError(f"the cell at {points[nodes[flat[0], 0]]} has no volume.")
    return _Cells(dim, nodes.astype(np.int64), points)
