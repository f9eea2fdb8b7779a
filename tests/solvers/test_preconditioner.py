"""The cases that need the preconditioner's special parts, and what a second solve redoes."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from ufl import div, ds, dx, grad, inner, sym

import bernstein_forms as bf
from bernstein_forms.preconditioning import cycle
from bernstein_forms.preconditioning.functions import subspace
from bernstein_forms.preconditioning.stages import coarse
from meshes import boundary, random_function, shuffled
from problems import DERIVATIVES, arguments, assert_solves, constant, iterations, riesz

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]


@pytest.mark.parametrize(("family", "n"), [("P", 3), ("N1curl", 3), ("RT", 3), ("RT", 2)])
def test_multigrid_for_the_coarse_problem(family, n, monkeypatch):
    for k in range(n):
        monkeypatch.setitem(coarse.MAX_DIRECT, (n, k), 0)
    counts = []
    for size in (3, 8) if n == 3 else (8, 32):
        mesh = shuffled(n, size)
        a, L, _ = riesz(mesh, family, 2, beta=constant(mesh, 1))
        wall = bf.dirichletbc(a.arguments()[0].ufl_function_space(), 0, boundary(mesh))
        counts.append(iterations(a, L, [wall]))
    assert counts[1] <= min(50, 2 * counts[0])
    forms = riesz(mesh := shuffled(n, 3), family, 2, beta=constant(mesh, 1))
    assert_solves(bf.LinearProblem(*forms), *forms)


@pytest.mark.parametrize("family", ["P", "N1curl", "RT"])
@pytest.mark.parametrize("aspect", [10, 1e4])
@pytest.mark.parametrize("share", [0.25, 1])
def test_flat_cells_at_any_angle(family, aspect, share):
    mesh = shuffled(3, 4, jitter=0, idle_rank=share == 1)
    x = mesh.geometry.x
    x[:, 2] = np.minimum(x[:, 2], share) / aspect + np.maximum(x[:, 2] - share, 0)
    x[:] = x @ np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    assert iterations(*riesz(mesh, family, 2, beta=constant(mesh, 1))) <= 80


@pytest.mark.parametrize("n", [2, 3])
def test_elasticity(n):
    mesh = shuffled(n)
    V, u, v = arguments(mesh, "P", 3, (n,))
    a = (2 * inner(sym(grad(u)), grad(v)) + 1.5 * inner(div(u), div(v))) * dx
    forms = a, inner(random_function(V), v) * dx, [bf.dirichletbc(V, 0, boundary(mesh)[::2])]
    assert_solves(bf.LinearProblem(*forms), *forms)
    assert iterations(*forms) <= 50


def test_a_robin_term_and_a_coefficient_that_jumps_inside_cells():
    mesh = shuffled(2, 6)
    (_, u, v), x = arguments(mesh, "P", 3), ufl.SpatialCoordinate(mesh)
    alpha = ufl.conditional(x[0] + 0.3 * x[1] < 0.55, 1e4, 1)
    forms = inner(alpha * grad(u), grad(v)) * dx + 5 * inner(u, v) * ds, inner(x[0], v) * dx, []
    assert_solves(bf.LinearProblem(*forms), *forms)
    assert iterations(*forms) <= 50


def test_a_second_solve_redoes_only_what_changed(monkeypatch):
    calls = []
    for owner, name in [(cycle.Cycle, "update"), (subspace.Subspace, "__init__")]:
        method = getattr(owner, name)
        monkeypatch.setattr(
            owner, name, lambda *args, f=method: calls.append(f.__name__) or f(*args)
        )
    mesh = shuffled(3)
    beta = constant(mesh, 1)
    a, L, bcs = riesz(mesh, "N1curl", 2, beta=beta)
    problem, (source,) = bf.LinearProblem(a, L, bcs), L.coefficients()
    problem.solve()
    assert "__init__" in calls
    calls.clear()
    source.x.array[:] **= 2
    bcs[0].update()  # It is the boundary data too, and jumps. DOLFINx's solver needs this call.
    assert_solves(problem, a, L, bcs)
    assert calls == []
    beta.value = 2
    assert_solves(problem, a, L, bcs)
    assert calls == ["update"]


@pytest.mark.parametrize("family", ["N1curl", "RT"])
def test_a_mass_term_may_come_and_go(family):
    """Without it the smoother leaves out the closed forms, which it needs again afterwards."""
    mesh = shuffled(3)
    (V, u, v), d, beta = arguments(mesh, family, 3), DERIVATIVES[family], constant(mesh, 0)
    exact = random_function(V)
    a = (inner(d(u), d(v)) + beta * inner(u, v)) * dx
    problem = bf.LinearProblem(a, ufl.action(a, exact))
    for beta.value in (0, 1, 0):
        error = problem.solve() - exact
        assert bf.error_norm(error if beta.value else d(error)) < 1e-7 * bf.error_norm(d(exact))
        assert problem.method == "iterative"
        assert problem.solver.its <= 50


def test_a_users_preconditioner_without_a_mass_term_is_definite_on_any_load():
    """The solver's own may assume loads that are free of divergence. This one may not."""
    mesh = shuffled(3, 1, comm=MPI.COMM_SELF)
    _, u, v = arguments(mesh, "N1curl", 3)
    pc = bf.preconditioner(inner(ufl.curl(u), ufl.curl(v)) * dx)
    (load, result), rows = pc.getOperators()[0].createVecs(), []
    for unit in np.eye(load.size):
        load.array = unit
        pc.apply(load, result)
        rows.append(result.array.copy())
    values = np.linalg.eigvalsh(rows)
    assert values[0] > 1e-12 * values[-1]
