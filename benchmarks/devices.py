"""Unstructured meshes of devices in a unit box, by Gmsh. Run as a script, it writes one.

Group 1 is the air and group 2 the part. The board's traces are group 3. Thin parts keep their ratio
to the size h of the cells, and are one layer of cells thick.
"""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from zlib import crc32

import numpy as np

FOLDER = Path(__file__).parents[1] / ".cache" / "meshes"
AIR, PART, TRACE = 1, 2, 3

Solids = list[tuple[int, int]]
"""Gmsh's number of each solid, and its group. Where they overlap, the later one counts."""


def inclusion(shapes: Any, h: float) -> Solids:
    """A ball, off the centre."""
    return [(shapes.addSphere(0.45, 0.5, 0.55, 0.27), PART)]


def coil(shapes: Any, h: float) -> Solids:
    """A winding around a rod. Its mesh has quadratic cells."""
    outer, inner = (shapes.addCylinder(0.5, 0.5, 0.35, 0, 0, 0.3, r) for r in (0.38, 0.26))
    return [(outer, PART), (inner, AIR), (shapes.addCylinder(0.5, 0.5, 0.2, 0, 0, 0.6, 0.15), PART)]


def board(shapes: Any, h: float) -> Solids:
    """A substrate h/5 thick, with two traces that are h/10 thick."""
    traces = [shapes.addBox(0.2, y, 0.4 + h / 5, 0.6, 0.1, h / 10) for y in (0.3, 0.6)]
    return [(shapes.addBox(0.1, 0.1, 0.4, 0.8, 0.8, h / 5), PART), *((t, TRACE) for t in traces)]


def can(shapes: Any, h: float) -> Solids:
    """A closed cylinder with walls h/10 thick."""

    def cylinder(wall: float) -> int:
        return int(shapes.addCylinder(0.5, 0.5, 0.2 + wall, 0, 0, 0.6 - 2 * wall, 0.3 - wall))

    return [(cylinder(0), PART), (cylinder(h / 10), AIR)]


DEVICES: dict[str, Callable[[Any, float], Solids]] = {
    device.__name__: device for device in (inclusion, coil, board, can)
}
CRYSTAL = "crystal"
"""The inclusion, with the same mesh on opposite faces of the box."""


def mesh_file(device: str, size: float) -> Path:
    """The mesh with h = 1 / size. Gmsh runs in a process of its own, and only the first time."""
    path = FOLDER / f"{device}-{size:g}-{crc32(Path(__file__).read_bytes()):x}.msh"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        subprocess.run([sys.executable, __file__, device, str(size), str(path)], check=True)
    return path


def write(device: str, size: float, path: str) -> None:
    import gmsh

    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    solids = [
        (shapes.addBox(0, 0, 0, 1, 1, 1), AIR),
        *DEVICES.get(device, inclusion)(shapes, 1 / size),
    ]
    _, pieces = shapes.fragment([(3, number) for number, _ in solids], [])
    shapes.synchronize()
    groups = {n: group for (_, group), own in zip(solids, pieces, strict=True) for _, n in own}
    for group in sorted(set(groups.values())):
        gmsh.model.addPhysicalGroup(3, [n for n in groups if groups[n] == group], group)
    for axis in range(3) if device == CRYSTAL else ():
        step = np.eye(3)[axis]
        low, high = (
            gmsh.model.getEntitiesInBoundingBox(
                *(side * step - 0.01), *(1.01 + (side - 1) * step), 2
            )[0][1]
            for side in (0, 1)
        )
        shift = np.eye(4) + np.outer([*step, 0], [0, 0, 0, 1])
        gmsh.model.mesh.setPeriodic(2, [high], [low], shift.ravel())
    gmsh.option.setNumber("Mesh.MeshSizeMax", 1 / size)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(3)
    if device == "coil":
        gmsh.model.mesh.setOrder(2)
    gmsh.write(path)


if __name__ == "__main__":
    write(sys.argv[1], float(sys.argv[2]), sys.argv[3])
