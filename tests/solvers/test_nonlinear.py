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
from problems import DIRECT, arguments, constant, held, relative_error

pytestmark = pytest.mark.parallel

TIGHT = {"snes_rtol": 1e-11, "snes_stol": 0}


def p_laplacian(mesh, degree=3):
    V, x = bf.functionspace(mesh, ("P", degree)), ufl.SpatialCoordinate(mesh)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = inner((0.1 + inner(grad(u), grad(u))) * grad(u), grad(v)) * dx - inner(1, v) * dx
    return F + inner(u**3, v) * ds, u, [bf.dirichletbc(V, x[0], boundary(mesh)[::2])]


def assert_like_dolfinx(F, u, bcs, options=None, theirs=None, **keywords):
    functions = u if isinstance(u, list) else [u]
    problem = bf.NonlinearProblem(F, u, bcs=bcs, petsc_options=TIGHT | (options or {}), **keywords)
    assert problem.solve() is u
    found = [w.x.array.copy() for w in functions]
    for w in functions:
        w.x.array[:] = 0
    theirs = dolfinx.fem.petsc.NonlinearProblem(
        F,
        u,
        bcs=bcs,
        petsc_options=TIGHT | DIRECT | (theirs or {}),
        petsc_options_prefix="theirs_",
        **keywords,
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
    for word in (False, "no", "off", 0):
        options = {"snes_max_it": 1, "snes_error_if_not_converged": word}
        u.x.array[:] = 0
        lenient = bf.NonlinearProblem(F, u, bcs=bcs, petsc_options=options)
        assert largest(lenient.solve().x.array) > 0 > lenient.solver.reason


def test_newton_falls_back_on_the_direct_method():
    broken = {"coarse_ksp_type": "richardson", "coarse_ksp_richardson_scale": -50}
    broken |= {"coarse_ksp_max_it": 1, "coarse_ksp_norm_type": "none"}
    with pytest.warns(RuntimeWarning, match="fell back"):
        assert assert_like_dolfinx(*p_laplacian(shuffled(2, 4)), broken).method == "direct"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wall", ["condition", "penalty"])
def test_units_do_not_matter(wall):
    mesh = shuffled(2, 4)
    (V, _, v), factor, unit = arguments(mesh, "P", 2), constant(mesh, 1), constant(mesh, 1)
    u, exact, counts = fem.Function(V), 2 * ufl.SpatialCoordinate(mesh)[0], set()
    w, bc = u / unit, bf.dirichletbc(V, unit * exact, boundary(mesh))
    F = factor * (inner((1 + w * w) * grad(w), grad(v)) + inner(8 * exact, v)) * dx
    if wall == "penalty":
        F += 1e18 * factor * inner(w - exact, v) * ds
    problem = bf.NonlinearProblem(F, u, bcs=[bc] * (wall == "condition"))
    for factor.value, unit.value in [(1, 1), (1e-20, 1), (1e20, 1), (1, 1e-20), (1e-9, 1e20)]:
        u.x.array[:] = 0
        bc.update()
        problem.solve()
        counts.add(problem.solver.its)
        for _ in range(3):  # The last of these start at round-off.
            assert relative_error(w, exact) < 1e-7
            problem.solve()
    assert len(counts) == 1


def test_a_field_in_small_units_is_not_left_behind():
    mesh = shuffled(2)
    (V, _, v), (Q, _, q) = arguments(mesh, "P", 1), arguments(mesh, "P", 2)
    u, p = fem.Function(V), fem.Function(Q)
    F = [1e12 * inner(u - 1e9, v) * dx, 1e-12 * inner(1e9 * p + (1e9 * p) ** 3 - 10, q) * dx]
    bf.NonlinearProblem(F, [u, p]).solve()
    assert largest(1e9 * p.x.array - 2) < 1e-7


@pytest.mark.parametrize(("start", "load", "root"), [(30, 2, np.log(2)), (1, 1, 0)])
def test_a_poor_first_guess_does_not_set_the_goal(start, load, root):
    V, _, v = arguments(mesh := shuffled(2), "P", 2)
    (u := fem.Function(V)).x.array[:] = start
    F = (inner(grad(u), grad(v)) + inner(ufl.exp(u) - constant(mesh, load), v)) * dx(degree=4)
    assert largest(bf.NonlinearProblem(F, u).solve().x.array - root) < 1e-7


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("options", [{}, DIRECT], ids=["default", "lu"])
@pytest.mark.parametrize("degree", [1, 2])
def test_iron_that_saturates(degree, options):
    """DOLFINx's own classes need a small gauge term."""
    mesh, fields = shuffled(3, 4 - degree), []
    for library, gauge in [(bf, 0), (fem, 1e-7)]:
        V = library.functionspace(mesh, ("N1curl", degree))
        A, v = fem.Function(V), ufl.TestFunction(V)
        H = (1 - 0.9 / (1 + inner(curl(A), curl(A)))) * curl(A)
        F = (inner(H, curl(v)) + gauge * inner(A, v) - inner(1, v[2])) * dx(degree=4)
        bcs = [bf.dirichletbc(V, 0, boundary(mesh))]
        if gauge:
            problem = dolfinx.fem.petsc.NonlinearProblem(
                F, A, bcs=bcs, petsc_options=DIRECT, petsc_options_prefix="theirs_"
            )
        else:
            problem = bf.NonlinearProblem(F, A, bcs=bcs, petsc_options=options)
        for _ in range(1 if gauge else 3):
            problem.solve()
        fields.append(curl(A))
    assert relative_error(*fields) < 1e-6


def rubber(length, poisson):
    """A neo-Hookean bar under a load, and its unknown."""
    mesh = shuffled(3, jitter=0)
    mesh.geometry.x[:, 0] *= length
    (V, _, v), load, nu = arguments(mesh, "P", 2, (3,)), constant(mesh, 0), constant(mesh, poisson)
    G = ufl.Identity(3) + grad(u := fem.Function(V))
    stress = G + (2 * nu / (1 - 2 * nu) * ufl.ln(ufl.det(G)) - 1) * ufl.inv(G).T
    return (inner(stress, grad(v)) - inner(load, v[2])) * dx(degree=4), u, held(V), load


@pytest.mark.filterwarnings("ignore:The solve was direct")
@pytest.mark.parametrize(("length", "poisson", "force"), [(20, 0.3, 2e-5), (1, 0.4999, 1e-2)])
def test_steps_that_are_hard_for_the_iterative_method(length, poisson, force):
    F, u, bcs, load = rubber(length, poisson)
    load.value = force
    assert_like_dolfinx(
        F, u, bcs, {"snes_linesearch_type": "basic"}, theirs={"snes_linesearch_type": "basic"}
    )


def test_a_strain_that_is_mostly_round_off():
    F, u, bcs, load = rubber(3, 0.3)
    problem, found = bf.NonlinearProblem(F, u, bcs=bcs), []
    for load.value in (1e-7, 1e-12):
        u.x.array[:] = 0
        found.append(bf.error_norm(problem.solve()) / load.value)
    assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_no_root_is_an_error():
    V, _, v = arguments(shuffled(2), "P", 2)
    (u := fem.Function(V)).x.array[:] = 0.3
    F = (inner(grad(u), grad(v)) + inner(1 + u * u, v)) * dx
    with pytest.raises(RuntimeError, match="Newton's method failed"):
        bf.NonlinearProblem(F, u).solve()


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "preonly", "pc_type": "gamg"},
        {"ksp_type": "gmres", "ksp_max_it": 3, "ksp_convergence_test": "skip"},
        {"snes_ksp_ew": None},
        {"snes_linesearch_type": "cp"},
        {"snes_lag_jacobian": 2},
        {"snes_fd_color": None, "pc_type": "lu"},
    ],
    ids=str,
)
def test_inexact_steps_and_other_options_reach_the_same_solution(options):
    F, u, bcs = p_laplacian(shuffled(2, 4))
    expected = bf.NonlinearProblem(F, u, bcs=bcs).solve().copy()
    u.x.array[:] *= 0.9
    assert (
        relative_error(bf.NonlinearProblem(F, u, bcs=bcs, petsc_options=options).solve(), expected)
        < 1e-6
    )


def test_the_snes_can_be_run_by_hand():
    F, u, bcs = p_laplacian(shuffled(2, 4))
    problem = bf.NonlinearProblem(F, u, bcs=bcs)
    for _ in range(2):
        problem.x.zeroEntries()
        problem.solver.solve(None, problem.x)
        by_hand = problem.x.array.copy()
        problem.solve()
        assert largest(by_hand - problem.x.array) < 1e-6 < problem.solver.reason
