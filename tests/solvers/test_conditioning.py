"""What is only badly conditioned gets solved, and "no solution" needs a vector of the kernel."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx.mesh import create_box, locate_entities, meshtags
from ufl import curl, div, dS, ds, dx, grad, inner, sym

import bernstein_forms as bf
from bernstein_forms.solvers.inverses import krylov
from meshes import boundary, shuffled
from problems import arguments, by_cell, constant, held, hooke, relative_error, riesz

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]

LU = {"pc_type": "lu"}
BOTH = pytest.mark.parametrize("options", [{}, LU], ids=["default", "lu"])


def beam(length, options):
    """The sag of a steel beam under its weight, over that of Euler and Bernoulli's theory."""
    mesh = create_box(MPI.COMM_WORLD, [np.zeros(3), np.array([length, 1.0, 1])], [40, 1, 1])
    V, u, v = arguments(mesh, "P", 3, (3,))
    a, L = hooke(u, v, 210e9, 0) * dx, inner(7.7e4, v[2]) * dx
    found = bf.LinearProblem(a, L, held(V), petsc_options=options).solve()
    return bf.integrate(found[2] * dx).real / (7.7e4 * length**5 / (20 * 210e9 / 12))


@BOTH
@pytest.mark.parametrize("length", [100, 2000])
def test_a_slender_clamped_beam(length, options):
    assert beam(length, options) == pytest.approx(1, rel=5e-4)


def test_a_beam_past_double_precision_is_not_called_singular():
    with pytest.raises(RuntimeError, match="too badly conditioned") as error:
        beam(1e5, LU)
    assert "no solution" not in str(error.value)


@BOTH
def test_steel_on_gel(options):
    """The steel is as good as rigid, so the sway goes as 1 / modulus."""
    mesh = shuffled(3, jitter=0)
    (V, u, v), gel = arguments(mesh, "P", 2, (3,)), constant(mesh, 2e5)
    steel = by_cell(mesh, lambda x: x[2] > 0.5)
    a, L = hooke(u, v, 2e11 * steel + gel * (1 - steel), 0.3) * dx, inner(gel, v[0]) * dx
    problem = bf.LinearProblem(a, L, held(V, 2), petsc_options=options)
    expected = problem.solve().copy()
    # At a contrast of 1e11, rounding the steel's coefficients alone changes the sway by 2e-5.
    for gel.value, tolerance in [(2e3, 1e-5), (2, 1e-4)]:
        assert relative_error(problem.solve(), expected) < tolerance


@BOTH
def test_a_floating_conductor_is_right_or_refused_at_any_contrast(options):
    mesh = shuffled(2, 8, jitter=0)
    (V, u, v), c = arguments(mesh, "P", 3), constant(mesh, 1e8)
    inside = by_cell(mesh, lambda x: (abs(x[:2] - 0.375) < 0.125).all(axis=0))
    a, L = (1 + c * inside) * inner(grad(u), grad(v)) * dx, inner(constant(mesh, 0), v) * dx
    bcs = [bf.dirichletbc(V, lambda x: 1 + x[0], boundary(mesh))]
    problem = bf.LinearProblem(a, L, bcs, petsc_options=options)
    expected = problem.solve().copy()
    for c.value in 10.0 ** np.arange(10, 32, 3):
        try:
            assert relative_error(problem.solve(), expected) < 1e-6
        except RuntimeError as error:
            assert c.value.real > 1e14 and "no solution" not in str(error)
        except RuntimeWarning as warning:  # Round-off decides between this and a refusal.
            assert c.value.real > 1e14
            with pytest.warns(RuntimeWarning, match="badly conditioned"):
                found = problem.solve()
            assert relative_error(found, expected) < float(str(warning).split()[-2])


