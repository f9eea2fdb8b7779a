"""Matrices, operators and solves under periodic conditions."""

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import curl, div, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.fem.matrices import as_aij
from bernstein_forms.fem.vectors import adjoint_product, product, read, write
from bernstein_forms.preconditioning.stages import coarse
from cases import CELLS
from cells import at, lattice_conditions, on_face, phases, quarter, skew_cell, uneven_cube
from meshes import WORLD, boundary, from_arrays, largest, random_function
from problems import (
    DERIVATIVES,
    DIRECT,
    IS_COMPLEX,
    arguments,
    by_cell,
    constant,
    held,
    hooke,
    iterations,
    relative_error,
)

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


def bloch_wave(mesh, periods, factors):
    """A smooth function with some phases, and the square of its wavenumber."""
    k = np.linalg.solve(periods, np.angle(factors))
    angle = ufl.dot(ufl.as_vector(k), ufl.SpatialCoordinate(mesh)) + 0.3
    return ufl.exp(1j * angle) if IS_COMPLEX else ufl.cos(angle), float(k @ k)


def riesz_forms(mesh, family, degree, beta=1):
    V, u, v = arguments(mesh, family, degree)
    d, f = DERIVATIVES[family], random_function(fem.functionspace(mesh, ("DG", 0, V.value_shape)))
    return V, (inner(d(u), d(v)) + constant(mesh, beta) * inner(u, v)) * dx, inner(f, v) * dx


def assert_is_direct_solution(a, L, bcs, most=60):
    problem = bf.LinearProblem(a, L, bcs)
    found, wanted = problem.solve(), bf.LinearProblem(a, L, bcs, petsc_options=DIRECT).solve()
    assert problem.method == "iterative" and problem.solver.its <= most
    assert largest(found.x.array - wanted.x.array) < 1e-7 * largest(wanted.x.array)


@pytest.mark.parametrize(
    ("family", "n", "size", "curved"),
    [
        ("P", 1, 1, False),
        ("P", 2, 6, True),
        ("N2curl", 2, 2, False),
        ("RT", 2, 3, False),
        ("N1curl", 3, 2, False),
    ],
)
def test_a_bloch_wave_is_found(family, n, size, curved):
    (mesh, periods), factors = skew_cell(n, size, curved), phases(2.5, 0.7, -0.9)[:n]
    V, u, v = arguments(mesh, family, 8 if n == 1 else 5)
    wave, k2 = bloch_wave(mesh, periods, factors)
    exact = wave if family == "P" else wave * ufl.as_vector([1, 2, -1][:n])
    # The source has no terms on the faces, so walls of any other kind would give another field.
    along = 0 if family == "P" else grad(div(exact))
    f = exact + (-along if family == "RT" else k2 * exact + along)
    a = (inner(DERIVATIVES[family](u), DERIVATIVES[family](v)) + inner(u, v)) * dx
    problem = bf.LinearProblem(
        a, inner(f, v) * dx(degree=12), lattice_conditions(V, periods, factors)
    )
    assert relative_error(problem.solve(), exact) < 2e-4
    assert problem.method == "iterative"
    assert np.array_equal(read(problem.x), problem.u.x.array[: problem.x.local_size])


