"""Groups become tags. The device is the cube that `make_meshes.py` describes."""

from pathlib import Path

from mpi4py import MPI

import meshio
import pytest
import ufl
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode

import bernstein_forms as bf
from meshes import WORLD

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]

DATA = Path(__file__).parents[1] / "data"
GROUPS = {"teflon": (3, 5), "air": (3, 6), "port": (2, 7), "septum": (2, 8)}


def assert_is_device(data, groups=GROUPS):
    """Integrals of 1 + x tell both the size and the place of each group."""
    f = 1 + ufl.SpatialCoordinate(data.mesh)[0]
    dx, ds, dS = (
        ufl.Measure(kind, data.mesh, subdomain_data=tags)
        for kind, tags in [("dx", data.cell_tags), ("ds", data.facet_tags), ("dS", data.facet_tags)]
    )
    teflon, air, port, septum = (groups[name][1] for name in GROUPS)
    forms = [f * dx(teflon), f * dx(air), f * ds(port), f("+") * dS(septum)]
    assert list(map(bf.integrate, forms)) == pytest.approx([9 / 32, 39 / 32, 1, 1.25])
    with pytest.warns(RuntimeWarning, match="Use dS"):
        assert bf.integrate(f * ds(septum)) == 0


@pytest.mark.parametrize("path", sorted((DATA / "device").iterdir()), ids=lambda path: path.name)
def test_files_that_gmsh_writes(path):
    data = bf.read_mesh_data(path)
    assert_is_device(data, data.physical_groups or GROUPS)
    if path.suffix == ".msh":
        assert data.physical_groups == GROUPS
        assert set().union(*WORLD.allgather(set(data.facet_tags.values))) == {7, 8}
    assert data.ridge_tags is data.peak_tags is None
    ghosts = data.mesh.topology.index_map(3).num_ghosts
    assert len(data.cell_tags.indices) == data.mesh.topology.index_map(3).size_local + ghosts


def test_a_file_that_netgen_writes():
    data = bf.read_mesh_data(DATA / "netgen" / "device.vol.gz")
    assert_is_device(data, data.physical_groups)


@pytest.mark.parametrize("name", ["linear.mesh", "long.bdf", "quadratic.inp"])
def test_files_saved_by_an_editor_on_windows(name, shared_path):
    if WORLD.rank == 0:
        text = (DATA / "device" / name).read_text().replace("\n", "\r\n")
        (shared_path / name).write_bytes(text.encode("utf-16"))
    data = bf.read_mesh_data(shared_path / name)
    assert_is_device(data, data.physical_groups or GROUPS)


@pytest.mark.parametrize("encoding", [XDMFFile.Encoding.HDF5, XDMFFile.Encoding.ASCII])
def test_xdmf_from_dolfinx(encoding, shared_path):
    if WORLD.rank == 0:
        data = bf.read_mesh_data(DATA / "device" / "4.1-text.msh", MPI.COMM_SELF)
        with XDMFFile(MPI.COMM_SELF, shared_path / "mesh.xdmf", "w", encoding) as file:
            file.write_mesh(data.mesh)
            for tags in (data.facet_tags, data.cell_tags):
                file.write_meshtags(tags, data.mesh.geometry)
    assert_is_device(bf.read_mesh_data(shared_path / "mesh.xdmf"))


@pytest.mark.parametrize("name", ["mesh.xdmf", "mesh.vtu", "mesh.meshb"])
def test_files_that_meshio_writes(name, shared_path):
    if WORLD.rank == 0:
        meshio.medit.read(DATA / "device" / "linear.mesh").write(shared_path / name)
    assert_is_device(bf.read_mesh_data(shared_path / name))


@pytest.mark.parametrize("version", ["2.2", "4.1"])
def test_an_entity_in_two_groups_gets_the_smaller(version):
    with pytest.warns(RuntimeWarning, match='"(teflon|port)" and not "(all|walls)"') as caught:
        data = bf.read_mesh_data(DATA / f"overlap-{version}.msh")
    assert len(caught) == 2
    assert_is_device(data)
    walls = ufl.ds(2, domain=data.mesh, subdomain_data=data.facet_tags)
    assert bf.integrate(1 * walls) == pytest.approx(5)
    assert bf.integrate(1 * ufl.dx(bf.read_mesh(DATA / f"overlap-{version}.msh"))) == pytest.approx(
        1
    )


def test_a_file_without_groups_and_a_mesh_without_ghosts():
    data = bf.read_mesh_data(DATA / "disc.msh", ghost_mode=GhostMode.none)
    assert data[1:] == (None, None, None, None, {})
    assert data.mesh.topology.index_map(2).num_ghosts == 0
    with pytest.raises(TypeError, match="GhostMode"):
        bf.read_mesh(DATA / "disc.msh", ghost_mode="none")


def test_a_tagged_edge_that_is_on_no_cell_is_reported(shared_path):
    cells = [("triangle", [[0, 1, 2], [1, 2, 3]]), ("line", [[0, 1], [0, 3], [3, 4]])]
    points = [[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [2, 2, 0]]
    if WORLD.rank == 0:
        meshio.Mesh(points, cells, cell_data={"id": [[0, 0], [4, 4, 4]]}).write(
            shared_path / "a.vtu"
        )
    with pytest.warns(RuntimeWarning, match="2 edges of its groups are on no cell"):
        data = bf.read_mesh_data(shared_path / "a.vtu")
    assert bf.integrate(
        1 * ufl.ds(4, domain=data.mesh, subdomain_data=data.facet_tags)
    ) == pytest.approx(1)