@BOTH
def test_a_free_body_needs_loads_that_balance(options):
    """It is pulled evenly along x. The defect is a moment, which only a rotation shows."""
    mesh = shuffled(3)
    (_, u, v), x = arguments(mesh, "P", 2, (3,)), ufl.SpatialCoordinate(mesh)
    defect, n = constant(mesh, 0), ufl.FacetNormal(mesh)
    L = 1e6 * inner(n[0] + defect * (x[1] - 0.5), v[0]) * ds
    problem = bf.LinearProblem(hooke(u, v, 1e11, 0) * dx, L, petsc_options=options)
    for defect.value in (0, 1e-6):
        strain = sym(grad(problem.solve()))
        assert bf.error_norm(1e5 * strain - ufl.diag(ufl.as_vector([1, 0, 0]))) < 1e-5
        assert problem.method == ("direct" if options else "iterative")
    defect.value = 1e-3
    with pytest.raises(RuntimeError, match="no solution"):
        problem.solve()


@pytest.mark.parametrize("viscosity", [1e-12, 1e21])
def test_stokes_in_a_sealed_box_needs_no_net_source(viscosity):
    mesh = shuffled(2, 4)
    (V, u, v), (_, p, q) = arguments(mesh, "P", 2, (2,)), arguments(mesh, "P", 1)
    mu, defect, y = constant(mesh, viscosity), constant(mesh, 0), ufl.SpatialCoordinate(mesh)[1]
    a = [[mu * inner(grad(u), grad(v)) * dx, inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    L = [mu * inner(y, v[0]) * dx, inner(defect, q) * dx]
    problem = bf.LinearProblem(a, L, [bf.dirichletbc(V, 0, boundary(mesh))])
    expected = problem.solve()[0].copy()
    defect.value = 1e-8
    assert relative_error(problem.solve()[0], expected) < 1e-5
    defect.value = 1e-5
    with pytest.raises(RuntimeError, match="no solution"):
        problem.solve()


def test_convection_has_another_kernel_on_the_left():
    """For -u'' + u' = f with natural conditions, f must be orthogonal to exp(-x), and not to 1."""
    mesh = shuffled(1, 8)
    (_, u, v), x = arguments(mesh, "P", 4), ufl.SpatialCoordinate(mesh)[0]
    a, exact = (inner(grad(u), grad(v)) + inner(u.dx(0), v)) * dx, x**3 / 3 - x**2 / 2
    found = bf.LinearProblem(a, inner(1 - 2 * x + x * x - x, v) * dx).solve()
    assert relative_error(grad(found), grad(exact)) < 1e-8
    with pytest.raises(RuntimeError, match="no solution"):
        bf.LinearProblem(a, inner(x - 0.5, v) * dx).solve()


@pytest.mark.parametrize("rtol", [1e-10, 1e-16])
def test_a_compatible_sheet_of_current_on_a_graded_mesh_stays_iterative(rtol):
    mesh = shuffled(3, 6, jitter=0, ghosts=True)
    sheet = locate_entities(mesh, 2, lambda x: np.isclose(x[2], 0.5))
    mesh.geometry.x[:] = (2 * mesh.geometry.x - 1) ** 3
    V, u, v = arguments(mesh, "N1curl", 2)
    L = inner(1, v[1]("+")) * dS(1, subdomain_data=meshtags(mesh, 2, sheet, 1))
    forms = inner(curl(u), curl(v)) * dx, L, [bf.dirichletbc(V, 0, boundary(mesh))]
    problem = bf.LinearProblem(*forms, petsc_options={"ksp_rtol": rtol})
    expected = bf.LinearProblem(*forms, petsc_options=LU).solve()
    assert relative_error(curl(problem.solve()), curl(expected)) < 1e-8
    assert (problem.method, problem.solver.its < 100) == ("iterative", True)


def test_the_limit_of_iterations_is_where_the_direct_method_takes_over(monkeypatch):
    forms = riesz(shuffled(2, 4), "P", 3)
    problem = bf.LinearProblem(*forms)
    expected, needed = problem.solve().copy(), problem.solver.its
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", needed + 1)
    problem.solve()
    assert problem.method == "iterative"
    monkeypatch.setattr(krylov, "MAX_ITERATIONS", needed - 1)
    with pytest.warns(RuntimeWarning, match="DIVERGED_(MAX_IT|ITS)"):
        assert relative_error(problem.solve(), expected) < 1e-8
