"""LinearProblem and its preconditioner."""

import gc
import weakref

from petsc4py import PETSc

import numpy as np
import pytest
from dolfinx import fem
from ufl import dS, dx, inner, jump

import bernstein_forms as bf
from cases import CASES, PERMUTING
from meshes import WORLD, curved, random_function, shuffled
from problems import assert_solves, constant, iterations, mixed_poisson, riesz

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.mark.parametrize(("family", "n", "degree"), [*CASES, *PERMUTING, ("N1curl", 3, 1)])
def test_same_solution_as_dolfinx(family, n, degree):
    arguments = riesz(shuffled(n), family, degree)
    problem = bf.LinearProblem(*arguments)
    assert_solves(problem, *arguments)
    assert (problem.method, problem.solver.getType()) == ("iterative", "cg")
    assert problem.solver.getOperators()[0].getType() == "python"


@pytest.mark.parametrize(
    "make",
    [lambda: shuffled(3, ghosts=True), lambda: shuffled(3, idle_rank=True), lambda: curved(3)],
)
def test_other_meshes(make):
    arguments = riesz(make(), "N1curl", 2)
    assert_solves(bf.LinearProblem(*arguments), *arguments)
    assert iterations(*arguments) <= 60


@pytest.mark.parametrize(("family", "n"), [("N1curl", 3), ("BDM", 3), ("P", 3), ("N2curl", 2)])
def test_iterations_depend_on_neither_degree_nor_mesh_nor_coefficients(family, n):
    mesh = shuffled(n, 3)
    base = iterations(*riesz(mesh, family, 2, beta=constant(mesh, 1)))
    counts = [iterations(*riesz(mesh, family, 5, beta=constant(mesh, 1)))]
    counts += [iterations(*riesz(mesh, family, 2, beta=constant(mesh, b))) for b in (1e-4, 1e4)]
    fine = shuffled(n, 6)
    counts.append(iterations(*riesz(fine, family, 2, beta=constant(fine, 1))))
    assert max(counts) <= min(60, 1.5 * base)


@pytest.mark.parametrize(
    ("family", "n", "degree", "options"),
    [
        ("RT", 3, 2, {}),
        ("BDM", 2, 3, {"sign": -1}),
        ("RT", 2, 1, {"order": -1, "sign": -1}),
        ("RT", 2, 3, {"scale": 1e6}),
    ],
)
def test_mixed_poisson(family, n, degree, options):
    arguments = mixed_poisson(shuffled(n, idle_rank=n == 2), family, degree, **options)
    problem = bf.LinearProblem(*arguments)
    assert_solves(problem, *arguments)
    assert problem.solver.getType() == "minres"
    assert iterations(*arguments) <= 120


def test_poisson_needs_no_mass_term():
    arguments = riesz(shuffled(2), "P", 3, beta=0)
    assert_solves(bf.LinearProblem(*arguments), *arguments)
    assert iterations(*arguments) <= 60


def test_the_method_follows_the_coefficients():
    mesh = shuffled(2)
    beta = constant(mesh, 1)
    arguments = riesz(mesh, "N1curl", 2, beta=beta)
    problem = bf.LinearProblem(*arguments)
    for value, method in [
        (1, "iterative"),
        (7, "iterative"),
        (-300, "direct"),
        (-5, "iterative"),
        (-200, "direct"),
        (2, "iterative"),
    ]:
        beta.value = value
        assert_solves(problem, *arguments)
        assert problem.method == method
        assert ("indefinite" in problem.reason) == (method == "direct")


def test_forms_out_of_reach_get_mumps():
    mesh = shuffled(2, ghosts=True)
    a, L, bcs = riesz(mesh, "P", 2)
    v, u = a.arguments()
    robin = constant(mesh, 1)
    for extra, words in [
        (100 * inner(u.dx(0), v) * dx, "strong convection"),
        (3 * (inner(u.dx(0), v.dx(1)) - inner(u.dx(1), v.dx(0))) * dx, "far from symmetric"),
        (robin * inner(jump(u.dx(0)), jump(v.dx(0))) * dS, "FFCx"),
    ]:
        problem = bf.LinearProblem(a + extra, L, bcs, petsc_options={"ksp_max_it": 500})
        for robin.value in (1, 2):
            assert_solves(problem, a + extra, L, bcs)
        assert words in problem.reason
        assert problem.solver.getPC().getFactorSolverType() == "mumps"
        with pytest.raises(ValueError, match=words):
            bf.preconditioner(a + extra, bcs)


