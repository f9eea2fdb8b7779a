"""Forms and calls at the edge of what DOLFINx takes."""

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from ufl import dS, dx, grad, inner

import bernstein_forms as bf
from meshes import shuffled
from problems import IS_COMPLEX, arguments, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


def square():
    mesh = shuffled(2, 2, jitter=0, ghosts=True)
    return mesh, *arguments(mesh, "P", 2), ufl.SpatialCoordinate(mesh)


def tagged(name, mesh, dim, where):
    return ufl.Measure(
        name, mesh, subdomain_data=meshtags(mesh, dim, locate_entities(mesh, dim, where), 1)
    )


def assert_like_ffcx(a):
    expected = dolfinx.fem.petsc.assemble_matrix(fem.form(a))
    expected.assemble()
    assert (bf.assemble_matrix(a) - expected).norm() < 1e-12 * expected.norm()


@pytest.mark.parametrize("number", [np.nan, np.inf])
def test_a_literal_that_is_not_finite_reaches_the_result(number):
    _, _, u, v, x = square()
    for factor in (number, x[0] + number):
        assert not np.isfinite(bf.assemble_vector(inner(1, v) * dx + inner(factor, v) * dx).sum())
    with pytest.raises(RuntimeError, match="not finite"):
        bf.LinearProblem(
            (inner(u, v) + number * inner(grad(u), grad(v))) * dx, inner(1, v) * dx
        ).solve()


def test_terms_for_ffcx_get_the_tags_of_any_measure():
    mesh, V, _, v, x = square()
    left = tagged("dx", mesh, 2, lambda x: x[0] < 0.51)
    assert bf.integrate(x[1] * left(1) + x[0] * dx(1, scheme="vertex", degree=1)) == pytest.approx(
        3 / 8
    )
    w, middle = fem.Function(V), tagged("dS", mesh, 1, lambda x: np.isclose(x[0], 0.5))
    F = inner(w, v) * dx - inner(1, v("+")) * middle(1) + inner(w("+"), v("+")) * dS(1)
    assert bf.assemble_matrix(ufl.derivative(F, w)).getRowSum().sum() == pytest.approx(2)
    with pytest.raises(ValueError, match="subdomain_data"):
        bf.integrate(x[0]("+") * dS(1))


def test_a_quadrature_element_sets_the_rule_of_its_measure_only():
    mesh, _, u, v, _ = square()
    q = fem.Function(fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2)))
    q.x.array[:] = 2
    assert_like_ffcx(q * inner(grad(u), grad(v)) * dx + inner(u, v) * dx)
    assert_like_ffcx(q * inner(grad(u), grad(v)) * dx + inner(u, v) * dx(degree=4))


@pytest.mark.parametrize("size", [1e200, 1e-200])
def test_division_far_from_one(size):
    value = 1 + 1j if IS_COMPLEX else 1
    assert bf.integrate(1 / constant(square()[0], size * value) * dx) * size == pytest.approx(
        1 / value
    )


def test_many_terms():
    mesh, _, u, v, x = square()
    terms, nested = [constant(mesh, k) * x[0] for k in range(200)], 1
    assert bf.integrate(sum(terms) * dx) == pytest.approx(199 * 200 / 4)
    mass = bf.assemble_matrix(sum(term * inner(u, v) for term in terms) * dx)
    assert mass.getRowSum().sum() == pytest.approx(199 * 200 / 4)
    for _ in range(100):
        nested = 1 + x[0] * nested
    at_the_centroids = sum(1 / (1 - c / 6) for c in (1, 2, 4, 5)) / 4
    assert bf.integrate(nested * dx(degree=1)) == pytest.approx(at_the_centroids)
    with pytest.raises(ValueError, match="too many terms"):
        bf.integrate(sum(constant(mesh, k) * x[0] for k in range(400)) * dx)


def test_a_measure_that_misses_all_its_facets_warns():
    mesh, *_ = square()
    for name, place, other in [("ds", 0.5, "dS"), ("dS", 0, "ds")]:
        measure = tagged(name, mesh, 1, lambda x, place=place: np.isclose(x[0], place))
        with pytest.warns(RuntimeWarning, match=f"Use {other}"):
            assert bf.integrate(1 * measure(1)) == 0
    assert bf.integrate(1 * tagged("ds", mesh, 1, lambda x: x[0] < 0.51)(1)) == pytest.approx(2)


def test_assemble_vector_takes_the_calls_of_dolfinx():
    *_, v, _ = square()
    L = inner(3, v) * dx
    compiled = fem.form(L)
    packed = fem.pack_constants(compiled), fem.pack_coefficients(compiled)
    for given in [(L,), (compiled,), (compiled, *packed), ([compiled],)]:
        b = bf.assemble_vector(*given)
        assert b.sum() == pytest.approx(3)
        assert bf.assemble_vector(b, *given) is b
        b.ghostUpdate(addv=True, mode=True)
        assert b.sum() == pytest.approx(6)


def test_a_real_element_holds_the_mean():
    mesh, _, u, v, x = square()
    R = bf.functionspace(mesh, basix.ufl.real_element("triangle", ()))
    c, d = ufl.TrialFunction(R), ufl.TestFunction(R)
    a = [[inner(grad(u), grad(v)) * dx, inner(c, v) * dx], [inner(u, d) * dx, None]]
    found, _ = bf.LinearProblem(a, [inner(2 * x[0], v.dx(0)) * dx, inner(2, d) * dx]).solve()
    assert bf.error_norm(found - x[0] ** 2 - 5 / 3) < 1e-10