@pytest.mark.parametrize("kind", ["single", None, "nest"])
def test_matrix_and_operator_are_dolfinxs_matrix_in_the_periodic_basis(kind):
    mesh, periods = skew_cell(2, 3, ghosts=True)
    (V, u, v), (Q, p, q) = arguments(mesh, "N1curl", 3), arguments(mesh, "P", 3)
    wind, moving = ufl.as_vector([1, 2]), constant(mesh, 1)
    a = (inner(curl(u), curl(v)) + inner(ufl.dot(u, wind), v[0])) * dx + inner(
        u("+"), v("-")
    ) * ufl.dS
    blocks = (
        [[a]] if kind == "single" else [[a, inner(grad(p), v) * dx], [inner(u, grad(q)) * dx, None]]
    )
    factors, spaces = [moving, *phases(2.5)], [V, Q][: len(blocks)]
    bcs = [bc for W in (V, Q) for bc in lattice_conditions(W, periods, factors)]
    bcs.append(bf.dirichletbc(V, 0, boundary(mesh)[::4]))
    form = a if kind == "single" else blocks
    options = {"diag": 3, "kind": kind if kind == "nest" else None}
    A, free = bf.assemble_matrix(form, bcs, **options), bf.operator(form, bcs, **options)
    moving.value = phases(-2)[0]
    assert bf.assemble_matrix(form, bcs, out=A, diag=3) is A
    for part in (
        [free.getNestSubMatrix(i, j) for i, j in np.ndindex(2, 2)] if kind == "nest" else [free]
    ):
        part.assemble()
    bases = [[bcs[0].basis(W, bcs) if W is own else None for W in spaces] for own in spaces]
    C = as_aij(PETSc.Mat().createNest(bases, comm=WORLD))
    plain = dolfinx.fem.petsc.assemble_matrix(fem.form(blocks))
    plain.assemble()
    x = np.random.default_rng(WORLD.rank).normal(size=C.local_size[0]) * phases(1)[0]
    fixed = 3 * (C.getDiagonal().array == 0) * x
    wanted = adjoint_product(C, product(plain, product(C, x))) + fixed
    transposed = product(C, product(plain, product(C, x.conj()).conj(), True), True) + fixed
    for matrix in (A, free):
        assert largest(product(matrix, x) - wanted) < 1e-12 * largest(wanted)
        assert largest(product(matrix, x, True) - transposed) < 1e-12 * largest(wanted)
    assert largest(read(free.getDiagonal()) - read(A.getDiagonal())) < 1e-12 * largest(wanted)


def test_a_solver_of_ones_own():
    mesh, periods = skew_cell(2, 1)
    V, a, L = riesz_forms(mesh, "N1curl", 3)
    bcs = lattice_conditions(V, periods, phases(2.5, 0.7))
    ksp, C = PETSc.KSP().create(WORLD), bcs[0].basis(V, bcs)
    ksp.setType("cg")
    ksp.setPC(bf.preconditioner(a, bcs))
    ksp.setTolerances(1e-12)
    x, b = C.createVecs()
    ksp.solve(write(b, adjoint_product(C, read(bf.assemble_vector(L)))), x)
    wanted = bf.LinearProblem(a, L, bcs, petsc_options=DIRECT).solve().x.array[: x.local_size]
    assert ksp.its < 30 and largest(product(C, read(x)) - wanted) < 1e-9 * largest(wanted)
    diagonals = (make(a, bcs).getDiagonal().array for make in (bf.operator, bf.assemble_matrix))
    assert np.allclose(*diagonals, 1e-12, 0)


@pytest.mark.parametrize("multigrid", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("family", "n", "degree", "turns"),
    [
        ("P", 3, 3, False),
        ("N1curl", 3, 3, False),
        ("N1curl", 3, 3, True),
        ("RT", 3, 2, True),
        ("BDM", 2, 4, False),
    ],
)
def test_iterations_are_those_with_walls(family, n, degree, turns, multigrid, monkeypatch):
    if multigrid:
        monkeypatch.setattr(coarse, "MAX_DIRECT", dict.fromkeys(coarse.MAX_DIRECT, 0))
    size = {2: 24, 3: 7}[n] if multigrid else 3
    mesh, mappings = quarter(n, size) if turns else skew_cell(n, size)
    V, a, L = riesz_forms(mesh, family, degree)
    bcs = lattice_conditions(V, [mappings] if turns else mappings, phases(2.5, 0.7, -1.9))
    walls = [[], [bf.dirichletbc(V, 0, boundary(mesh))]]
    assert iterations(a, L, bcs) <= 1.3 * max(iterations(a, L, other) for other in walls)
    if not multigrid:
        assert_is_direct_solution(a, L, bcs)


