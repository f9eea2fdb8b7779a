"""Modes with losses, against formulas and against LAPACK on DOLFINx's own matrices."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import DiagonalType, create_unit_square
from ufl import curl, ds, dx, grad, inner

import bernstein_forms as bf
from cells import lattice_conditions, skew_cell
from meshes import boundary, shuffled
from problems import IS_COMPLEX, arguments, by_cell, constant, held

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")


def values(*problem, **options):
    found = [value for value, _ in bf.eigenmodes(*problem, **options)]
    assert all(type(value) is complex for value in found)
    assert np.all(np.diff(np.real(found)) >= 0)
    return np.array(found)


def dense_values(a, m, bcs, damping, count, target=0):
    """The wanted ones, from all eigenvalues of the companion matrix, on one rank."""
    free = np.ones(a.arguments()[0].ufl_function_space().dofmap.index_map.size_local, bool)
    for bc in bcs:
        free[bc.dof_indices()[0]] = False
    A, M, C = (
        fem.assemble_matrix(fem.form(f)).to_dense()[free][:, free] if f else 0
        for f in (a, m, damping)
    )
    lower = np.linalg.solve(M, np.hstack([A, 1j * C + 0 * A]))
    omega = np.linalg.eigvals(np.vstack([np.eye(len(A), 2 * len(A), len(A)), lower]))
    found = omega[omega.real > 1e-4] ** 2
    found = found[np.abs(found.imag) < 10 * found.real]
    return np.sort(found[np.argsort(np.abs(found - target))[:count]])


def test_convection_and_diffusion():
    """A factor exp(b·x / 2) takes the wind b out, and adds |b|² / 4 to each value."""
    V, u, v = arguments(mesh := shuffled(2), "P", 8)
    a = (inner(grad(u), grad(v)) + inner(3 * u.dx(0) + 4 * u.dx(1), v)) * dx
    found = values(a, inner(u, v) * dx, [bf.dirichletbc(V, 0, boundary(mesh))], count=4)
    assert found == pytest.approx(np.pi**2 * np.array([2, 5, 5, 8]) + 25 / 4, rel=1e-6)


@pytest.mark.parametrize("size", [3, 12])
def test_real_forms_with_complex_modes(size):
    """On a ring, exp(i k x) has the value k² + i k b."""
    mesh, periods = skew_cell(1, size)
    V, u, v = arguments(mesh, "P", 9)
    a = (inner(grad(u), grad(v)) + inner(3 * u.dx(0), v)) * dx
    modes = bf.eigenmodes(a, inner(u, v) * dx, lattice_conditions(V, periods, [1]), count=4)
    k = 2 * np.pi * np.array([-2, -1, 1, 2])
    assert sorted((value for value, _ in modes), key=np.imag) == pytest.approx(
        k**2 + 3j * k, rel=1e-6
    )
    for _, mode in modes:
        x = np.concatenate(mesh.comm.allgather(mode.x.array[V.dofmap.list[:, :2]].ravel()))
        assert np.abs(x) == pytest.approx(1, rel=1e-4)


@needs_complex
@pytest.mark.parametrize("options", [{}, {"ksp_type": "gmres"}])
@pytest.mark.parametrize(("tangent", "sigma"), [(1e-3, None), (0, 1e-8), (0.05, 0.7)])
def test_all_copies_in_a_lossy_cube(tangent, sigma, options):
    V, u, v = arguments(mesh := shuffled(3, 1), "N1curl", 7)
    epsilon, mass = constant(mesh, 2 - 2j * tangent), inner(u, v) * dx
    problem = inner(curl(u), curl(v)) * dx, epsilon * mass, [bf.dirichletbc(V, 0, boundary(mesh))]
    damping = sigma and constant(mesh, sigma) * mass
    modes = bf.eigenmodes(*problem, count=5, damping=damping, petsc_options=options)
    omega = np.sqrt([value for value, _ in modes])
    exact = [
        max(np.roots([-epsilon.value, 1j * (sigma or 0), n * np.pi**2]), key=np.real)
        for n in [2, 2, 2, 3, 3]
    ]
    assert omega.real == pytest.approx(np.real(exact), rel=1e-5)
    assert omega.imag == pytest.approx(np.imag(exact), rel=1e-5, abs=0)
    M, vectors = bf.assemble_matrix(problem[1]), [mode.x.petsc_vec for _, mode in modes]
    gram = np.array([[(M @ x).dot(y) for x in vectors] for y in vectors])
    assert np.abs(gram.diagonal()) == pytest.approx(1)
    assert np.linalg.cond(gram) < 1.01


@needs_complex
@pytest.mark.parametrize(
    "kind", ["conductor", "copper", "wall", "port", "dielectric", "metal", "sheet"]
)
def test_parts_with_losses(kind):
    def make(comm):
        V, u, v = arguments(mesh := shuffled(2, jitter=0, comm=comm, ghosts=True), "N1curl", 3)
        part = by_cell(mesh, lambda x: (abs(x[:2] - 0.5) < 1 / 6).all(axis=0))
        n = ufl.FacetNormal(mesh)
        tangential = inner(ufl.dot(u, ufl.perp(n)), ufl.dot(v, ufl.perp(n)))
        x = ufl.SpatialCoordinate(mesh)
        strength = constant(
            mesh, {"conductor": 30, "copper": 1e7, "wall": 1e3, "port": 0.8}.get(kind, 1)
        )
        damping = {
            "conductor": strength * part * inner(u, v) * dx,
            "copper": strength * part * inner(u, v) * dx,
            "wall": strength * tangential * ds,
            "port": strength * tangential * ds,
            "sheet": (x[0] * tangential)("+") * ufl.dS,
        }.get(kind)
        epsilon = (
            1 + constant(mesh, {"dielectric": 8 - 3j, "metal": -9 - 1j}.get(kind, -0.01j)) * part
        )
        bcs = {"wall": [], "port": held(V)}.get(kind, [bf.dirichletbc(V, 0, boundary(mesh))])
        return inner(curl(u), curl(v)) * dx, epsilon * inner(u, v) * dx, bcs, damping

    *problem, damping = make(MPI.COMM_WORLD)
    for target in (None, 60 + 5j):
        expected = dense_values(*make(MPI.COMM_SELF), 4, target or 0)
        assert values(*problem, damping=damping, count=4, target=target) == pytest.approx(
            expected, rel=1e-7
        )


@needs_complex
@pytest.mark.parametrize(("length", "speed"), [(1, 1), (1e-6, 3e8)])
def test_a_string_with_a_damper_in_any_units(length, speed):
    """Its modes have tanh(i ω L / c) = -1 / γ. The damper alone has one that only decays."""
    mesh = shuffled(1, ghosts=True)
    mesh.geometry.x[:] *= length
    (V, u, v), gamma = arguments(mesh, "P", 8), 3
    a, m = constant(mesh, speed**2) * inner(grad(u), grad(v)) * dx, inner(u, v) * dx
    found = values(a, m, held(V), count=3, damping=constant(mesh, gamma * speed) * inner(u, v) * ds)
    expected = np.pi * np.arange(1, 4) + 1j * np.arctanh(1 / gamma)
    assert np.sqrt(found) * length / speed == pytest.approx(expected, rel=1e-9)


@needs_complex
def test_a_resonance_far_below_the_others_is_found():
    """A soft spring holds a free string."""
    (_, u, v), spring, friction = arguments(shuffled(1), "P", 8), 1e-4, 1e-3
    mass = inner(u, v) * dx
    found = values(
        inner(grad(u), grad(v)) * dx + spring * mass, mass, count=2, damping=friction * mass
    )
    omega = 0.5j * friction + np.sqrt(spring + np.array([0, np.pi**2]) - friction**2 / 4)
    assert found == pytest.approx(omega**2, rel=1e-8)


@needs_complex
@pytest.mark.parametrize("is_damped", [False, True])
def test_a_small_space_gives_what_it_has(is_damped):
    def make(comm):
        V, u, v = arguments(mesh := shuffled(2, 2, comm=comm), "N1curl", 1)
        mass, wall = inner(u, v) * dx, bf.dirichletbc(V, 0, boundary(mesh))
        return inner(curl(u), curl(v)) * dx, (1 - 0.1j) * mass, [wall], mass if is_damped else None

    *problem, damping = make(MPI.COMM_WORLD)
    with pytest.warns(RuntimeWarning, match="only 7 modes that oscillate"):
        found = values(*problem, damping=damping, count=20)
    assert found == pytest.approx(dense_values(*make(MPI.COMM_SELF), 20))


@needs_complex
@pytest.mark.parametrize("loss", [1e-3, 1e-9, 1e-13])
def test_a_tiny_loss_sets_copies_apart(loss):
    """E is (sin πy, 0) or (0, sin πx), and Im λ is λ times the share of it in the lossy strip."""
    mesh = create_unit_square(MPI.COMM_WORLD, 4, 4, diagonal=DiagonalType.crossed)
    V, u, v = arguments(mesh, "N1curl", 4)
    m = by_cell(mesh, lambda x: 1 - 1j * loss * (abs(x[0] - 0.5) < 0.25)) * inner(u, v) * dx
    found = values(inner(curl(u), curl(v)) * dx, m, [bf.dirichletbc(V, 0, boundary(mesh))], count=2)
    assert np.sort(found.imag) / (loss * np.pi**2) == pytest.approx(
        [0.5, 0.5 + 1 / np.pi], rel=1e-4
    )


@needs_complex
def test_round_off_in_a_coefficient_is_no_loss():
    (V, u, v), c = (
        arguments(mesh := shuffled(2), "P", 5),
        by_cell(mesh, lambda x: np.exp(3j * x[0])),
    )
    a, m = inner(c * grad(u), c * grad(v)) * dx, inner(c * u, c * v) * dx
    ((value, _),) = bf.eigenmodes(a, m, [bf.dirichletbc(V, 0, boundary(mesh))], count=1)
    assert type(value) is float and value == pytest.approx(2 * np.pi**2)


@needs_complex
@pytest.mark.parametrize("measure", [dx, ds])
def test_bound_states_stay_as_the_loss_vanishes(measure):
    _, u, v = arguments(mesh := shuffled(2), "P", 4)
    a, m = (
        inner(grad(u), grad(v)) * dx - (depth := constant(mesh, 0)) * inner(u, v) * measure,
        inner(u, v) * dx,
    )
    for target in (None, -30, 0, 3):
        depth.value = 30 if measure is dx else 5
        expected = [value for value, _ in bf.eigenmodes(a, m, count=3, target=target)]
        depth.value -= 1e-8j
        assert values(a, m, count=3, target=target) == pytest.approx(expected, abs=1e-6)
    if measure is dx:
        with pytest.raises(ValueError, match="target must be positive"):
            bf.eigenmodes(a, m, target=-30, damping=m)


@needs_complex
@pytest.mark.parametrize("angle", [1e-3, 1e-6])
@pytest.mark.parametrize(("family", "d"), [("P", grad), ("N1curl", curl)])
def test_damping_with_a_phase_near_one(family, d, angle):
    (mesh, periods), sigma = skew_cell(2), angle / 10
    V, u, v = arguments(mesh, family, 3)
    m, bcs = inner(u, v) * dx, lattice_conditions(V, periods, [np.exp(1j * angle), 1])
    found = values(inner(d(u), d(v)) * dx, m, bcs, count=1, damping=constant(mesh, sigma) * m)
    k = np.linalg.solve(periods, [angle, 0])
    assert found == pytest.approx(
        (0.5j * sigma + (k @ k - sigma**2 / 4) ** 0.5) ** 2, rel=1e-7, abs=0
    )
