"""Periodic conditions together with the solvers' other means."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_box, locate_entities_boundary
from ufl import curl, div, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.fem.vectors import product
from bernstein_forms.preconditioning.inspection import materials
from bernstein_forms.preconditioning.stages import patches
from cells import at, lattice_conditions, phases, rotation, skew_cell, uneven_cube
from meshes import WORLD, from_arrays, largest, random_function, shuffled
from problems import DIRECT, IS_COMPLEX, arguments, by_cell, constant, held, relative_error

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parallel,
    pytest.mark.complex,
    pytest.mark.filterwarnings("error"),
]
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")


@needs_complex
@pytest.mark.parametrize("in_patches", [False, True])
def test_a_sweep_of_the_angle_at_which_a_wave_meets_a_matched_layer(in_patches, monkeypatch):
    """A sheet of current at z = 0 sends out a plane wave, which the layer from z = 1 absorbs."""
    if in_patches:
        monkeypatch.setattr(materials, "PATCHES", 0)
        monkeypatch.setattr(patches, "SIZE", 2000)
    mesh = create_box(WORLD, [np.zeros(3), np.array([0.5, 0.5, 2])], [2, 2, 8])
    (V, u, v), x = arguments(mesh, "N1curl", 4), ufl.SpatialCoordinate(mesh)
    k, kx, kz, phase = (constant(mesh, value) for value in (3, 0, 3, 1))
    s, is_air = 1 - 4j * by_cell(mesh, lambda x: x[2] > 1), by_cell(mesh, lambda x: x[2] < 1)
    stretch = ufl.diag(ufl.as_vector([s, s, 1 / s]))
    inverse = ufl.diag(ufl.as_vector([1 / s, 1 / s, s]))
    a = (inner(inverse * curl(u), curl(v)) - k**2 * inner(stretch * u, v)) * dx
    exact = ufl.exp(-1j * (kx * x[0] + kz * x[2])) * ufl.as_vector([0, 1, 0])
    is_sheet = ufl.conditional(ufl.real(ufl.FacetNormal(mesh)[2]) < -0.5, 1, 0)
    bcs = lattice_conditions(V, np.eye(3) / 2, [phase, 1])
    problem = bf.LinearProblem(a, is_sheet * 1j * kz * inner(exact, v) * ufl.ds(degree=10), bcs)
    for angle in (0, 0.3, 0.31):
        kx.value, kz.value = 3 * np.sin(angle), 3 * np.cos(angle)
        phase.value = np.exp(-0.5j * kx.value)
        assert relative_error(is_air * problem.solve(), is_air * exact) < 2e-3
        assert problem.method == "iterative" and problem.solver.its < 80
    assert ("in patches" in problem.reason) == in_patches


@pytest.mark.parametrize(("n", "angles"), [(2, (0, 0)), (3, (0, 0, 0)), (3, (2.5, 0, 0))])
def test_gausss_law_in_h_div(n, angles):
    (mesh, periods), factors = skew_cell(n), phases(*angles)
    V, u, v = arguments(mesh, "RT", 2)
    Q = bf.functionspace(mesh, ("P" if n == 2 else "N1curl", 2))
    bcs, potential = lattice_conditions(Q, periods, factors), random_function(Q)
    size = (basis := bcs[0].basis(Q, bcs)).local_size[0]
    potential.x.array[:size] = product(basis, potential.x.array[:size])
    potential.x.scatter_forward()
    exact = curl(potential) + constant(mesh, np.arange(1, n + 1) * (not any(angles)))
    beta = by_cell(mesh, lambda x: np.where(x[1] < 0.5, 1e-14, 1e-16))
    a, L = (inner(div(u), div(v)) + beta * inner(u, v)) * dx, beta * inner(exact, v) * dx
    found = bf.LinearProblem(a, L, lattice_conditions(V, periods, factors)).solve()
    assert relative_error(found, exact) < 1e-6


@pytest.mark.parametrize("kind", [None, "nest"])
def test_stokes_flow_in_a_channel(kind):
    mesh = from_arrays(*uneven_cube(2, 3))
    (V, u, v), (Q, p, q) = arguments(mesh, "P", 2, (2,)), arguments(mesh, "P", 1)
    a = [[inner(grad(u), grad(v)) * dx, -inner(p, div(v)) * dx], [-inner(div(u), q) * dx, None]]
    L = [inner(constant(mesh, [2, 1]), v) * dx, inner(constant(mesh, 0), q) * dx]
    y = ufl.SpatialCoordinate(mesh)[1]
    bcs = [*held(V, 1), bf.periodicbc(V, [1, 0]), bf.periodicbc(Q, [1, 0])]
    velocity, pressure = bf.LinearProblem(a, L, bcs, kind=kind).solve()
    assert relative_error(velocity, ufl.as_vector([y * (2 - y), 0])) < 1e-10
    assert relative_error(pressure, y - 1) < 1e-10


@pytest.mark.parametrize("options", [{}, DIRECT, {"pc_type": "gamg", "ksp_type": "cg"}])
def test_a_null_space_or_a_pinned_corner_fixes_the_constant(options):
    mesh = from_arrays(*uneven_cube(2, 4))
    (V, u, v), (x, y) = arguments(mesh, "P", 4), ufl.SpatialCoordinate(mesh)
    exact, bcs = ufl.sin(2 * np.pi * (x + y)), lattice_conditions(V, np.eye(2), [1, 1])
    a, L = inner(grad(u), grad(v)) * dx, inner(grad(exact), grad(v)) * dx(degree=12)
    problem = bf.LinearProblem(a, L, bcs, petsc_options=options)
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
    assert relative_error(grad(problem.solve()), grad(exact)) < 0.03
    assert problem.A.getNullSpace()
    corner = locate_entities_boundary(mesh, 0, lambda x: (x[:2] == [[1], [0]]).all(axis=0))
    mesh.topology.create_connectivity(0, 2)
    bcs.append(bf.dirichletbc(5, fem.locate_dofs_topological(V, 0, corner), V))
    found = bf.LinearProblem(a, L, bcs, petsc_options=options).solve()
    assert at(found, np.array([[0.0, 0], [0, 1], [1, 1]])) == pytest.approx(5)
    assert relative_error(grad(found), grad(problem.u)) < 1e-7


def test_the_users_cholesky_is_right_or_says_so():
    mesh, periods = skew_cell(2)
    V, u, v = arguments(mesh, "P", 3)
    problem = (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(constant(mesh, 1), v) * dx
    bcs = lattice_conditions(V, periods, phases(2.5, 0.7))
    found, wanted = (
        bf.LinearProblem(*problem, bcs, petsc_options={"pc_type": t}).solve().x.array
        for t in ("cholesky", "lu")
    )
    assert largest(found - wanted) < 1e-9 * largest(wanted)


def test_a_sector_of_a_tube():
    """The mesh is a curved surface. The modes of the whole tube are exp(i n θ) cos(π j z)."""
    angle = 2 * np.pi / 5

    def bend(x):
        return np.column_stack([np.cos(angle * x[:, 0]), np.sin(angle * x[:, 0]), x[:, 1]])

    V, u, v = arguments(from_arrays(*uneven_cube(2, 3), degree=3, warp=bend), "P", 4)
    bc = bf.periodicbc(V, lambda x: rotation(3, angle) @ x, -1)
    modes = bf.eigenmodes(
        inner(grad(u), grad(v)) * dx(degree=10), inner(u, v) * dx(degree=10), [bc], count=3
    )
    assert [value for value, _ in modes] == pytest.approx(
        2.5**2 + np.array([0, 0, np.pi**2]), rel=2e-4
    )


@pytest.mark.parametrize("size", [2, 3])
def test_half_a_turn_takes_a_face_to_itself(size):
    """With three cells a side, so does an edge. The whole is 1 by 2, and has i² + j² / 4."""
    V, u, v = arguments(shuffled(2, size, jitter=0), "N1curl", 6)
    problem = inner(curl(u), curl(v)) * dx, inner(u, v) * dx

    def turn(x):
        return [1 - x[0], -x[1], x[2]]

    for phase, expected in [(1, [1 + 1 / 4, 1 + 9 / 4]), (-1, [1 + 1, 4 + 1 / 4])]:
        modes = bf.eigenmodes(*problem, [bf.periodicbc(V, turn, phase)], count=2)
        assert [value / np.pi**2 for value, _ in modes] == pytest.approx(expected, rel=1e-6)
    if IS_COMPLEX:
        with pytest.raises(ValueError, match="half turns"):
            bf.eigenmodes(*problem, [bf.periodicbc(V, turn, 1j)])


@pytest.mark.skipif(IS_COMPLEX, reason="bounds need real scalars")
def test_bounds():
    mesh, periods = skew_cell(1, 16)
    (V, _, v), (x,) = arguments(mesh, "P", 2), ufl.SpatialCoordinate(mesh)
    u, options = fem.Function(V), {"snes_type": "vinewtonrsls"}
    F = (inner(grad(u), grad(v)) / 50 + inner(u - 2 - 3 * ufl.sin(2 * np.pi * x), v)) * dx
    problem = bf.NonlinearProblem(
        F, u, bcs=lattice_conditions(V, periods, [1]), petsc_options=options
    )
    lower, upper = problem.x.duplicate(), problem.x.duplicate()
    lower.set(1)
    upper.set(9)
    problem.solver.setVariableBounds(lower, upper)
    values = at(problem.solve(), np.array([[0.0], [1], [0.75], [0.25]]))[:, 0]
    assert values[0] == pytest.approx(values[1]) and values[2] == pytest.approx(1)
    assert 1.5 < values[0] < values[3] < 5