def test_a_constant_phase_is_followed_without_new_set_up(monkeypatch):
    mesh, turn = quarter(3)
    V, a, L = riesz_forms(mesh, "N1curl", 3)
    phase = constant(mesh, 1)
    problems = [
        bf.LinearProblem(a, L, [bf.periodicbc(V, turn, phase)], petsc_options=o)
        for o in ({}, DIRECT)
    ]
    for value in phases(0, 2, -2.5, 0):
        phase.value = value
        wanted = bf.LinearProblem(a, L, [bf.periodicbc(V, turn, value)]).solve().x.array
        with monkeypatch.context() as patch:
            if value != 1:
                patch.delattr("bernstein_forms.fem.periodic.matching._Boundary")
                patch.delattr("bernstein_forms.kernels.analysis.routing.Routing.__init__")
            for problem in problems:
                assert largest(problem.solve().x.array - wanted) < 1e-7 * largest(wanted)
    phase.value = 3
    with pytest.raises(ValueError, match="modulus 1"):
        problems[0].solve()


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("options", [{}, DIRECT])
def test_a_boundary_value_on_one_face_holds_on_the_other(axis, options):
    """The walls of the first case meet both periodic faces, and those of the second lie on one."""
    mesh, (factor,) = from_arrays(*uneven_cube(2, 3), ghosts=True), phases(2)
    (V, u, v), x = arguments(mesh, "P", 6), ufl.SpatialCoordinate(mesh)
    wave, k2 = bloch_wave(mesh, np.eye(2), [factor, 1])
    exact = wave * ufl.cosh(k2**0.5 * (x[1] - 1))
    facets = locate_entities_boundary(
        mesh, 1, lambda x: (x[1] == 0) | (axis & (x[0] == 1) & (x[1] < 0.5)).astype(bool)
    )
    bcs = [bf.periodicbc(V, [1, 0], factor), bf.dirichletbc(V, exact, facets)]
    a = inner(grad(u), grad(v)) * dx
    a += inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * ufl.dS if options else 0
    found = bf.LinearProblem(
        a, inner(constant(mesh, 0), v) * dx, bcs, petsc_options=options
    ).solve()
    assert relative_error(found, exact) < 1e-5
    here, there = (at(found, on_face(2, 0) + k * np.eye(2)[0]) for k in (0, 1))
    assert np.abs(there - factor * here).max() < 1e-7


def test_poisson_on_a_torus_needs_a_source_of_mean_zero():
    mesh, periods = skew_cell(2, 4)
    (V, u, v), k = arguments(mesh, "P", 6), 2 * np.pi * np.linalg.inv(periods)[:, 0]
    exact = ufl.sin(ufl.dot(ufl.as_vector(k), ufl.SpatialCoordinate(mesh)))
    a = inner(grad(u), grad(v)) * dx
    bcs = lattice_conditions(V, periods, [1, 1])
    mean = constant(mesh, 0)
    problem = bf.LinearProblem(a, inner(k @ k * exact + mean, v) * dx(degree=16), bcs)
    assert relative_error(grad(problem.solve()), grad(exact)) < 1e-4
    assert problem.method == "iterative"
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
    assert relative_error(grad(problem.solve()), grad(exact)) < 1e-4
    mean.value = 1
    with pytest.raises(RuntimeError, match="no solution"):
        bf.LinearProblem(a, inner(mean, v) * dx, bcs).solve()


@pytest.mark.parametrize("angles", [(0, 0, 0), (2.5, 0, 0), (1e-5, 0, -3e-5)])
@pytest.mark.parametrize("options", [{}, DIRECT])
def test_gausss_law_holds_under_a_tiny_mass(angles, options):
    """The stiffness does not see this closed field. At phase 1 it has no periodic potential."""
    (mesh, periods), factors = skew_cell(3), phases(*angles)
    (V, u, v), Q = arguments(mesh, "N1curl", 2), bf.functionspace(mesh, ("P", 2))
    bcs, potential = lattice_conditions(Q, periods, factors), random_function(Q)
    basis = bcs[0].basis(Q, bcs)
    potential.x.array[: basis.local_size[0]] = product(
        basis, potential.x.array[: basis.local_size[0]]
    )
    potential.x.scatter_forward()
    exact = grad(potential) + constant(mesh, np.array([1, 2, 3]) * np.equal(factors, 1).all())
    beta = by_cell(mesh, lambda x: np.where(x[2] < 0.5, 1e-14, 1e-18))
    a = (inner(curl(u), curl(v)) + beta * inner(u, v)) * dx
    bcs = lattice_conditions(V, periods, factors)
    found = bf.LinearProblem(a, beta * inner(exact, v) * dx, bcs, petsc_options=options).solve()
    assert relative_error(found, exact) < 1e-6


