"""A loop over a frequency reuses earlier solutions, and each result still meets the tolerance."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import curl, dx, inner

import bernstein_forms as bf
from bernstein_forms.preconditioning.cycle import Cycle
from bernstein_forms.solvers.inverses.history import CAPACITY, History
from meshes import WORLD, boundary, shuffled
from problems import DIRECT, IS_COMPLEX, arguments, constant, relative_error

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


@pytest.fixture
def set_ups(monkeypatch):
    calls, update = [], Cycle.update
    monkeypatch.setattr(Cycle, "update", lambda *given: (calls.append(1), update(*given)))
    return calls


def cavity(**options):
    """A problem, its wavenumber, its source and its forms."""
    mesh = shuffled(3, 3)
    (V, u, v), x, k = arguments(mesh, "N1curl", 3), ufl.SpatialCoordinate(mesh), constant(mesh, 2)
    source = fem.Constant(mesh, np.array([1, 0, 0], k.dtype))
    a = (inner(curl(u), curl(v)) - k * k * (1 - 0.01j if IS_COMPLEX else 1) * inner(u, v)) * dx
    forms = a, inner(source * (1 + x[1]), v) * dx, [bf.dirichletbc(V, 0, boundary(mesh))]
    return bf.LinearProblem(*forms, petsc_options={"ksp_rtol": 1e-8} | options), k, source, forms


def relative_residual(problem, a, _, bcs):
    return (problem.b - bf.operator(a, bcs) @ problem.x).norm() / problem.b.norm()


def test_a_band_with_a_resonance_costs_a_few_solves(set_ups):
    (problem, k, _, forms), counts = cavity(), []
    for k.value in np.linspace(4, 5, 3 * CAPACITY):
        problem.solve()
        counts.append(problem.solver.its)
        assert problem.solver.getConvergedReason() > 0 and problem.method == "iterative"
        assert relative_residual(problem, *forms) < 1.01e-8
    assert sum(counts) < len(counts) * counts[0] / 4 and len(set_ups) < len(counts) / 4
    assert relative_error(problem.u, bf.LinearProblem(*forms, petsc_options=DIRECT).solve()) < 1e-6


def test_other_sources_repeat_no_set_up(set_ups):
    problem, _, source, _ = cavity()
    for source.value in [*np.eye(3), np.zeros(3)]:
        problem.solve()
    assert len(set_ups) == 1 and not problem.x.norm()


def test_jumps_and_new_conditions_in_a_sweep():
    problem, k, source, forms = cavity()
    V = forms[0].arguments()[0].ufl_function_space()
    for step, k.value in enumerate([2, 2.01, 0.3, 5.5, 5.5, 2.02, 2.03, 2.04]):
        source.value[step % 3] = step + 1
        if step == 6:
            forms[2][:] = [bf.dirichletbc(V, 0, boundary(V.mesh)[::2])]
        problem.solve()
        assert problem.method == "iterative" and relative_residual(problem, *forms) < 1.01e-8


def test_a_solver_of_the_users_gets_no_guess():
    (problem, k, *_), counts = cavity(ksp_type="fgmres"), []
    for k.value in (2, 2.001, 2.002):
        problem.solve()
        counts.append(problem.solver.its)
    assert min(counts) >= counts[0] - 1


def test_the_history_spans_the_latest_solutions_and_no_more():
    history, rng = History(WORLD, 200), np.random.default_rng(WORLD.rank)
    solutions = rng.normal(size=(CAPACITY + 5, 200))
    for x in solutions:
        history.add(x, version=1)
    errors = [np.abs(history.best(lambda y: 2 * y, 2 * x) - x).max() for x in solutions]
    assert min(errors[:5]) > 0.1 and max(errors[5:]) < 1e-12


def test_frequencies_far_apart_cost_no_more_than_alone():
    (problem, k, *_), counts = cavity(), []
    for k.value in (1, 3.5, 0.5):
        (alone, own, *_) = cavity()
        own.value = k.value
        problem.solve()
        alone.solve()
        counts.append(problem.solver.its - alone.solver.its)
    assert max(counts) <= 2
