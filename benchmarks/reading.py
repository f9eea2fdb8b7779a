"""Reading a Gmsh file with groups, against DOLFINx's reader. That one needs the package gmsh."""

import tempfile
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.io.gmsh import read_from_msh

import bernstein_forms as bf
from timing import once, print_table

try:
    import gmsh
except (ImportError, OSError):
    print("\nThe benchmark of reading is left out: the package gmsh does not load.")
    raise SystemExit from None


def write_cube(path: Path, size: int, version: float, binary: bool) -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
    gmsh.model.occ.synchronize()
    gmsh.model.addPhysicalGroup(3, [1], name="air")
    gmsh.model.addPhysicalGroup(2, range(1, 7), name="wall")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / size)
    gmsh.model.mesh.generate(3)
    gmsh.model.mesh.refine()
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(str(path))
    gmsh.finalize()


def row(size: int, version: float, binary: bool) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        write_cube(path := Path(folder, "cube.msh"), size, version, binary)
        ours, data = once(lambda: bf.read_mesh_data(path))
        theirs = once(lambda: read_from_msh(str(path), MPI.COMM_WORLD))[0]
    cells = data.mesh.topology.index_map(3).size_global
    return [f"{version} {'binary' if binary else 'text'}", cells, ours, theirs / ours]


if __name__ == "__main__":
    cases = [(18, 2.2, True), (18, 2.2, False), (18, 4.1, True), (18, 4.1, False), (39, 2.2, True)]
    row(2, 2.2, True)
    rows = [row(*case) for case in cases]
    print_table("Reading a mesh", ["format", "cells", "seconds", "times faster than DOLFINx"], rows)