def test_magnetostatics_in_an_antiperiodic_sector():
    """One of the four poles of a machine, with the axis in it."""
    mesh, turn = quarter(3)
    (V, u, v), (x, y, _) = arguments(mesh, "N1curl", 7), ufl.SpatialCoordinate(mesh)
    exact = ufl.as_vector([0, 0, (x * x - y * y) * (1 - x * x) * (1 - y * y)])
    outside = np.concatenate(
        [
            locate_entities_boundary(mesh, 2, lambda x, i=i, c=c: x[i] == c)
            for i, c in [(0, 1), (1, 1), (2, 0), (2, 1)]
        ]
    )
    bcs = [bf.periodicbc(V, turn, -1), bf.dirichletbc(V, 0, outside)]
    problem = bf.LinearProblem(
        inner(curl(u), curl(v)) * dx, inner(-div(grad(exact[2])), v[2]) * dx, bcs
    )
    assert (
        relative_error(curl(problem.solve()), ufl.cross(grad(exact[2]), ufl.as_vector([0, 0, 1])))
        < 1e-7
    )
    assert problem.method == "iterative"


@pytest.mark.parametrize("is_free", [False, True])
def test_a_sector_of_an_elastic_body(is_free):
    """Free, it may still slide along the axis and turn around it."""
    mesh, turn = quarter(3)
    (V, u, v), (x, y, z) = arguments(mesh, "P", 3, (3,)), ufl.SpatialCoordinate(mesh)
    exact = z * ufl.as_vector([x - 2 * y, y + 2 * x, x * x + y * y])
    stress = ufl.sym(grad(exact)) / 1.3 + 0.3 / 1.3 / 0.4 * div(exact) * ufl.Identity(3)
    n = ufl.FacetNormal(mesh)
    is_outer = ufl.conditional(ufl.real(n[0] + n[1]) > -0.5, 1, 0)
    L = -inner(div(stress), v) * dx + is_outer * inner(stress * n, v) * ufl.ds
    bcs = [bf.periodicbc(V, turn), *([] if is_free else held(V, 2))]
    problem = bf.LinearProblem(hooke(u, v, 1, 0.3) * dx, L, bcs)
    assert relative_error(ufl.sym(grad(problem.solve())), ufl.sym(grad(exact))) < 1e-7
    assert problem.method == "iterative"


def test_mixed_poisson():
    (mesh, periods), factors = skew_cell(2, 3), phases(2.5, 0.7)
    parts = [bf.element("DG", CELLS[2], 4), bf.element("RT", CELLS[2], 5)]
    W = bf.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, sigma), (v, tau) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    exact, k2 = bloch_wave(mesh, periods, factors)
    a = (inner(sigma, tau) + inner(u, div(tau)) - inner(div(sigma), v)) * dx
    problem = bf.LinearProblem(
        a, k2 * inner(exact, v) * dx(degree=12), lattice_conditions(W.sub(1), periods, factors)
    )
    assert relative_error(problem.solve().sub(0), exact) < 1e-4
    assert problem.method == "iterative"


def test_flat_cells_and_waves():
    cells, points = uneven_cube(3, 3)
    mesh = from_arrays(cells, points * [1, 1, 0.01] ** (points[:, :1] < 2))
    V, a, L = riesz_forms(mesh, "N1curl", 3)
    assert_is_direct_solution(
        a, L, lattice_conditions(V, np.diag([1, 1, 0.01]), phases(2.5, 0.7, 0))
    )
    mesh, periods = skew_cell(3, 3)
    V, a, L = riesz_forms(mesh, "N1curl", 3, beta=-20)
    assert_is_direct_solution(a, L, lattice_conditions(V, periods, phases(2.5, 0.7, 0)), 100)


