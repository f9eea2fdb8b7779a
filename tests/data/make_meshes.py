"""Write the meshes in this folder. Needs the packages gmsh and netgen, which the tests do not."""

import os
from pathlib import Path

import gmsh
from netgen import csg, geom2d, occ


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


def write_device(name, order=2, parts=0, view=False, gaps=False, overlap=False, **options):
    """The unit cube, in two materials that meet at x = 1/4, with a port at x = 0."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    model, shapes = gmsh.model, gmsh.model.occ
    boxes = [(3, shapes.addBox(x, 0, 0, width, 1, 1)) for x, width in [(0, 0.25), (0.25, 0.75)]]
    shapes.fragment(boxes[:1], boxes[1:])
    shapes.synchronize()
    for dim, number, group, low, high in [
        (3, 5, "teflon", 0, 0.25),
        (3, 6, "air", 0.25, 1),
        (2, 7, "port", 0, 0),
        (2, 8, "septum", 0.25, 0.25),
        *[(3, 1, "all", 0, 1), (2, 2, "walls", 0, 1)] * overlap,
    ]:
        entities = model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 2, dim)
        model.addPhysicalGroup(dim, [tag for _, tag in entities], number, group)
    sizes = {"MeshSizeMin": 9, "MeshSizeMax": 9, "MeshSizeFromPoints": 0, "ElementOrder": order}
    for key, value in (sizes | options).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    model.mesh.generate(3)
    if gaps:
        numbers = model.mesh.getNodes()[0]
        model.mesh.renumberNodes(numbers, 7 * numbers[::-1] + 1000)
    if parts:
        model.mesh.partition(parts)
    path = os.path.relpath(Path(__file__).with_name("device") / name)  # Some formats store it.
    gmsh.write(path)
    if view:
        cells, data = model.mesh.getElements(3)[1][0], gmsh.view.add("view")
        gmsh.view.addModelData(
            data, 0, model.getCurrent(), "ElementData", cells, [[1]] * len(cells)
        )
        gmsh.view.write(data, path, append=True)
    gmsh.finalize()


for version, binary in [(2.2, 0), (2.2, 1), (4.0, 0), (4.1, 0), (4.1, 1)]:
    write_device(
        f"{version}-{'binary' if binary else 'text'}.msh",
        parts=2,
        gaps=True,
        view=version == 4.1 and not binary,
        MshFileVersion=version,
        Binary=binary,
        SaveParametric=1,
        PartitionCreateGhostCells=1,
    )
write_device("groups-by-partition.msh", 1, parts=3, MshFileVersion=2.2, PartitionOldStyleMsh2=0)
write_device("incomplete.msh", 4, SecondOrderIncomplete=1, Binary=1)
write_device("binary.vtk", Binary=1)
write_device("quadratic.inp")
write_device("long.bdf", BdfFieldFormat=2, SaveElementTagType=2)
write_device("linear.mesh", 1, SaveElementTagType=2)
write_device("../overlap-2.2.msh", 1, overlap=True, MshFileVersion=2.2)
write_device("../overlap-4.1.msh", 1, overlap=True)
write("disc-incomplete.msh", 2, 0.7, 5, SecondOrderIncomplete=1)
write_device("quadratic.med")
write_device("short.bdf", 1, BdfFieldFormat=1, SaveElementTagType=2)
write_device("free.nas", BdfFieldFormat=0, SaveElementTagType=2)
write("disc-without-groups.med", 2, 0.7, 2)


def write_with_netgen():
    """The same cube, and a ball and a disc of degree 2."""
    folder = Path(__file__).parent
    teflon, air = occ.Box((0, 0, 0), (0.25, 1, 1)), occ.Box((0.25, 0, 0), (1, 1, 1))
    teflon.faces.Min(occ.X).name, teflon.faces.Max(occ.X).name = "port", "septum"
    device = occ.Glue([teflon.mat("teflon"), air.mat("air")])
    occ.OCCGeometry(device).GenerateMesh(maxh=9).Save(str(folder / "netgen" / "device.vol.gz"))
    plane = geom2d.SplineGeometry()
    plane.AddCircle((0, 0), 1, bc="rim")
    plane.SetMaterial(1, "inside")
    solid = csg.CSGeometry()
    solid.Add(csg.Sphere(csg.Pnt(0, 0, 0), 1).bc("rim").mat("inside"))
    for name, geometry in {"disc.vol": plane, "ball.vol.gz": solid}.items():
        mesh = geometry.GenerateMesh(maxh=0.6)
        mesh.SecondOrder()
        mesh.Save(str(folder / "netgen" / name))


write_with_netgen()
