"""NonlinearProblem, against DOLFINx's and against exact solutions."""

import weakref

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import curl, div, dS, ds, dx, grad, inner

import bernstein_forms as bf
from meshes import boundary, largest, shuffled
from problems import DIRECT, constant

pytestmark = pytest.mark.parallel

TIGHT = {"snes_rtol": 1e-11, "snes_stol": 0}


def p_laplacian(mesh, degree=3):
    V, x = bf.functionspace(mesh, ("P", degree)), ufl.SpatialCoordinate(mesh)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = inner((0.1 + inner(grad(u), grad(u))) * grad(u), grad(v)) * dx - inner(1, v) * dx
    return F + inner(u**3, v) * ds, u, [bf.dirichletbc(V, x[0], boundary(mesh)[::2])]


def assert_like_dolfinx(F, u, bcs, options=None, **keywords):
    functions = u if isinstance(u, list) else [u]
    problem = bf.NonlinearProblem(F, u, bcs=bcs, petsc_options=TIGHT | (options or {}), **keywords)
    assert problem.solve() is u
    found = [w.x.array.copy() for w in functions]
    for w in functions:
        w.x.array[:] = 0
    theirs = dolfinx.fem.petsc.NonlinearProblem(
        F, u, bcs=bcs, petsc_options=TIGHT | DIRECT, petsc_options_prefix="theirs_", **keywords
    )
    theirs.solve()
    assert problem.solver.its <= theirs.solver.its + 1
    for w, values in zip(functions, found, strict=True):
        assert largest(w.x.array - values) < 1e-8 * largest(values)
    return problem


@pytest.mark.parametrize(
    ("options", "method"), [({}, "iterative"), (DIRECT, "direct"), ({"pc_type": "bjacobi"}, "user")]
)
def test_the_p_laplacian(options, method):
    problem = assert_like_dolfinx(*p_laplacian(shuffled(2, 4)), options)
    assert (problem.method, problem.F.rank, problem.J.rank) == (method, 1, 2)
    assert problem.b.norm() < 1e-9 < problem.A.norm()
    dropped = weakref.ref(problem)
    del problem
    assert dropped() is None


@pytest.mark.parametrize("kind", [None, "nest"])
def test_blocks_and_terms_for_ffcx(kind):
    mesh = shuffled(2, ghosts=True)
    V, Q = bf.functionspace(mesh, ("RT", 2)), bf.functionspace(mesh, ("DG", 1))
    (sigma, p), (tau, q) = map(fem.Function, (V, Q)), map(ufl.TestFunction, (V, Q))
    F = [inner((1 + inner(sigma, sigma)) * sigma, tau) * dx + inner(p, div(tau)) * dx]
    F[0] += inner(ufl.jump(sigma), ufl.jump(tau)) * dS
    F.append(inner(div(sigma) - 1, q) * dx)
    assert_like_dolfinx(F, [sigma, p], [bf.dirichletbc(V, (1, 0), boundary(mesh)[::2])], kind=kind)


@pytest.mark.parametrize("defect", [0, 1e-3])
def test_saturating_magnetostatics_needs_no_gauge(defect, recwarn):
    mesh = shuffled(3)
    V, x = bf.functionspace(mesh, ("N1curl", 3)), ufl.SpatialCoordinate(mesh)
    A, v = fem.Function(V), ufl.TestFunction(V)

    def H(B):
        return (0.01 + inner(B, B) / (1 + inner(B, B))) * B

    exact = ufl.as_vector([x[1] ** 2, x[0] * x[2], 2 * x[0] + x[1]])
    F = inner(H(curl(A)) - H(curl(exact)), curl(v)) * dx(degree=6)
    potential = fem.Function(bf.functionspace(mesh, ("P", 1)))
    bf.interpolate(potential, lambda x: (abs(x - 0.5) < 0.2).all(axis=0))
    F += constant(mesh, defect) * inner(grad(potential), v) * dx
    bcs = [bf.dirichletbc(V, exact, boundary(mesh))]
    A.interpolate(lambda x: np.array([0 * x[0], 0 * x[0], 2 * x[0]]))
    problem = bf.NonlinearProblem(F, A, bcs=bcs, petsc_options=TIGHT)
    for _ in range(2):
        problem.solve()
        assert problem.method == "iterative"
        assert bf.error_norm(curl(A - exact)) < 1e-8
        assert bf.error_norm(A) < 3
        A.x.array[:] *= 0.99
    assert any("was removed" in str(w.message) for w in recwarn) == (defect > 0)


def test_bounds():
    mesh = shuffled(2, 4)
    F, u, _ = p_laplacian(mesh)
    problem = bf.NonlinearProblem(F, u, petsc_options={"snes_type": "vinewtonrsls"})
    lower, upper = fem.Function(u.function_space), fem.Function(u.function_space)
    lower.x.array[:], upper.x.array[:], u.x.array[:] = PETSc.NINFINITY, 0.7, 0.5
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    low, high = bf.bounds(problem.solve())
    assert 0.5 < low < high == 0.7
    assert "bounds" in problem.reason


def test_a_failure_keeps_the_guess_and_the_problem():
    F, u, bcs = p_laplacian(shuffled(2, 4))
    problem = bf.NonlinearProblem(F, u, bcs=bcs, petsc_options={"snes_max_it": 1})
    with pytest.raises(RuntimeError, match="DIVERGED_MAX_IT after 1 steps"):
        problem.solve()
    assert not u.x.array.any()
    problem.solver.setTolerances(max_it=50)
    assert largest(problem.solve().x.array) > 0.5
    options = {"snes_max_it": 1, "snes_error_if_not_converged": False}
    u.x.array[:] = 0
    lenient = bf.NonlinearProblem(F, u, bcs=bcs, petsc_options=options)
    assert largest(lenient.solve().x.array) > 0 > lenient.solver.reason


def test_newton_falls_back_on_the_direct_method():
    broken = {"coarse_ksp_type": "richardson", "coarse_ksp_richardson_scale": -50}
    broken |= {"coarse_ksp_max_it": 1, "coarse_ksp_norm_type": "none"}
    with pytest.warns(RuntimeWarning, match="fell back"):
        assert assert_like_dolfinx(*p_laplacian(shuffled(2, 4)), broken).method == "direct"