def test_newtons_method_from_a_guess_that_is_not_periodic():
    mesh, phase = from_arrays(*uneven_cube(2, 3)), -1
    (V, du, v), (x, y) = arguments(mesh, "P", 6), ufl.SpatialCoordinate(mesh)
    u = fem.Function(V)
    sign = constant(mesh, phase)
    exact = ufl.sin(np.pi * x + 1) * (1 + y - y * y / 2)
    u.x.array[:] = 0.1
    F = (inner(grad(u), grad(v)) + inner(u**3 + div(grad(exact)) - exact**3, v)) * dx(degree=14)
    wall = locate_entities_boundary(mesh, 1, lambda x: x[1] == 0)
    J = (inner(grad(du), grad(v)) + inner(3 * u**2 * du, v)) * dx(degree=14)
    problem = bf.NonlinearProblem(
        F, u, bcs=[bf.periodicbc(V, [1, 0], sign), bf.dirichletbc(V, exact, wall)], J=J
    )
    assert relative_error(problem.solve(), exact) < 1e-6
    assert problem.solver.its < 8 and problem.method == "iterative"
    assert np.array_equal(read(problem.x), u.x.array[: problem.x.local_size])
    sign.value = 1
    here, there = (at(problem.solve(), on_face(2, 0) * 0.4 + [k, 0.6]) for k in (0, 1))
    assert np.allclose(here, there) and np.abs(here).max() > 0.01


def test_conditions_that_do_not_belong():
    mesh, periods = skew_cell(2)
    V, a, L = riesz_forms(mesh, "P", 2)
    with pytest.raises(ValueError, match="periodic condition belongs to another space"):
        bf.LinearProblem(a, L, [bf.periodicbc(bf.functionspace(mesh, ("P", 2)), periods[0])])
    with pytest.raises(TypeError, match=r"without dolfinx\.fem\.form"):
        bf.assemble_matrix(fem.form(a), [bf.periodicbc(V, periods[0])])
    with pytest.warns(RuntimeWarning, match="no effect"):
        bf.LinearProblem(a, L, [bf.periodicbc(V, periods[0]), bf.dirichletbc(V, 0, boundary(mesh))])


@pytest.mark.filterwarnings("ignore:The solution is right")
def test_a_rank_without_cells_and_components_with_their_own_phases(monkeypatch):
    monkeypatch.setattr(coarse, "MAX_DIRECT", dict.fromkeys(coarse.MAX_DIRECT, 0))
    mesh, periods = skew_cell(2, 20, idle_rank=True)
    V, u, v = arguments(mesh, "P", 2, (2,))
    bcs = [bf.periodicbc(V.sub(0), periods[0], *phases(2)), bf.periodicbc(V, periods[1])]
    assert_is_direct_solution(
        hooke(u, v, 1, 0.3) * dx, inner(constant(mesh, [1, 0]), v) * dx, [*bcs, *held(V.sub(1), 1)]
    )
    V, a, L = riesz_forms(mesh, "N1curl", 3, beta=1e-9)
    assert_is_direct_solution(a, L, lattice_conditions(V, periods, phases(0, 2)))


def test_a_real_element_fixes_the_mean():
    mesh, periods = skew_cell(1, 4)
    parts = [bf.element("P", "interval", 8), basix.ufl.real_element("interval")]
    V, R = (bf.functionspace(mesh, part) for part in parts)
    (u, c), (v, d) = (
        make(ufl.MixedFunctionSpace(V, R)) for make in (ufl.TrialFunctions, ufl.TestFunctions)
    )
    exact = ufl.sin(2 * np.pi * ufl.SpatialCoordinate(mesh)[0] + 1)
    a = (inner(grad(u), grad(v)) + inner(c, v) + inner(u, d)) * dx
    L = (inner(grad(exact), grad(v)) + inner(constant(mesh, 0), d)) * dx(degree=20)
    found, _ = bf.LinearProblem(a, L, lattice_conditions(V, periods, [1])).solve()
    assert relative_error(found, exact) < 1e-6
