"""The twin matrix of docs/dolfinx.md: each use gives the same with Basix's element for the space.

A scenario takes a factory like `bf.element` and returns an array that does not depend on the basis.
"""

from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem, assemble_matrix
from dolfinx.mesh import locate_entities_boundary
from ufl import dS, ds, dx, inner

import bernstein_forms as bf
from cases import CELLS, FAMILIES
from meshes import (
    WORLD,
    boundary,
    curved,
    from_arrays,
    integral,
    interpolate,
    largest,
    polynomial,
    random_function,
    shuffled,
    surface,
    values,
)

pytestmark = pytest.mark.parallel

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
SETTINGS = {"petsc_options_prefix": "twin_"}
DEGREE = 3
MAKERS = [bf.element, basix.ufl.element]


def space(make, family, mesh, degree=DEGREE, **options):
    element = make(family, CELLS[mesh.topology.dim], degree, dtype=mesh.geometry.x.dtype, **options)
    return fem.functionspace(mesh, element)


def member(V, dtype=None):
    """A polynomial that lies in the space, so that both interpolants are that polynomial."""
    u = fem.Function(V, dtype=dtype)
    phase = 1 + 2j if np.iscomplexobj(u.x.array) else 1
    u.interpolate(
        lambda x: phase * polynomial(x, V.value_shape, V.ufl_element().embedded_subdegree)
    )
    u.x.scatter_forward()
    return u


