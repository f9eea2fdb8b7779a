"""Refinement keeps the geometry, the tags, the ghost cells and the balance."""

from pathlib import Path

from mpi4py import MPI

import basix
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.io.gmsh import MeshData
from dolfinx.mesh import CellType, GhostMode

import bernstein_forms as bf
from cells import lattice_conditions, skew_cell
from meshes import WORLD, boundary, curved, from_arrays, integral, shuffled, surface

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]

DATA = Path(__file__).parents[1] / "data"


def count(mesh, dim=None):
    dim = mesh.topology.dim if dim is None else dim
    mesh.topology.create_entities(dim)
    return mesh.topology.index_map(dim).size_global


def some_cells(mesh, step=4):
    return np.arange(0, mesh.topology.index_map(mesh.topology.dim).size_local, step)


def moments(mesh):
    """Integrals over the cells and the boundary that the rule gets exactly, if J is polynomial."""
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    f = 1 + x[0] * x[mesh.geometry.dim - 1]
    return [bf.integrate(f * ufl.dx(degree=14)), bf.integrate(f * n[0] * ufl.ds(degree=14))]


@pytest.mark.parametrize("n", [1, 2, 3])
def test_by_default_all_cells_are_split(n):
    mesh = shuffled(n)
    mesh.name = "box"
    fine = bf.refine(mesh)
    assert isinstance(fine, dolfinx.mesh.Mesh) and fine.name == "box"
    assert count(fine) == 2**n * count(mesh)
    assert count(bf.refine(mesh, [])) == count(mesh)


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("n", [2, 3])
def test_curved_cells_keep_their_shape(n, degree):
    mesh = shuffled(n, degree=degree, warp=lambda x: x + 0.1 * np.sin(3 * np.roll(x, 1, axis=1)))
    expected = moments(mesh)
    for _ in range(2):
        before, mesh = count(mesh), bf.refine(mesh, some_cells(mesh, 7))
        assert mesh.geometry.cmaps[0].degree == degree and count(mesh) > before
        assert moments(mesh) == pytest.approx(expected, rel=1e-13)


def test_nodes_stay_on_a_curved_surface():
    def lifted(x):
        return np.column_stack([x, x[:, 0] ** 2 * x[:, 1]])

    mesh = shuffled(2, degree=3, warp=lifted)
    x = bf.refine(bf.refine(mesh, some_cells(mesh))).geometry.x
    assert x == pytest.approx(lifted(x[:, :2]), abs=1e-14)


def test_spaces_conform_on_a_refined_curved_mesh():
    mesh = curved(3, ghosts=True)
    mesh = bf.refine(mesh, some_cells(mesh))
    u = fem.Function(bf.functionspace(mesh, ("N1curl", 3)))
    u.x.array[:] = np.sin(np.arange(len(u.x.array)))
    u.x.scatter_forward()
    jump = ufl.cross(ufl.FacetNormal(mesh)("+"), ufl.jump(u))
    assert abs(integral(ufl.inner(jump, jump) * ufl.dS(degree=2))) < 1e-20


def tag_sizes(data):
    """For each dimension and tag, the measure and the first moment of its straight entities."""
    mesh, found = data.mesh, {}
    for tags in filter(None, data[1:5]):
        mesh.topology.create_connectivity(tags.dim, mesh.topology.dim)
        mesh.topology.create_entity_permutations()
        is_own = tags.indices < mesh.topology.index_map(tags.dim).size_local
        x = mesh.geometry.x[dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices[is_own])]
        sides = x[:, 1 : tags.dim + 1] - x[:, :1]
        sizes = np.sqrt(np.linalg.det(sides @ sides.mT))
        weighted = sizes * (1 + x[:, : tags.dim + 1].mean(axis=1) @ [1, 2, 4])
        found[tags.dim] = WORLD.allreduce(np.bincount(tags.values[is_own].astype(int), weighted, 9))
    return found


@pytest.mark.parametrize("options", [{}, {"ghosts": True}, {"idle_rank": True}])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_tags_of_each_dimension(n, options):
    """Only owners know the first tags. Afterwards, each rank has those of its ghosts too."""
    mesh, tags = shuffled(n, **options), [None] * 4
    for dim, dtype in zip(range(n + 1), [np.int8, np.float64, np.int64, np.int32], strict=False):
        mesh.topology.create_entities(dim)
        chosen = np.arange(0, mesh.topology.index_map(dim).size_local, 2, np.int32)
        tags[n - dim] = dolfinx.mesh.meshtags(mesh, dim, chosen, (chosen % 7).astype(dtype))
    data = MeshData(mesh, *tags, {})
    expected = tag_sizes(data)
    for cells in (some_cells, lambda _: None):
        data = bf.refine(data, cells(data.mesh))
        for dim, sizes in tag_sizes(data).items():
            assert sizes == pytest.approx(expected[dim], rel=1e-12)
    for old, new in zip(tags[: n + 1], data[1:], strict=False):
        assert new.values.dtype == old.values.dtype
        shared = dolfinx.la.vector(data.mesh.topology.index_map(new.dim))
        shared.array[new.indices] = 1 + new.values
        own = shared.array.copy()
        shared.scatter_forward()
        assert np.array_equal(own, shared.array)


