"""Forms and meshes that strain the cycle, on both sides of the limit at which factors take over."""

import numpy as np
import pytest
import ufl
from ufl import curl, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.preconditioning.stages import hard_cells
from meshes import boundary, shuffled
from problems import (
    IS_COMPLEX,
    arguments,
    assert_solves,
    by_cell,
    constant,
    held,
    hooke,
    iterations,
    riesz,
)

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


@pytest.fixture
def factorised(monkeypatch):
    """A list that gets an entry for each direct solve on hard cells."""
    made, make = [], hard_cells.HardCells.__init__
    monkeypatch.setattr(hard_cells.HardCells, "__init__", lambda *given: made.append(make(*given)))
    return made


def assert_quick(a, L, bcs, has_factors):
    problem = bf.LinearProblem(a, L, bcs)
    assert_solves(problem, a, L, bcs)
    assert problem.method == "iterative" and problem.solver.its <= 150
    assert ("gets a direct solve" in problem.reason) == has_factors


def walls(V):
    return [bf.dirichletbc(V, 0, boundary(V.mesh))]


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize("poisson", [0.45, 0.4999])
def test_a_rubber_layer_between_steel(n, poisson):
    mesh = shuffled(n, 3, jitter=0)
    (V, u, v), is_rubber = (
        arguments(mesh, "P", 3, (n,)),
        by_cell(mesh, lambda x: abs(x[0] - 0.5) < 1 / 6),
    )
    a = (
        hooke(u, v, 2e11 - 1.99e11 * is_rubber, 0.3 + constant(mesh, poisson - 0.3) * is_rubber)
        * dx
    )
    assert_quick(a, inner(-1e4, v[1]) * dx, held(V), has_factors=poisson > 0.49)


@pytest.mark.skipif(not IS_COMPLEX, reason="A matched layer needs complex scalars.")
@pytest.mark.parametrize("damping", [1, 4])
def test_a_matched_layer(damping):
    mesh = shuffled(3, 3, jitter=0)
    V, u, v = arguments(mesh, "N1curl", 3)
    s = 1 + constant(mesh, 1j * damping) * by_cell(mesh, lambda x: x[2] > 2 / 3)
    medium = ufl.diag(ufl.as_vector([s, s, 1 / s]))
    a = (inner(ufl.inv(medium) * curl(u), curl(v)) - 16 * inner(medium * u, v)) * dx
    assert_quick(a, inner(1, v[0] + v[2]) * dx, walls(V), has_factors=damping == 4)


@pytest.mark.slow
def test_a_cavity_near_a_sixfold_resonance():
    mesh = shuffled(3, 4, jitter=0)
    (V, u, v), x = arguments(mesh, "N1curl", 3), ufl.SpatialCoordinate(mesh)
    a = (inner(curl(u), curl(v)) - 5.001 * np.pi**2 * inner(u, v)) * dx
    assert_quick(a, inner(ufl.as_vector([x[1], x[2] ** 2, 1 + x[0]]), v) * dx, walls(V), False)


@pytest.mark.parametrize(
    ("size", "degree", "method"), [(24, 2, "direct"), (8, 2, "iterative"), (16, 3, "iterative")]
)
def test_small_waves_of_low_degree_get_factors(size, degree, method):
    V, u, v = arguments(shuffled(2, size), "P", degree)
    forms = (inner(grad(u), grad(v)) - 30 * inner(u, v)) * dx, inner(1, v) * dx, walls(V)
    problem = bf.LinearProblem(*forms)
    assert_solves(problem, *forms)
    assert problem.method == method and ("cheaper" in problem.reason) == (method == "direct")
    assert bf.LinearProblem(*forms, petsc_options={"ksp_type": "gmres"}).method == "iterative"


@pytest.mark.parametrize("aspect", [10, 300])
def test_a_thin_wall_gets_factors_only_if_it_is_very_thin(aspect, monkeypatch, factorised):
    monkeypatch.setattr(hard_cells, "SMALL", 0)
    mesh = shuffled(3, 5, jitter=0)
    x = mesh.geometry.x[:, 0]
    x[:] = np.interp(x, [0, 0.4, 0.6, 1], [0, 0.4, 0.4 + 0.2 / aspect, 0.8])
    assert iterations(*riesz(mesh, "N1curl", 4, beta=constant(mesh, 1))) <= 60
    assert bool(factorised) == (aspect == 300)


@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_a_direct_solve_on_a_few_cells_does_no_harm(family):
    """The rule has a negative weight, so the jump makes the matrix indefinite."""
    mesh = shuffled(3, 4)
    x, (_, u, v) = ufl.SpatialCoordinate(mesh), arguments(mesh, family, 4)
    d, is_inside = curl if family == "N1curl" else ufl.div, ufl.lt(ufl.real(sum(x)), 0.4)
    alpha, L = constant(mesh, 1), inner(x, v) * dx
    a = (ufl.conditional(is_inside, alpha, 1) * inner(d(u), d(v)) + inner(u, v)) * dx
    plain = iterations(a, L, [])
    alpha.value = 50
    assert iterations(a, L, []) <= plain + 3


@pytest.mark.parametrize(("jump", "most", "has_factors"), [(20, 50, False), (200, 20, True)])
def test_a_coefficient_that_jumps_inside_cells(jump, most, has_factors, factorised):
    mesh = shuffled(3, 4)
    x, (_, u, v) = ufl.SpatialCoordinate(mesh), arguments(mesh, "N1curl", 4)
    alpha = ufl.conditional(ufl.lt(ufl.real(sum(x)), 0.9), constant(mesh, jump), 1)
    a = (alpha * inner(curl(u), curl(v)) + inner(u, v)) * dx(degree=9)
    assert iterations(a, inner(x, v) * dx, []) <= most
    assert bool(factorised) == has_factors


def test_a_curved_cell_that_nearly_folds_needs_no_factors(factorised):
    mesh = shuffled(3, 3, jitter=0, degree=2)
    _, u, v = arguments(mesh, "N1curl", 4)
    a, L = (inner(curl(u), curl(v)) + inner(u, v)) * dx, inner(1, v[0]) * dx
    straight, x = iterations(a, L, []), mesh.geometry.x
    x[np.isclose(x, 0.5).all(axis=1), 0] += 0.08  # At 1/12, det J would vanish at a vertex.
    assert iterations(a, L, []) <= 2 * straight and not factorised
