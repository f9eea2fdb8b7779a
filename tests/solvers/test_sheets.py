"""Ports, films and surface currents inside the domain keep the iterative method."""

import numpy as np
import pytest
import ufl
from dolfinx.mesh import locate_entities, meshtags
from ufl import avg, cross, curl, dot, dx, grad, inner

import bernstein_forms as bf
from meshes import boundary, shuffled
from problems import (
    DIRECT,
    IS_COMPLEX,
    along,
    arguments,
    assert_solves,
    constant,
    iterations,
    relative_error,
    riesz,
)

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


def halved(n, size):
    """A cube, and the measure of the plane x = 1/2."""
    mesh = shuffled(n, size, jitter=0, ghosts=True)
    facets = locate_entities(mesh, n - 1, lambda x: np.isclose(x[0], 0.5))
    return mesh, ufl.dS(1, domain=mesh, subdomain_data=meshtags(mesh, n - 1, facets, 1))


TRACES = {
    "value": ("P", lambda w, n: avg(w)),
    "film": ("P", lambda w, n: along(avg(grad(w)), n)),
    "tangential": ("N1curl", lambda w, n: along(avg(w), n)),
    "normal": ("RT", lambda w, n: dot(w("-"), n)),
}


@pytest.mark.parametrize("trace", TRACES)
@pytest.mark.parametrize("n", [2, 3])
def test_a_sheet_of_any_strength(trace, n):
    (mesh, sheet), (family, of) = halved(n, 8 - 2 * n), TRACES[trace]
    (a, L, bcs), strength = riesz(mesh, family, 3), constant(mesh, 1)
    on_sheet = [of(w, ufl.FacetNormal(mesh)("+")) for w in a.arguments()[::-1]]
    a += strength * inner(*on_sheet) * sheet
    assert_solves(bf.LinearProblem(a, L, bcs), a, L, bcs)
    for strength.value in (1e-3, 1, 1e3, 1e6):
        assert iterations(a, L, bcs) <= 60


@pytest.mark.parametrize("options", [{}, DIRECT], ids=["default", "direct"])
@pytest.mark.parametrize("trace", ["tangential", "normal"])
@pytest.mark.parametrize("strength", [1e12, 1e20])
def test_a_very_strong_sheet_is_a_wall(trace, strength, options):
    (mesh, sheet), (family, of) = halved(3, 2), TRACES[trace]
    mesh.geometry.x[:] = mesh.geometry.x @ np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]
    a, L, _ = riesz(mesh, family, 3)
    (v, u), n = a.arguments(), ufl.FacetNormal(mesh)("+")
    wall = bf.dirichletbc(u.ufl_function_space(), 0, sheet.subdomain_data().indices)
    film = constant(mesh, strength) * inner(of(u, n), of(v, n)) * sheet
    found = bf.LinearProblem(a + film, L, petsc_options=options).solve()
    assert relative_error(found, bf.LinearProblem(a, L, [wall]).solve()) < 1e-8


def test_gausss_law_holds_beside_a_strong_film_that_is_written_without_the_normal():
    (mesh, sheet), axes = halved(3, 2), np.linalg.qr(np.random.default_rng(0).random((3, 3)))[0]
    mesh.geometry.x[:] = mesh.geometry.x @ axes
    a, L, _ = riesz(mesh, "N1curl", 3, beta=1e-4)
    v, u = a.arguments()
    wall = bf.dirichletbc(u.ufl_function_space(), 0, sheet.subdomain_data().indices)
    tangents = constant(mesh, axes[1:])
    film = constant(mesh, 1e10) * inner(tangents * u, tangents * v)("+") * sheet
    found = bf.LinearProblem(a + film, L).solve()
    assert relative_error(found, bf.LinearProblem(a, L, [wall]).solve()) < 1e-6


def test_a_sheet_that_resists_the_flux_through_it():
    (mesh, sheet), strength = halved(3, 2), 1e4
    a, L, bcs = riesz(mesh, "N1curl", 3)
    fluxes = [dot(curl(w), ufl.FacetNormal(mesh))("+") for w in a.arguments()[::-1]]
    assert iterations(a + strength * inner(*fluxes) * sheet, L, bcs) <= 60


def test_a_derivative_across_the_sheet_gets_factors():
    mesh, sheet = halved(2, 4)
    a, L, bcs = riesz(mesh, "P", 2)
    v, u = a.arguments()
    problem = bf.LinearProblem(a + inner(grad(u), grad(v))("+") * sheet, L, bcs)
    assert problem.method == "direct" and "across" in problem.reason


@pytest.mark.skipif(not IS_COMPLEX, reason="A resistive sheet needs complex scalars.")
@pytest.mark.parametrize("k", [1e-6, 3.0])
def test_a_driven_film_between_two_shorts(k):
    """On a line, E(x) = e sin kx / sin(k/2) up to the film, and (2k cot(k/2) + iky) e = ik."""
    (mesh, sheet), admittance = halved(3, 4), 1.7
    (V, E, v), n, k = arguments(mesh, "N1curl", 4), ufl.FacetNormal(mesh), constant(mesh, k)
    a = (inner(curl(E), curl(v)) - k * k * inner(E, v)) * dx
    a += 1j * k * admittance * inner(cross(n, E)("+"), cross(n, v)("+")) * sheet
    planes = [(axis, end) for axis in (0, 2) for end in (0, 1)]
    metal = [locate_entities(mesh, 2, lambda x, p=p: np.isclose(x[p[0]], p[1])) for p in planes]
    bc = bf.dirichletbc(V, 0, np.intersect1d(np.concatenate(metal), boundary(mesh)))
    problem = bf.LinearProblem(a, inner(1j * k, avg(v)[2]) * sheet, [bc])
    voltage = bf.integrate(avg(problem.solve())[2] * sheet)
    assert problem.method == "iterative" and problem.solver.its <= 60
    assert voltage == pytest.approx(1j / (2 / np.tan(k.value / 2) + 1j * admittance), rel=1e-6)
