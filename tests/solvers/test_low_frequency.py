"""Fields that the residual cannot see: gradients, and those that circle a hole."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities, locate_entities_boundary
from ufl import cross, curl, div, dS, ds, dx, grad, inner

import bernstein_forms as bf
from meshes import boundary, curved, random_function, shuffled
from problems import IS_COMPLEX, arguments, by_cell, constant, dolfinx_solution, relative_error

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]

BOTH = pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=["default", "lu"])
MU_0, EPSILON_0 = 4e-7 * np.pi, 8.854e-12
LOSS = 1j if IS_COMPLEX else -1
"""With real scalars, a conductor is a large permittivity."""


def plates(mesh, *places):
    def is_on(x):
        return np.isclose(x[0], np.array(places)[:, None]).any(axis=0)

    return locate_entities_boundary(mesh, mesh.topology.dim - 1, is_on)


@BOTH
@pytest.mark.parametrize("ratio", [1, 300, 1e4])
def test_a_block_in_a_driven_box_scales_down_from_a_frequency_that_lu_can_solve(ratio, options):
    """At a fixed σ / (ω ε), E differs from its static limit by (kL)² times that ratio."""
    mesh = shuffled(3, 4, jitter=0)
    block, k2 = (
        by_cell(mesh, lambda x: (abs(x - 0.5) < 0.25).all(axis=0)),
        constant(mesh, 3e-4 / ratio),
    )
    beta = k2 * (constant(mesh, LOSS * ratio) * block - 1)

    def forms(V):
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        a = (inner(curl(u), curl(v)) + beta * inner(u, v)) * dx
        return a, inner(1, v[2]) * dx, [bf.dirichletbc(V, 0, boundary(mesh))]

    expected = dolfinx_solution(*forms(fem.functionspace(mesh, ("N1curl", 2))))
    problem = bf.LinearProblem(*forms(bf.functionspace(mesh, ("N1curl", 2))), petsc_options=options)
    for k2.value in (1e-10, 1e-16, 1e-24):
        E = problem.solve()
        assert max(relative_error(w * E, w * expected) for w in (1, block)) < 1e-4


@BOTH
@pytest.mark.parametrize("element", [("N1curl", 1), ("N2curl", 2)], ids=str)
def test_a_capacitor_with_a_floating_layer_in_si_units(element, options):
    """A uniform current is fed across it, and the field in each layer is that over β."""
    mesh = shuffled(3, 3, jitter=0)
    V, u, v = arguments(mesh, *element)
    layer = by_cell(mesh, lambda x: abs(x[0] - 0.5) < 1 / 6)
    omega, sigma = constant(mesh, 0), constant(mesh, 0)
    beta = LOSS * omega * sigma * layer - omega**2 * EPSILON_0
    a = (inner(curl(u), curl(v)) / MU_0 + beta * inner(u, v)) * dx
    L = inner(omega**2 * EPSILON_0, v[0]) * dx
    problem = bf.LinearProblem(
        a, L, [bf.dirichletbc(V, 0, plates(mesh, 0, 1))], petsc_options=options
    )
    exact = ufl.as_vector([omega**2 * EPSILON_0 / beta, 0, 0])
    for omega.value in (3e-4, 314, 3e8):
        for sigma.value in (0, 1e-6, 1, 6e7):
            E = problem.solve()
            assert max(relative_error(w * E, w * exact) for w in (1, beta / omega**2)) < 1e-6


def two_layers(ratio, options):
    """A voltage on the walls across two permittivities, with its Constant k² and its field."""
    mesh = shuffled(3, 4, jitter=0)
    V, u, v = arguments(mesh, "N1curl", 2)
    epsilon, k2 = by_cell(mesh, lambda x: np.where(x[0] < 0.5, 1, ratio)), constant(mesh, 1e-24)
    exact = ufl.as_vector([1 / epsilon, 0, 0])
    a = (inner(curl(u), curl(v)) - k2 * epsilon * inner(u, v)) * dx
    bcs = [bf.dirichletbc(V, exact, boundary(mesh))]
    problem = bf.LinearProblem(a, inner(constant(mesh, 0), v[0]) * dx, bcs, petsc_options=options)
    return problem, k2, epsilon, exact


@BOTH
@pytest.mark.parametrize("ratio", [4, 2e3, 5e3, 2e4, 1e11, 1e16, 1e22])
def test_a_voltage_on_the_walls_drives_the_right_current_through_a_conductor(ratio, options):
    """The middle ratios are on both sides of where a material gets a level of its own."""
    problem, k2, epsilon, exact = two_layers(ratio, options)
    for k2.value in (1e-11 / ratio, 1e-24 / ratio):
        E = problem.solve()
        assert relative_error(E, exact) < 1e-6
        assert relative_error(epsilon * E, epsilon * exact) < 1e-6


@BOTH
def test_a_block_in_a_uniform_field_takes_the_displacement_current(options):
    """That current is k² times a fixed one."""
    mesh = shuffled(3, 4, jitter=0)
    (V, u, v), k2 = arguments(mesh, "N1curl", 2), constant(mesh, 1e-10)
    block = by_cell(mesh, lambda x: (abs(x - 0.5) < 0.25).all(axis=0))
    beta = constant(mesh, LOSS * 1e-2) * block - k2
    a, L = (inner(curl(u), curl(v)) + beta * inner(u, v)) * dx, inner(constant(mesh, 0), v[0]) * dx
    bcs = [bf.dirichletbc(V, [0, 0, 1], boundary(mesh))]
    problem = bf.LinearProblem(a, L, bcs, petsc_options=options)
    expected, k2.value = problem.solve().copy() / 1e-10, 1e-24
    assert relative_error(block * problem.solve() / 1e-24, block * expected) < 1e-6


@BOTH
@pytest.mark.parametrize(("family", "n"), [("N1curl", 2), ("N1curl", 3), ("RT", 2), ("RT", 3)])
def test_a_field_around_a_hole(family, n, options):
    """It has no potential. The load is that of a known field, so that is the solution."""
    box = shuffled(n, 3, jitter=0)
    ring = np.setdiff1d(
        np.arange(len(box.geometry.dofmaps[0])),
        locate_entities(box, n, lambda x: (abs(x[:2] - 0.5) < 0.2).all(axis=0)),
    )
    mesh = create_submesh(box, n, ring.astype(np.int32))[0]
    (V, u, v), d = arguments(mesh, family, 2), curl if family == "N1curl" else div
    exact, beta = random_function(V), constant(mesh, 1e-20)
    a, L = ((inner(d(w), d(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    bcs = [bf.dirichletbc(V, exact, boundary(mesh))] * (family == "RT")
    assert relative_error(bf.LinearProblem(a, L, bcs, petsc_options=options).solve(), exact) < 1e-7


@BOTH
@pytest.mark.parametrize("contrast", [1e6, 1e12, 1e20])
def test_the_flux_through_a_heavy_ring(contrast, options):
    mesh = shuffled(3, 5, jitter=0)
    V, u, v = arguments(mesh, "RT", 1)
    slab = by_cell(mesh, lambda x: (abs(x.T - 0.5) < [0.3, 0.3, 0.1]).all(axis=1))
    hole = by_cell(mesh, lambda x: (abs(x - 0.5) < 0.1).all(axis=0))
    exact, ring = random_function(V), slab - hole
    beta = ring + constant(mesh, 1 / contrast) * (1 - ring)
    a, L = ((inner(div(w), div(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    assert relative_error(bf.LinearProblem(a, L, petsc_options=options).solve(), exact) < 1e-6


@pytest.mark.parametrize("term", ["wall", "sheet", "motion", "components", "curved", "exponential"])
def test_other_terms_keep_the_law(term):
    mesh = curved(3, ghosts=True) if term == "curved" else shuffled(3, ghosts=True)
    (V, u, v), n, k = arguments(mesh, "N1curl", 2), ufl.FacetNormal(mesh), constant(mesh, 1e-11)
    exact, x = random_function(V), ufl.SpatialCoordinate(mesh)

    def rot(w):
        parts = [w[j].dx(i) - w[i].dx(j) for i, j in [(1, 2), (2, 0), (0, 1)]]
        return ufl.as_vector(parts) if term == "components" else curl(w)

    def form(w):
        weight = ufl.exp(x[0]) if term == "exponential" else 1
        a = (inner(rot(w), rot(v)) + k * k * weight * inner(w, v)) * dx
        if term == "wall":
            a += k * inner(cross(w, n), cross(v, n)) * ds
        if term == "sheet":
            a += k * k * inner(cross(w, n)("+"), cross(v, n)("+")) * dS
        return a + k * k * inner(cross(x, curl(w)), v) * dx if term == "motion" else a

    assert relative_error(bf.LinearProblem(form(u), form(exact)).solve(), exact) < 1e-4


@pytest.mark.parametrize("k2", [2e-2, 5e-3])
def test_the_field_is_right_on_both_sides_of_where_the_law_is_first_checked(k2):
    V, u, v = arguments(mesh := shuffled(3, 4), "N1curl", 2)
    exact, beta = random_function(V), constant(mesh, -k2)
    a, L = ((inner(curl(w), curl(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    found = bf.LinearProblem(a, L, [bf.dirichletbc(V, exact, boundary(mesh))]).solve()
    assert relative_error(found, exact) < 1e-5


@BOTH
def test_a_tiny_mass_term_fixes_the_constant(options):
    mesh = shuffled(2)
    (_, u, v), y = arguments(mesh, "P", 3), ufl.SpatialCoordinate(mesh)[1]
    a = (inner(grad(u), grad(v)) + constant(mesh, 1e-20) * inner(u, v)) * dx
    found = bf.LinearProblem(a, inner(0.5 - y, v) * dx, petsc_options=options).solve()
    assert relative_error(found, y**3 / 6 - y**2 / 4 + 1 / 24) < 1e-8


def test_viscous_terms_see_the_closed_fields_themselves():
    mesh = shuffled(2, 8, ghosts=True)
    V, u, v = arguments(mesh, "BDM", 3)
    exact = random_function(V)
    a, L = (
        (inner(grad(w), grad(v)) + 1e-20 * inner(w, v)) * dx
        + 100 * inner(ufl.jump(w), ufl.jump(v)) * dS
        + 100 * inner(w, v) * ds
        for w in (u, exact)
    )
    assert relative_error(bf.LinearProblem(a, L).solve(), exact) < 1e-8


@pytest.mark.slow
def test_potentials_of_a_higher_degree_than_users_get():
    V, u, v = arguments(mesh := shuffled(2, 2), "N1curl", 13)
    bf.interpolate(exact := fem.Function(V), lambda x: np.sin(x[1::-1] + x[0]))
    beta = constant(mesh, 1e-14)
    a, L = ((inner(curl(w), curl(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    assert relative_error(bf.LinearProblem(a, L).solve(), exact) < 1e-8


def test_a_gauge_that_blows_up_a_leak_is_named():
    mesh = shuffled(3)
    (V, u, v), x = arguments(mesh, "N1curl", 2), ufl.SpatialCoordinate(mesh)
    gauge, leak = constant(mesh, 1e-6), constant(mesh, 0.1)
    a, L = (inner(curl(u), curl(v)) + gauge * inner(u, v)) * dx, inner(1 + leak * x[2], v[2]) * dx
    problem = bf.LinearProblem(a, L, [bf.dirichletbc(V, 0, boundary(mesh))])
    problem.solve()
    gauge.value = 1e-14
    with pytest.warns(RuntimeWarning, match="only a gauge"):
        problem.solve()
    leak.value = 0
    assert bf.error_norm(problem.solve()) < 0.1


@BOTH
def test_a_null_space_of_the_user_leaves_the_law_in_force(options):
    """The gradient of a bump in the air is in the kernel, and the block is a poor conductor."""
    mesh = shuffled(3, 4, jitter=0)
    V, u, v = arguments(mesh, "N1curl", 2)
    block = by_cell(mesh, lambda x: (x < 0.25).all(axis=0))
    bump = fem.Function(fem.functionspace(mesh, ("P", 1)))
    exact, null = random_function(V), fem.Function(V)
    bump.interpolate(lambda x: np.isclose(x, 0.75).all(axis=0))
    bf.interpolate(null, grad(bump))
    beta = constant(mesh, 1e-16) * block
    a, L = ((inner(curl(w), curl(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    problem = bf.LinearProblem(a, L, petsc_options=options)
    (vector := null.x.petsc_vec.copy()).normalize()
    null_space = PETSc.NullSpace().create(vectors=[vector], comm=mesh.comm)
    problem.A.setNullSpace(null_space)
    problem.A.setTransposeNullSpace(null_space)
    assert relative_error(block * problem.solve(), block * exact) < 1e-6
    assert abs(problem.x.dot(vector)) < 1e-10 * problem.x.norm()
