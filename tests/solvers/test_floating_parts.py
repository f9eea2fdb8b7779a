"""Conductors that touch no wall, and holes: each has a closed field that no potential gives."""

from mpi4py import MPI

import numpy as np
import pytest
from ufl import dx, inner

import bernstein_forms as bf
from bernstein_forms.kernels.masses import ClosedMass
from bernstein_forms.preconditioning.stages.floating import FEW
from meshes import boundary, cube_arrays, from_arrays, random_function
from problems import DERIVATIVES, IS_COMPLEX, arguments, by_cell, relative_error

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]

BOTH = pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=["default", "lu"])
LOSS = 1j if IS_COMPLEX else 1


def islands(x, size):
    """Number those cubes of a grid whose indices are all odd, from 1. The others have 0."""
    indices = (size * x).astype(int)
    numbers = np.ravel_multi_index(indices // 2, [size // 2] * len(x), mode="clip")
    return (1 + numbers) * (indices % 2).all(axis=0)


def error(mesh, family, degree, beta, options):
    """The worst of those in du, β u and u, for the load of a known field. β may be 0 in places."""
    (V, u, v), d = arguments(mesh, family, degree), DERIVATIVES[family]
    exact, has_kernel = random_function(V), mesh.comm.allreduce(not beta.x.array.all(), MPI.LOR)
    a, L = ((inner(d(w), d(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    bcs = [bf.dirichletbc(V, exact, boundary(mesh))] * (family != "RT")
    found = bf.LinearProblem(a, L, bcs, petsc_options=options).solve()
    views = [d, lambda w: beta * w, lambda w: w][: 3 - has_kernel]
    return max(relative_error(view(found), view(exact)) for view in views)


@BOTH
@pytest.mark.parametrize("count", [FEW, FEW + 1, 256])
def test_many_conductors_in_a_plane(count, options):
    mesh = from_arrays(*cube_arrays(2, 33, jitter=0))
    beta = by_cell(mesh, lambda x: np.where(np.isin(islands(x[:2], 33) - 1, range(count)), LOSS, 0))
    beta.x.array[:] += 1e-14
    assert error(mesh, "N1curl", 2, beta, options) < 1e-6


@BOTH
@pytest.mark.parametrize("air", [0, 7e-4])
def test_many_conductors_of_two_kinds(air, options):
    mesh, values = from_arrays(*cube_arrays(3, 7, jitter=0)), np.array([2, 7e9]) * LOSS
    beta = by_cell(mesh, lambda x: np.where(number := islands(x, 7), values[number % 2], air))
    assert error(mesh, "N1curl", 1, beta, options) < 1e-6


@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_144_holes_take_fewer_than_two_products_each(family, monkeypatch):
    products, product = [], ClosedMass.times
    monkeypatch.setattr(ClosedMass, "times", lambda *z: products.append(1) or product(*z))
    cells, points = cube_arrays(2, 25)
    mesh = from_arrays(cells[islands(points[cells].mean(axis=1).T, 25) == 0], points)
    assert error(mesh, family, 2, by_cell(mesh, lambda x: 1e-16 + 0 * x[0]), {}) < 1e-6
    assert 0 < len(products) < 2 * 144


@BOTH
@pytest.mark.parametrize(
    ("family", "air", "can", "core", "bound"),
    [("N1curl", 0, 7e6, 3e-12, 1e-8), ("RT", 4e-2, 1e12, 9e12, 1e-7)],
)
def test_a_core_in_a_can_with_thin_walls(family, air, can, core, bound, options):
    mesh, values = from_arrays(*cube_arrays(3, 7)), np.array([core, air, can, air])
    beta = by_cell(mesh, lambda x: values[abs((7 * x).astype(int) - 3).max(axis=0)])
    planes = [0, 0.2, 0.21, 0.4, 0.6, 0.79, 0.8, 1]
    mesh.geometry.x[:] = np.interp(7 * mesh.geometry.x, range(8), planes)
    assert error(mesh, family, 2, beta, options) < bound