@pytest.mark.parametrize(
    ("options", "method", "krylov", "pc"),
    [
        ({"ksp_type": "gmres"}, "iterative", "gmres", "python"),
        ({"coarse_pc_type": "gamg", "ksp_view": ":/dev/null"}, "iterative", "cg", "python"),
        ({"pc_type": "cholesky"}, "direct", "preonly", "cholesky"),
        ({"ksp_type": "preonly"}, "direct", "preonly", "lu"),
        ({"ksp_type": "cg", "pc_type": "jacobi"}, "user", "cg", "jacobi"),
    ],
)
def test_the_users_options_win(options, method, krylov, pc):
    arguments = riesz(shuffled(2), "P", 2)
    problem = bf.LinearProblem(*arguments, petsc_options=options)
    assert_solves(problem, *arguments)
    assert (problem.method, problem.solver.type, problem.solver.getPC().type) == (
        method,
        krylov,
        pc,
    )
    assert not any(key.startswith("bernstein_") for key in PETSc.Options().getAll())


def test_coarse_solver_is_an_option():
    arguments = riesz(shuffled(2, 12), "P", 2)
    weak = bf.LinearProblem(
        *arguments, petsc_options={"ksp_rtol": 1e-8, "coarse_pc_type": "jacobi"}
    )
    weak.solve()
    assert weak.solver.its > 1.5 * iterations(*arguments)


def test_failures_raise_and_keep_the_old_solution():
    mesh = shuffled(2)
    a, L, bcs = riesz(mesh, "RT", 2)
    u = fem.Function(a.arguments()[1].ufl_function_space())
    u.x.array[:] = 5
    with pytest.raises(RuntimeError, match=r"DIVERGED_(MAX_IT|ITS) after 2 iterations"):
        bf.LinearProblem(a, L, bcs, petsc_options={"ksp_max_it": 2}, u=u).solve()
    assert (u.x.array == 5).all()
    with pytest.raises(RuntimeError, match="singular"):
        bf.LinearProblem(*riesz(mesh, "P", 2, beta=0)[:2]).solve()
    with pytest.raises(RuntimeError, match=r"finite|NAN|PCSETUP|PC_FAILED"):
        bf.LinearProblem(*riesz(mesh, "P", 2, beta=constant(mesh, np.nan))).solve()
    _, other_L, other_bcs = riesz(mesh, "RT", 2)
    for arguments, words in [
        ((a, a), "L must"),
        ((a, other_L), "L must"),
        ((a, L, other_bcs), "another space"),
    ]:
        with pytest.raises(ValueError, match=words):
            bf.LinearProblem(*arguments)


def test_a_problem_in_a_cycle_may_be_collected_on_one_rank():
    arguments = riesz(shuffled(2), "P", 2)
    cycle = [bf.LinearProblem(*arguments, petsc_options={"pc_type": "lu"})]
    cycle[0].solve()
    cycle.append(cycle)
    dropped = weakref.ref(cycle[0])
    del cycle
    if WORLD.rank == 0:
        gc.collect()
    assert WORLD.allreduce(dropped() is None) > 0
    assert_solves(bf.LinearProblem(*arguments), *arguments)


def test_preconditioner_alone_is_symmetric_and_serves_a_users_ksp():
    a, _, bcs = riesz(shuffled(3), "N1curl", 3)
    pc, A = bf.preconditioner(a, bcs), bf.assemble_matrix(a, bcs)
    f, g = (random_function(a.arguments()[0].ufl_function_space(), seed) for seed in (1, 2))
    x, y, Px, Py = f.x.petsc_vec, g.x.petsc_vec, *A.createVecs()
    pc.apply(x, Px)
    pc.apply(y, Py)
    assert Px.dot(y) == pytest.approx(x.dot(Py), rel=1e-10)
    ksp = PETSc.KSP().create(A.comm)
    ksp.setPC(pc)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-10, max_it=60)
    ksp.solve(A @ x, Px)
    assert (Px - x).norm() < 1e-8 * x.norm()
