"""Fields for the writers, and checkpoints."""

import json
import subprocess
import sys

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
import ufl
from dolfinx import fem, io, plot

import bernstein_forms as bf
from cases import CASES, PERMUTING
from meshes import WORLD, largest, polynomial, random_function, shuffled, surface, values

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("family", "n", "degree"), [*CASES, *PERMUTING, ("DG", 2, 0)])
def test_to_lagrange_loses_nothing_and_the_writers_take_it(family, n, degree, shared_path):
    u = random_function(bf.functionspace(shuffled(n, idle_rank=n == 2), (family, degree)))
    field = bf.to_lagrange(u)
    assert largest(values(field) - values(u)) < 1e-11
    assert field.ufl_element().discontinuous == (family != "P")
    with io.VTKFile(WORLD, shared_path / "u.pvd", "w") as file:
        file.write_function(field)
    with io.VTXWriter(WORLD, shared_path / "u.bp", [field]) as file:
        file.write(0.0)
    assert (
        len(plot.vtk_mesh(field.function_space)[2]) * field.function_space.dofmap.bs
        == field.x.array.size
    )


def test_parts_tensors_and_surfaces():
    mesh = shuffled(2)
    parts = [("P", 3, (2,)), ("RT", 2, None), ("P", 3, (2, 2))]
    elements = [bf.element(f, "triangle", r, shape=s, symmetry=s == (2, 2)) for f, r, s in parts]
    w = random_function(bf.functionspace(mesh, basix.ufl.mixed_element(elements)))
    for i, part in enumerate(ufl.split(w)):
        assert bf.error_norm(bf.to_lagrange(w.sub(i)) - part) < 1e-12
    with pytest.raises(ValueError, match="sub"):
        bf.to_lagrange(w)
    for family in ["P", "N1curl", "RT"]:
        u = random_function(bf.functionspace(surface(), (family, 2)))
        assert bf.error_norm(bf.to_lagrange(u) - u) < 1e-12


@pytest.mark.complex
def test_expressions():
    mesh = shuffled(3, idle_rank=True)
    E, x = random_function(bf.functionspace(mesh, ("N1curl", 3))), ufl.SpatialCoordinate(mesh)
    for field in [ufl.curl(E), ufl.inner(E, E), ufl.grad(E), x[0] ** 4 * E[1]]:
        nodal = bf.to_lagrange(field)
        assert bf.error_norm(nodal - field) < 1e-12 * bf.error_norm(field)
    E.x.array[:] *= 2
    assert bf.error_norm(bf.to_lagrange(field, out=nodal) - field) < 1e-12 * bf.error_norm(field)
    for bad, error, words in [
        (ufl.as_vector([1, 2]), ValueError, "one mesh"),
        (ufl.dot(E, ufl.FacetNormal(mesh)), ValueError, "FacetNormal"),
        (E.x.array, TypeError, "UFL expression"),
    ]:
        with pytest.raises(error, match=words):
            bf.to_lagrange(bad)


@pytest.mark.parametrize("shape", [None, (2,)])
def test_dg0_is_written_and_tabulated_as_the_built_in_one(shape, shared_path):
    mesh, found = shuffled(2), []
    for library in (bf, fem):
        u = fem.Function(V := library.functionspace(mesh, ("DG", 0, shape)))
        u.interpolate(lambda x: polynomial(x, V.value_shape, 2))
        path = shared_path / library.__name__
        with io.XDMFFile(WORLD, f"{path}.xdmf", "w") as file:
            file.write_mesh(mesh)
            file.write_function(u)
        with io.VTKFile(WORLD, f"{path}.pvd", "w") as file:
            file.write_function(u)
        with io.VTXWriter(WORLD, f"{path}.bp", [u]) as file:
            file.write(0.0)
        with h5py.File(f"{path}.h5") as file:
            stored = file["Function/f/0"][()]
        left = fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.5)
        found.append([stored, V.tabulate_dof_coordinates(), left])
    for ours, theirs in zip(*found, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-14)


READ_BACK = """
import json, sys, adios2
with adios2.Stream(sys.argv[1], "r") as file:
    print(json.dumps([file.read("u", block_id=0).max() for _ in file.steps()]))
"""


def test_a_writer_in_a_time_loop_stores_each_step(shared_path):
    u = fem.Function(bf.functionspace(shuffled(2), ("N1curl", 2)), name="u")
    field = bf.to_lagrange(u)
    with io.VTXWriter(WORLD, shared_path / "u.bp", [field]) as file:
        for step in range(3):
            bf.interpolate(u, (step, 0))
            assert bf.to_lagrange(u, out=field) is field
            file.write(step)
    WORLD.barrier()
    # Python's ADIOS2 and DOLFINx's cannot share a process.
    output = subprocess.check_output([sys.executable, "-c", READ_BACK, shared_path / "u.bp"])
    assert json.loads(output) == pytest.approx([0, 1, 2])


@pytest.mark.parametrize("element", [("DG", 0), ("DG", 3), ("P", 1), ("P", 3)])
def test_out_is_any_lagrange_function(element):
    mesh = shuffled(2)
    u = fem.Function(bf.functionspace(mesh, ("BDM", 2)))
    out, expected = (fem.Function(fem.functionspace(mesh, (*element, (2,)))) for _ in range(2))
    for field in (u, expected):
        field.interpolate(lambda x: polynomial(x, (2,), 2))
    assert largest(bf.to_lagrange(u, out=out).x.array - expected.x.array) < 1e-12
    for bad, words in [
        (u, "own Lagrange"),
        (fem.Function(fem.functionspace(mesh, element)), "shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            bf.to_lagrange(u, out=bad)


def test_recipe_for_xdmf(shared_path):
    mesh = shuffled(2)
    u = fem.Function(bf.functionspace(mesh, ("N1curl", 2)))
    u.interpolate(lambda x: polynomial(x, (2,), 1))
    nodal = fem.Function(fem.functionspace(mesh, ("P", mesh.geometry.cmaps[0].degree, u.ufl_shape)))
    bf.to_lagrange(u, out=nodal)
    with io.XDMFFile(WORLD, shared_path / "u.xdmf", "w") as file:
        file.write_mesh(mesh)
        file.write_function(nodal)
    assert largest(values(nodal) - values(u)) < 1e-12


@pytest.mark.parametrize("element", [("P", 5), ("N1curl", 3), ("N2curl", 1), ("BDM", 2), ("DG", 2)])
@pytest.mark.parametrize(("writers", "readers"), [(WORLD, MPI.COMM_SELF), (MPI.COMM_SELF, WORLD)])
def test_checkpoints_load_on_another_rank_count(element, writers, readers, shared_path):
    import io4dolfinx

    def field(mesh):
        u = fem.Function(bf.functionspace(mesh, element), name="u")
        u.interpolate(lambda x: polynomial(x, u.ufl_shape, element[1] + 2))
        return u

    path, options = shared_path / "u.h5", {"backend": "h5py-serial"}
    if writers is WORLD or WORLD.rank == 0:
        u = field(shuffled(3, comm=writers))
        io4dolfinx.write_mesh(path, u.function_space.mesh, **options)
        io4dolfinx.write_function(path, u, **options)
    WORLD.barrier()
    expected = field(io4dolfinx.read_mesh(path, readers, **options))
    loaded = fem.Function(expected.function_space, name="u")
    io4dolfinx.read_function(path, loaded, **options)
    assert largest(loaded.x.array - expected.x.array) < 1e-10 * np.abs(expected.x.array).max()
