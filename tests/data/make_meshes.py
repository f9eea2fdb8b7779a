"""Write the Gmsh files in this folder. Needs the package gmsh, which the tests do not."""

from pathlib import Path

import gmsh


def write(name, dim, size, order, groups=0, quads=False, **options):
    """The unit disc or ball, whose cells are in `groups` physical groups."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    body = shapes.addDisk(0, 0, 0, 1, 1) if dim == 2 else shapes.addSphere(0, 0, 0, 1)
    shapes.synchronize()
    for _ in range(groups):
        gmsh.model.addPhysicalGroup(dim, [body])
    sizes = {"MeshSizeMin": size, "MeshSizeMax": size, "ElementOrder": order, "RecombineAll": quads}
    for key, value in (sizes | options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(Path(__file__).with_name(name)))
    gmsh.finalize()


write("ball.msh", 3, 0.5, 6, groups=1, Binary=1)
write("ball-quadratic.msh", 3, 0.9, 2)
write("disc.msh", 2, 0.7, 3)
write("disc-two-groups.msh", 2, 0.7, 3, groups=2, MshFileVersion=2.2)
write("disc-some-groups.msh", 2, 0.7, 3, groups=1, SaveAll=1)
write("disc-quadrilaterals.msh", 2, 0.9, 1, quads=True)
