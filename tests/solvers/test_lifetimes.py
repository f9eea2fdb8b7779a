"""Dropping a problem runs nothing collective, and its memory still comes back."""

import gc
import resource
import weakref
from pathlib import Path

from petsc4py import PETSc

import pytest
from ufl import curl, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.solvers.modes.pencil import Pencil
from meshes import WORLD, largest, shuffled
from problems import arguments, by_cell, constant

pytestmark = pytest.mark.parallel

LU = {"pc_type": "lu"}
MEASURES_MEMORY = pytest.mark.skipif(
    WORLD.size > 2 or not Path("/proc/self/statm").exists(),
    reason="It asks Linux for the memory, and ranks that share a core wait long for each other.",
)


def solved(options=LU, kind=bf.LinearProblem):
    """-Δu + u = 1 with natural conditions, so u = 1."""
    _, u, v = arguments(shuffled(2), "P", 2)
    a, L = (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(1, v) * dx
    problem = bf.LinearProblem(a, L, petsc_options=options)
    if kind is bf.NonlinearProblem:
        problem = kind(a * problem.u - L, problem.u, petsc_options=options)
    assert largest(problem.solve().x.array - 1) < 1e-8
    return problem


@pytest.mark.parametrize("kind", [bf.LinearProblem, bf.NonlinearProblem])
@pytest.mark.parametrize("part", ["problem", "solver", "pc", "factors", "matrix", "cycle"])
def test_one_rank_may_hold_on_to_any_part(part, kind):
    problem = solved(kind=kind)
    pc = (problem.solver.ksp if kind is bf.NonlinearProblem else problem.solver).getPC()
    parts = {"problem": problem, "solver": problem.solver, "pc": pc, "matrix": problem.A}
    parts |= {"factors": pc.getFactorMatrix(), "cycle": [problem]}
    parts["cycle"].append(parts["cycle"])
    held = parts[part] if WORLD.rank == 0 else None
    del problem, pc, parts
    if WORLD.rank > 0:
        gc.collect()
    solved()
    assert not isinstance(held, PETSc.Object) or held.getType()
    del held
    solved()


def test_ranks_may_drop_problems_in_any_order():
    problems = [solved() for _ in range(4)][:: 1 if WORLD.rank else -1]
    while problems:
        problems.pop()
        solved({})


def test_a_dropped_problem_is_freed_by_the_next_one_at_the_latest():
    problem = solved({})
    held = [problem.solver.getPC(), problem.solver.getOperators()[0]]
    contexts = [weakref.ref(item.getPythonContext()) for item in held]
    del held, problem
    if WORLD.size > 1:
        solved()
    assert [context() for context in contexts] == [None, None]


@pytest.mark.parametrize(
    "make",
    [
        bf.operator,
        bf.preconditioner,
        bf.assemble_matrix,
        lambda a: bf.operator([[a]], kind="nest"),
        lambda a: bf.assemble_vector(inner(1, a.arguments()[0]) * dx),
    ],
)
def test_a_dropped_matrix_or_vector_lets_go_of_its_mesh(make):
    def mesh_of_a_dropped_one():
        _, u, v = arguments(mesh := shuffled(2), "P", 2)
        make(inner(u, v) * dx)
        return weakref.ref(mesh)

    mesh = mesh_of_a_dropped_one()
    mesh_of_a_dropped_one()
    gc.collect()
    assert mesh() is None


def test_the_factors_for_eigenmodes_do_not_wait_for_the_garbage_collector(monkeypatch):
    pencils, make = [], Pencil.__init__

    def recorded(pencil, *given):
        pencils.append(weakref.ref(pencil))
        make(pencil, *given)

    monkeypatch.setattr(Pencil, "__init__", recorded)
    _, u, v = arguments(shuffled(2), "N1curl", 2)
    gc.disable()
    try:
        bf.eigenmodes(inner(curl(u), curl(v)) * dx, inner(u, v) * dx, count=1)
        assert [pencil() for pencil in pencils] == [None]
    finally:
        gc.enable()


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


@pytest.mark.slow
@MEASURES_MEMORY
@pytest.mark.parametrize("options", [{}, LU], ids=["default", "lu"])
def test_memory_stays_flat_over_200_problems_on_new_meshes(options):
    """Each has a solver for Gauss's law too, and takes several MB."""
    sizes = []
    for _ in range(200):
        _, u, v = arguments(mesh := shuffled(2, 16), "N1curl", 3)
        a = (inner(curl(u), curl(v)) + constant(mesh, 1e-14) * inner(u, v)) * dx
        bf.LinearProblem(a, inner(1, v[0]) * dx, petsc_options=options).solve()
        sizes.append(resident_bytes())
    assert min(sizes[-20:]) - max(sizes[30:50]) < 15e6


@pytest.mark.slow
@MEASURES_MEMORY
@pytest.mark.filterwarnings("ignore:The solution is right")
def test_memory_stays_flat_in_a_sweep_that_makes_floating_conductors_come_and_go():
    """Each solve then needs a new basis of the closed fields, and every other one new factors."""
    _, u, v = arguments(mesh := shuffled(2, 33, jitter=0), "N1curl", 1)
    sigma, metal = constant(mesh, 0), by_cell(mesh, lambda x: (33 * x[:2] % 2 > 1).all(axis=0))
    a = (inner(curl(u), curl(v)) + (sigma * metal + 1e-12) * inner(u, v)) * dx
    problem, sizes = bf.LinearProblem(a, inner(1, v[0]) * dx), []
    for sigma.value in [0, 1] * 30:
        problem.solve()
        sizes.append(resident_bytes())
    assert min(sizes[-10:]) - max(sizes[10:20]) < 15e6