@pytest.mark.parametrize("name", ["4.1-binary.msh", "2.2-text.msh"])
def test_a_device_keeps_its_groups(name, shared_path):
    def sizes(data):
        f, groups = 1 + ufl.SpatialCoordinate(data.mesh)[0], data.physical_groups
        dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
        ds, dS = (ufl.Measure(k, data.mesh, subdomain_data=data.facet_tags) for k in ("ds", "dS"))
        teflon, port, septum = (groups[name].tag for name in ("teflon", "port", "septum"))
        return [bf.integrate(form) for form in (f * dx(teflon), f * ds(port), f("+") * dS(septum))]

    coarse = bf.read_mesh_data(DATA / "device" / name)
    fine = bf.refine(coarse, some_cells(coarse.mesh))
    assert fine.physical_groups == coarse.physical_groups
    assert fine.facet_tags.name == coarse.facet_tags.name
    assert sizes(fine) == pytest.approx([9 / 32, 1, 1.25], rel=1e-13)
    with XDMFFile(WORLD, shared_path / "fine.xdmf", "w") as file:
        file.write_mesh(fine.mesh)
        for tags in (fine.cell_tags, fine.facet_tags):
            file.write_meshtags(tags, fine.mesh.geometry)
    again = bf.read_mesh_data(shared_path / "fine.xdmf")
    again = again._replace(physical_groups=fine.physical_groups)
    assert sizes(again) == pytest.approx([9 / 32, 1, 1.25], rel=1e-13)


@pytest.mark.parametrize("ghosts", [False, True])
def test_the_ghost_mode_and_the_balance(ghosts):
    mesh = shuffled(2, 6, ghosts=ghosts)
    for level in range(1, 7):
        near = dolfinx.mesh.locate_entities(mesh, 2, lambda x, r=0.7**level: x.max(axis=0) < r)
        mesh = bf.refine(mesh, near)
    cells = mesh.topology.index_map(2)
    assert (cells.num_ghosts > 0) == (ghosts and WORLD.size > 1)
    assert cells.size_local == pytest.approx(cells.size_global / WORLD.size, rel=0.15)
    assert bf.integrate(1 * ufl.ds(mesh)) == pytest.approx(4)


def test_one_cell_on_several_ranks():
    mesh = from_arrays(np.array([[0, 1, 2]]), np.eye(3)[:, 1:], idle_rank=True)
    for expected in (4, 16, 64):
        mesh = bf.refine(mesh)
        assert count(mesh) == expected


def test_other_kinds_of_mesh():
    single = bf.refine(curved(2, dtype=np.float32))
    assert single.geometry.x.dtype == np.float32 and count(single) == 72
    assert bf.refine(surface()).geometry.dim == 3
    assert count(bf.refine(shuffled(2, comm=MPI.COMM_SELF))) == 72
    element = basix.ufl.element("P", "triangle", 3, basix.LagrangeVariant.gll_warped).basix_element
    cmap = fem.coordinate_element(element)
    warped = fem.interpolate_geometry(curved(2), cmap)
    assert moments(bf.refine(warped)) == pytest.approx(moments(warped), rel=1e-13)


def test_a_branching_surface():
    points = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, -1, 0], [0, 0, 1.0]])
    cells = np.array([[0, 1, 2], [0, 1, 3], [0, 1, 4]])
    element = basix.ufl.element("P", "triangle", 1, shape=(3,))
    own = slice(None if WORLD.rank == 0 else 0)
    partitioner = dolfinx.mesh.create_cell_partitioner(GhostMode.none, None)
    mesh = dolfinx.mesh.create_mesh(WORLD, cells[own], element, points[own], partitioner, None)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match="More than two cells"):
            bf.refine(mesh)
    else:
        fine = bf.refine(bf.refine(mesh))
        assert (count(fine), count(fine, 0), len(boundary(fine))) == (48, 35, 24)


def test_refinement_stops_at_round_off():
    mesh = shuffled(1, warp=lambda x: x + 1e3)
    with pytest.raises(ValueError, match="round-off"):
        for _ in range(60):
            vertex = dolfinx.mesh.locate_entities(mesh, 0, lambda x: x[0] == 1e3)
            mesh.topology.create_connectivity(0, 1)
            mesh = bf.refine(
                mesh, dolfinx.mesh.compute_incident_entities(mesh.topology, vertex, 0, 1)
            )
    assert count(mesh) > 30


def test_bad_input():
    mesh = shuffled(2)
    with pytest.raises(TypeError, match="Mesh or a MeshData"):
        bf.refine("mesh.msh")
    with pytest.raises(ValueError, match="simplices"):
        bf.refine(dolfinx.mesh.create_unit_square(WORLD, 3, 3, CellType.quadrilateral))
    with pytest.raises(ValueError, match="Cell indices"):
        bf.refine(mesh, [99] if WORLD.rank == 0 else [])
    with pytest.raises(TypeError, match="array of cell indices"):
        bf.refine(mesh, np.ones(18, bool))
    foreign = dolfinx.mesh.meshtags(shuffled(2), 2, np.zeros(0, np.int32), 1)
    with pytest.raises(ValueError, match="another mesh"):
        bf.refine(MeshData(mesh, foreign, None, None, None, {}))


def test_periodic_faces_match_or_are_refused():
    mesh, periods = skew_cell(2, 3, curved=True)
    V = bf.functionspace(bf.refine(mesh), ("P", 1))
    bcs = lattice_conditions(V, periods, [1, 1])
    assert bcs[0].basis(V, bcs).getDiagonal().sum() == pytest.approx(6 * 6)  # the free vertices
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    along_one_face = cells[dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 1] < 0.2]
    with pytest.raises(ValueError, match="do not match"):
        bf.periodicbc(bf.functionspace(bf.refine(mesh, along_one_face), ("P", 1)), periods[1])