def project(V, extra=None, bcs=()):
    """The Galerkin solution for data outside the space."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    x, measure = ufl.SpatialCoordinate(V.mesh), dx(degree=8)
    f = (
        ufl.sin(3 * x[0] + x[1])
        * ufl.as_tensor((1.0 + np.indices(u.ufl_shape).sum(axis=0)).tolist())
        if u.ufl_shape
        else ufl.sin(3 * x[0] + x[1])
    )
    a = inner(u, v) * measure + (extra(u, v) if extra else 0)
    return LinearProblem(
        a, inner(f, v) * measure, bcs=bcs, petsc_options=DIRECT, **SETTINGS
    ).solve()


def solve_with_dirichlet_data(make, family):
    V = space(make, family, shuffled(3), 2)
    return values(
        project(V, bcs=[] if family == "DG" else [bf.dirichletbc(V, member(V), boundary(V.mesh))])
    )


def mixed(make, family):
    parts = [make("P", "triangle", 3), make(family, "triangle", DEGREE)]
    W = fem.functionspace(shuffled(2), basix.ufl.mixed_element(parts))
    return values(project(W, lambda u, v: 0.5 * inner(u[0], v[1]) * dx).sub(1))


def blocked(make, family):
    return values(project(space(make, family, shuffled(2), shape=(3,))))


def symmetric(make, family):
    u = project(space(make, family, shuffled(2), shape=(2, 2), symmetry=True))
    return values(bf.to_lagrange(u))


def bubbles(family):
    """An element with only the interior functions of a built-in one."""
    if family in ("P", "DG"):
        return basix.ufl.element("Bubble", "triangle", 3)
    e = basix.ufl.element(family, "triangle", 2).basix_element
    x = [[points[: None if dim == 2 else 0] for points in row] for dim, row in enumerate(e.x)]
    M = [[m if dim == 2 else m[:0, :, :0] for m in row] for dim, row in enumerate(e.M)]
    span = e.coefficient_matrix[e.entity_dofs[2][0]]
    return basix.ufl.custom_element(
        e.cell_type, [2], span, x, M, 0, e.map_type, e.sobolev_space, False, -1, 2
    )


def enriched(make, family):
    element = basix.ufl.enriched_element([make(family, "triangle", 1), bubbles(family)])
    return values(project(fem.functionspace(shuffled(2), element)))


def expression_and_eval(make, family):
    u = member(space(make, family, shuffled(3), 2))
    cells = np.arange(len(u.function_space.dofmap.list))
    gradient = fem.Expression(ufl.grad(u), np.array([[0.1, 0.2, 0.3]])).eval(
        u.function_space.mesh, cells
    )
    return np.concatenate([gradient.ravel(), values(u).ravel()])


def interpolation_with_built_in_elements(make, family):
    mesh = shuffled(3)
    source = random_function(space(basix.ufl.element, family, mesh))
    u, back = fem.Function(space(make, family, mesh)), fem.Function(source.function_space)
    u.interpolate(source)
    back.interpolate(u)
    nodal = fem.Function(fem.functionspace(mesh, ("DG", DEGREE, u.ufl_shape or None)))
    nodal.interpolate(u)
    u.interpolate(nodal)
    return np.concatenate([back.x.array, nodal.x.array, values(u).ravel()])


def non_matching_meshes(make, family):
    source, target = (
        member(space(make, family, shuffled(2, 4))),
        fem.Function(space(make, family, shuffled(2))),
    )
    cells = np.arange(len(target.function_space.dofmap.list), dtype=np.int32)
    data = fem.create_interpolation_data(target.function_space, source.function_space, cells, 1e-8)
    target.interpolate_nonmatching(source, cells, data)
    return values(target)


def facet_integrals(make, family):
    def extra(u, v):
        return (
            inner(u, v) * ds
            + inner(ufl.jump(u), ufl.jump(v)) * dS
            + inner(ufl.avg(u), ufl.avg(v)) * dS
        )

    return values(project(space(make, family, shuffled(3, ghosts=True), 2), extra))


def broken_spaces(make, family):
    return values(project(space(make, family, shuffled(2), discontinuous=True)))


def curved_cells(make, family):
    u = project(space(make, family, curved(2)))
    return bf.to_lagrange(u).x.array


def surfaces(make, family):
    return values(project(space(make, family, surface(), 2)))


def newton(make, family):
    V = space(make, family, shuffled(2), 2)
    u, v, f = fem.Function(V), ufl.TestFunction(V), member(V)
    options = DIRECT | {"snes_rtol": 1e-13, "snes_stol": 0, "snes_error_if_not_converged": True}
    F = inner((1 + inner(u, u)) * u - f, v) * dx(degree=8)
    NonlinearProblem(F, u, petsc_options=options, **SETTINGS).solve()
    return values(u)


def in_other_precision(make, family, dtype):
    mesh = shuffled(2, dtype=np.zeros(1, dtype).real.dtype)
    u = member(space(make, family, mesh, 4), dtype)
    square = fem.assemble_scalar(fem.form(inner(u, u) * dx, dtype=dtype))
    return np.append(values(u), square)


def float32(make, family):
    return in_other_precision(make, family, np.float32)


def complex_scalars(make, family):
    return in_other_precision(make, family, np.complex128)


SCENARIOS = [
    *[solve_with_dirichlet_data, mixed, blocked, symmetric, enriched, expression_and_eval],
    *[interpolation_with_built_in_elements, non_matching_meshes, facet_integrals, broken_spaces],
    *[curved_cells, surfaces, newton, float32, complex_scalars],
]


@pytest.mark.parametrize(
    "family",
    [pytest.param(f, marks=[pytest.mark.slow] * (f in ("N2curl", "BDM"))) for f in FAMILIES],
)
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_twins_agree(scenario, family):
    if scenario in (blocked, symmetric) and family not in ("P", "DG"):
        for make in (bf.element, basix.ufl.element):
            with pytest.raises(ValueError, match=r"shape|non-scalar"):
                scenario(make, family)
        return
    ours, theirs = (scenario(make, family) for make in (bf.element, basix.ufl.element))
    assert largest(theirs) > 0.1
    assert largest(ours - theirs) < (1e-4 if scenario is float32 else 1e-9) * largest(theirs)


def test_the_manual_lists_every_scenario():
    page = (Path(__file__).parents[2] / "docs" / "dolfinx.md").read_text()
    assert [scenario for scenario in SCENARIOS if f"`{scenario.__name__}`" not in page] == []


def test_dolfinx_interpolates_into_symmetric_tensors_only_with_point_values():
    mesh = shuffled(2)
    spaces = (space(make, "P", mesh, shape=(2, 2), symmetry=True) for make in MAKERS)
    ours, theirs = map(fem.Function, spaces)
    theirs.interpolate(lambda x: np.ones((4, x.shape[1])))
    with pytest.raises((RuntimeError, ValueError)):
        ours.interpolate(lambda x: np.ones((4, x.shape[1])))
    bf.interpolate(ours, np.ones((2, 2)))
    assert bf.error_norm(ours - theirs) < 1e-12


@pytest.mark.parametrize(("make", "leak"), [(bf.element, 1 / 3), (basix.ufl.element, 1 / 6)])
def test_the_leak_where_conditions_disagree_at_a_corner(make, leak):
    mesh = shuffled(2, 4, jitter=0)
    u = fem.Function(space(make, "P", mesh, 2))
    lid = locate_entities_boundary(mesh, 1, lambda x: x[1] > 0.99)
    bf.dirichletbc(u.function_space, 1, lid).set(u.x.array)
    on_the_left = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 1e-9, 1, 0)
    assert integral(on_the_left * u * ds) == pytest.approx(leak / 4)


@pytest.mark.parametrize("make", MAKERS)
class TestUpstreamLimits:
    """Faults of DOLFINx 0.11 with either element. If one of these fails, update the manual."""

    def test_hdiv_interpolation_on_a_surface_raises(self, make):
        with pytest.raises(RuntimeError):
            member(space(make, "RT", surface()))

    def test_hdiv_on_a_surface_needs_cells_that_turn_alike(self, make):
        errors = []
        for cells in ([[0, 1, 3], [2, 0, 3]], [[0, 1, 3], [0, 2, 3]]):
            points = np.array([[0, 0, 0], [1, 0, 2], [0, 1, -1], [1, 1, 1.0]])
            u = fem.Function(space(make, "RT", from_arrays(np.array(cells), points), 1))
            bf.interpolate(u, (1, 0, 2))
            errors.append(bf.error_norm(u - ufl.as_vector([1, 0, 2])))
        assert errors[0] < 1e-12 < 0.1 < errors[1]

    def test_collapsing_a_blocked_cubic_part_is_wrong(self, make):
        parts = [make("P", "triangle", 3, shape=(2,)), make("P", "triangle", 1)]
        w = random_function(fem.functionspace(shuffled(2), basix.ufl.mixed_element(parts)))
        assert largest(values(w.sub(0).collapse()) - values(w.sub(0))) > 0.01

    def test_rectangular_form_with_the_vector_element_last_is_wrong(self, make):
        mesh = shuffled(2)
        parts = [make("DG", "triangle", 3), make("RT", "triangle", 2)]
        w = random_function(fem.functionspace(mesh, basix.ufl.mixed_element(parts)))
        q = interpolate(space(make, "P", mesh, 1), ufl.SpatialCoordinate(mesh)[0])
        a = inner(ufl.TrialFunction(w.function_space)[1], ufl.TestFunction(q.function_space)) * dx
        A = assemble_matrix(fem.form(a))
        A.assemble()
        assert abs((A @ w.x.petsc_vec).dot(q.x.petsc_vec) - integral(inner(w[1], q) * dx)) > 1e-6


@pytest.mark.skipif(WORLD.size > 1, reason="Compiling at degree 10 is slow, and ranks add nothing.")
@pytest.mark.parametrize(("family", "d"), [("P", ufl.grad), ("N1curl", ufl.curl), ("BDM", ufl.div)])
@pytest.mark.slow
def test_degree_ten_falls_below_1e_10(family, d):
    mesh = shuffled(2)
    x = ufl.SpatialCoordinate(mesh)
    exact = ufl.sin(3 * x[0] + x[1])
    exact = exact if family == "P" else ufl.as_vector([exact, ufl.cos(x[0] - 2 * x[1])])
    errors = []
    for degree in (2, 6, 10):
        V = space(bf.element, family, mesh, degree)
        u, v, measure = ufl.TrialFunction(V), ufl.TestFunction(V), dx(degree=2 * degree + 4)
        a, L = ((inner(d(w), d(v)) + inner(w, v)) * measure for w in (u, exact))
        solution = LinearProblem(a, L, petsc_options=DIRECT, **SETTINGS).solve()
        errors.append(bf.error_norm(solution - exact, quadrature_degree=2 * degree + 4))
    assert errors[0] > 1e3 * errors[1] > 1e6 * errors[2]
    assert errors[2] < 1e-10
