"""The method for the lowest modes of large problems, on small ones that factors can check."""

import logging

import numpy as np
import pytest
import ufl
from dolfinx.mesh import locate_entities
from ufl import curl, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.solvers.modes import davidson
from meshes import boundary, shuffled
from problems import arguments, by_cell, constant, held, hooke

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


@pytest.fixture(autouse=True)
def for_small_problems(monkeypatch, caplog):
    monkeypatch.setattr(davidson, "MAX_DIRECT", {2: 400, 3: 1500})
    caplog.set_level(logging.INFO, "bernstein_forms")


def cavity(length=1.0):
    mesh = shuffled(3, 3)
    epsilon = by_cell(mesh, lambda x: 1 + 3.0 * (x[0] + x[1] < 0.8))
    mesh.geometry.x[:] *= length
    V, u, v = arguments(mesh, "N1curl", 3)
    m = constant(mesh, 8.9e-12) * epsilon * inner(u, v) * dx
    return inner(curl(u), curl(v)) * dx, m, [bf.dirichletbc(V, 0, boundary(mesh))]


def with_a_floating_strip():
    mesh = shuffled(2, 8, jitter=0)
    V, u, v = arguments(mesh, "N1curl", 4)
    strip = locate_entities(mesh, 1, lambda x: (x[0] == 0.5) & (abs(x[1] - 0.5) < 0.3))
    bcs = [bf.dirichletbc(V, 0, facets) for facets in (boundary(mesh), strip)]
    return inner(curl(u), curl(v)) * dx, inner(u, v) * dx, bcs


def free_square():
    """It has a static mode, and double values on a mesh with their symmetry."""
    _, u, v = arguments(shuffled(2, 8, jitter=0), "P", 4)
    return inner(grad(u), grad(v)) * dx, inner(u, v) * dx, []


def elastic_block():
    V, u, v = arguments(shuffled(2, 6), "P", 3, (2,))
    return hooke(u, v, 2e11, 0.3) * dx, 7800 * inner(u, v) * dx, held(V)


def assert_like_factors(a, m, bcs, count):
    found = bf.eigenmodes(a, m, bcs, count=count)
    expected = bf.eigenmodes(a, m, bcs, count=count, petsc_options={"pc_type": "cholesky"})
    assert [value for value, _ in found] == pytest.approx([v for v, _ in expected], rel=1e-8)
    v, u = m.arguments()
    (_, first), (_, last) = found[0], found[-1]
    assert bf.integrate(ufl.replace(m, {u: last, v: last})) == pytest.approx(1)
    assert abs(bf.integrate(ufl.replace(m, {u: first, v: last}))) < 1e-8


@pytest.mark.parametrize(
    "make", [cavity, lambda: cavity(1e-6), with_a_floating_strip, free_square, elastic_block]
)
def test_it_finds_the_modes_that_factors_give(make, caplog):
    assert_like_factors(*make(), count=4)
    assert "Davidson's method has found 4 modes" in caplog.text


def test_a_mode_that_the_guess_lacks_is_found(monkeypatch, caplog):
    guesses = davidson._guesses

    def without_the_first(pencil, count):
        modes, static = guesses(pencil, count + 1)
        return modes[1:], static

    monkeypatch.setattr(davidson, "_guesses", without_the_first)
    assert_like_factors(*free_square(), count=5)
    assert "Davidson's method has found" in caplog.text


def test_arnoldis_method_takes_over_if_it_stalls(monkeypatch, caplog):
    monkeypatch.setattr(davidson, "MAX_STEPS", 1)
    values = [value for value, _ in bf.eigenmodes(*free_square(), count=3)]
    assert values == pytest.approx(np.pi**2 * np.array([1, 1, 2]), rel=1e-7)
    assert "Turning to Arnoldi" in caplog.text
