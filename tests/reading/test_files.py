"""Users' Gmsh and XDMF files."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from dolfinx.mesh import create_submesh, meshtags

import bernstein_forms as bf
from meshes import WORLD, boundary, curved, integral, shuffled

pytestmark = pytest.mark.parallel

DATA = Path(__file__).parents[1] / "data"


def volume(mesh):
    return integral(1 * ufl.dx(mesh)).real


def on_first_rank(action):
    if WORLD.rank == 0:
        action()
    WORLD.barrier()


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("disc.msh", np.pi, 1e-3),
        ("disc-two-groups.msh", np.pi, 1e-3),
        ("disc-some-groups.msh", np.pi, 1e-3),
        ("disc-incomplete.msh", np.pi, 1e-6),
        ("ball-quadratic.msh", 4 / 3 * np.pi, 1e-2),
        ("ball.msh", 4 / 3 * np.pi, 1e-5),
    ],
)
def test_gmsh(name, expected, tolerance):
    mesh = bf.read_mesh(DATA / name)
    assert mesh.geometry.dim == mesh.topology.dim
    assert volume(mesh) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_gmsh_saved_by_an_editor_on_windows(encoding, shared_path):
    text, path = (
        (DATA / "disc.msh").read_text().replace("\n", " \r\n\r\n"),
        shared_path / "Disc.MSH",
    )
    on_first_rank(lambda: path.write_bytes(text.encode(encoding)))
    assert volume(bf.read_mesh(path)) == pytest.approx(volume(bf.read_mesh(DATA / "disc.msh")))


@pytest.mark.parametrize("tags", [False, True])
@pytest.mark.parametrize("make", [lambda: curved(2), lambda: curved(3), lambda: shuffled(3)])
def test_xdmf_from_dolfinx(make, tags, shared_path):
    mesh = make()
    with XDMFFile(WORLD, shared_path / "mesh.xdmf", "w") as file:
        file.write_mesh(mesh)
        if tags:
            file.write_meshtags(
                meshtags(mesh, mesh.topology.dim - 1, boundary(mesh), 1), mesh.geometry
            )
    assert volume(bf.read_mesh(shared_path / "mesh.xdmf")) == pytest.approx(volume(mesh), rel=1e-13)


@pytest.mark.parametrize("data_format", ["HDF", "XML"])
def test_xdmf_from_meshio_with_boundary_cells_and_a_spare_point(data_format, shared_path):
    points = [[9, 9, 0], [0, 0, 0], [2, 0, 0], [0, 1, 0], [2, 1, 0]]
    mesh = meshio.Mesh(
        np.array(points, float), [("line", [[1, 2]]), ("triangle", [[1, 2, 3], [4, 2, 3]])]
    )
    on_first_rank(lambda: mesh.write(shared_path / "mesh.xdmf", data_format=data_format))
    assert volume(bf.read_mesh(shared_path / "mesh.xdmf")) == pytest.approx(2)


def test_xdmf_with_mixed_quadratic_cells_or_a_wall_first(shared_path):
    mesh = meshio.gmsh.read(DATA / "ball-quadratic.msh")
    mixed = meshio.Mesh(mesh.points, [part for part in mesh.cells if part.dim > 0])
    on_first_rank(lambda: mixed.write(shared_path / "mixed.xdmf"))
    expected = volume(bf.read_mesh(DATA / "ball-quadratic.msh"))
    assert volume(bf.read_mesh(shared_path / "mixed.xdmf")) == pytest.approx(expected)
    cube = shuffled(3)
    wall = create_submesh(cube, 2, boundary(cube))[0]
    wall.name = "wall"
    with XDMFFile(WORLD, shared_path / "two.xdmf", "w") as file:
        file.write_mesh(wall)
        file.write_mesh(cube)
    with pytest.warns(RuntimeWarning, match="several meshes"):
        assert volume(bf.read_mesh(shared_path / "two.xdmf")) == pytest.approx(1)


def test_a_mesh_of_one_cell(shared_path):
    cell = meshio.Mesh([[0.0, 0], [2, 0], [0, 1]], [("triangle", [[0, 1, 2]])])
    on_first_rank(lambda: cell.write(shared_path / "one.xdmf"))
    mesh = bf.read_mesh(shared_path / "one.xdmf")
    assert [volume(mesh), volume(bf.refine(mesh))] == pytest.approx([1, 1])


def test_bad_files_raise_on_every_rank(shared_path):
    disc = (DATA / "disc.msh").read_bytes()
    files = {
        "empty.msh": b"",
        "cut.msh": disc[: len(disc) * 4 // 5],
        "text.xdmf": b"no",
        "a.stl": b"",
        "a.geo": b"Point(1) = {0, 0, 0};",
        "old.msh": disc.replace(b"4.1 0 8", b"3 0 8"),
        "word.msh": disc.replace(b"$EndNodes", b"one\n$EndNodes"),
        "short.msh": disc[: disc.rindex(b"\n", 0, -20)] + b"\n$EndElements\n",
    }
    on_first_rank(lambda: [(shared_path / name).write_bytes(data) for name, data in files.items()])
    flat = meshio.Mesh([[0.0, 0], [1, 1], [2, 2]], [("triangle", [[0, 1, 2]])])
    on_first_rank(lambda: flat.write(shared_path / "flat.xdmf"))
    on_first_rank(
        lambda: flat.write(shared_path / "lost.xdmf") or (shared_path / "lost.h5").unlink()
    )
    for path, error, words in [
        (DATA / "disc-quadrilaterals.msh", ValueError, "quad cells.*simplices"),
        (shared_path / "missing.msh", FileNotFoundError, "no such file"),
        (shared_path / "empty.msh", ValueError, "no Gmsh mesh"),
        (shared_path / "cut.msh", ValueError, "cut short"),
        (shared_path / "text.xdmf", ValueError, "Cannot read"),
        (shared_path / "flat.xdmf", ValueError, "no volume"),
        (shared_path / "lost.xdmf", ValueError, "lost.h5"),
        (shared_path / "a.geo", ValueError, "Mesh it first"),
        (shared_path / "old.msh", ValueError, "format 3.*msh41"),
        (shared_path / "word.msh", ValueError, "Nodes holds more"),
        (shared_path / "short.msh", ValueError, "Elements holds less"),
        (shared_path / "a.stl", ValueError, "Gmsh file"),
    ]:
        with pytest.raises(error, match=words):
            bf.read_mesh(path)
