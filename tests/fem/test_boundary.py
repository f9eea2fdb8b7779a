"""Dirichlet conditions from every kind of data."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from dolfinx.mesh import create_submesh, locate_entities_boundary

import bernstein_forms as bf
from meshes import (
    WORLD,
    boundary,
    integral,
    interpolate,
    largest,
    polynomial,
    random_function,
    shuffled,
)
from problems import DIRECT, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


def left_side(mesh):
    return locate_entities_boundary(mesh, mesh.topology.dim - 1, lambda x: np.isclose(x[0], 0))


def assert_sets(bc, expected, V, facets):
    """The condition writes the coefficients of `expected` at the facets' DOFs, and no others."""
    mesh, size = V.mesh, V.dofmap.bs
    dofs = fem.locate_dofs_topological(V, mesh.topology.dim - 1, facets)
    dofs = (size * dofs[:, None] + np.arange(size)).ravel()
    found, wanted = np.full((2, expected.x.array.size), 99, expected.dtype)
    bc.set(found)
    wanted[dofs] = expected.x.array[dofs]
    assert WORLD.allreduce(len(dofs)) > 0
    assert largest(found - wanted) < 1e-11


@pytest.mark.parametrize("options", [{}, {"idle_rank": True}], ids=str)
@pytest.mark.parametrize(
    ("n", "element"),
    [(1, ("P", 2)), (3, ("P", 4)), (2, ("P", 3, (2,))), (3, ("N1curl", 3)), (2, ("BDM", 2))],
)
def test_every_kind_of_value(n, element, options):
    mesh = shuffled(n, **options)
    V, facets = bf.functionspace(mesh, element), left_side(mesh)
    shape = V.value_shape
    expression = polynomial(ufl.SpatialCoordinate(mesh), shape, 2)
    field = interpolate(V, expression)
    other = interpolate(fem.functionspace(mesh, ("DG", 2, shape or None)), expression)
    for value in [expression, lambda x: polynomial(x, shape, 2), field, other]:
        assert_sets(bf.dirichletbc(V, value, facets), field, V, facets)

    number = np.arange(2, 2 + n).tolist() if shape else 2
    constant = fem.Constant(mesh, np.array(number, field.dtype))
    field = interpolate(V, constant + 1e-300 * expression)
    for value in [number, constant, ufl.as_vector(number) if shape else ufl.as_ufl(number)]:
        assert_sets(bf.dirichletbc(V, value, facets), field, V, facets)
    assert_sets(bf.dirichletbc(V, 0, facets), fem.Function(V), V, facets)


def test_subspaces():
    mesh = shuffled(2)
    parts = [bf.element("RT", "triangle", 3), bf.element("P", "triangle", 3, shape=(2,))]
    W, facets = bf.functionspace(mesh, basix.ufl.mixed_element(parts)), boundary(mesh)
    w = fem.Function(W)
    for i in range(2):
        w.sub(i).interpolate(lambda x: polynomial(x, (2,), 2))
    for i in range(2):
        own = interpolate(bf.functionspace(mesh, parts[i]), ufl.split(w)[i])
        for value in [lambda x: polynomial(x, (2,), 2), w.sub(i), own]:
            assert_sets(bf.dirichletbc(W.sub(i), value, facets), w, W.sub(i), facets)
    component = W.sub(1).sub(1)
    bc = bf.dirichletbc(component, lambda x: polynomial(x, (2,), 2)[1], facets)
    assert_sets(bc, w, component, facets)


def test_conditions_follow_their_data():
    mesh = shuffled(2)
    V, facets = bf.functionspace(mesh, ("P", 3)), left_side(mesh)
    u = random_function(V)
    t = fem.Constant(mesh, u.dtype.type(1))
    by_constant, by_function, by_product = (bf.dirichletbc(V, g, facets) for g in (t, u, t * u))
    t.value, u.x.array[:] = 3, 3
    assert_sets(by_constant, u, V, facets)
    assert_sets(by_function, u, V, facets)
    expected = u.copy()
    expected.x.array[:] = 9
    assert_sets(by_product, expected, V, facets)


def test_only_a_callable_needs_an_update():
    V, height = bf.functionspace(shuffled(2), ("P", 2)), [1]
    bc, expected = (
        bf.dirichletbc(V, lambda x: height[0] + 0 * x[0], left_side(V.mesh)),
        fem.Function(V),
    )
    height[0], expected.x.array[:] = 2, 1
    assert_sets(bc, expected, V, left_side(V.mesh))
    bc.update()
    expected.x.array[:] = 2
    assert_sets(bc, expected, V, left_side(V.mesh))


@pytest.mark.parametrize("solver", [bf.LinearProblem, LinearProblem], ids=["ours", "dolfinx"])
@pytest.mark.parametrize("element", [("P", 2, (2,)), ("N1curl", 2), ("RT", 2)], ids=str)
def test_a_solve_follows_constants_functions_and_the_mesh(element, solver):
    """It gives what a new condition gives, also where the data jumps between ranks."""
    mesh = shuffled(2, 4)
    V, facets, x = bf.functionspace(mesh, element), boundary(mesh), ufl.SpatialCoordinate(mesh)
    t, steps = constant(mesh, 1), fem.Function(fem.functionspace(mesh, ("DG", 0, (2,))))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(x, v) * ufl.dx

    def problem(value):
        options = {"petsc_options": DIRECT, "petsc_options_prefix": "following_"}
        return solver(a, L, bcs=[bf.dirichletbc(V, value, facets)], **options)

    def move():
        mesh.geometry.x[:, 1] *= 1.1 + mesh.geometry.x[:, 0]

    values = [(1, 2), ufl.sin(t) * x, t * steps]
    problems = list(map(problem, values))
    for change in [
        lambda: steps.interpolate(lambda x: np.sin(9 * x[:2])),
        lambda: t.value.fill(3),
        move,
    ]:
        change()
        for value, old in zip(values, problems, strict=True):
            assert largest(old.solve().x.array - problem(value).solve().x.array) < 1e-11


def test_data_that_is_no_longer_finite_stops_the_solve():
    V = bf.functionspace(mesh := shuffled(2), ("P", 2))
    u, v, t = ufl.TrialFunction(V), ufl.TestFunction(V), constant(mesh, 1)
    a, L = ufl.inner(u, v) * ufl.dx, ufl.inner(1, v) * ufl.dx
    problem = bf.LinearProblem(a, L, [bf.dirichletbc(V, 1 / t, left_side(mesh))])
    t.value = 0
    with pytest.raises(ValueError, match="boundary data is not finite"):
        problem.solve()
    t.value = 1
    assert bf.error_norm(problem.solve() - 1) < 1e-8


def test_one_rank_may_look_at_a_condition_alone():
    V = bf.functionspace(shuffled(2), ("P", 2))
    steps = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    bc, found = bf.dirichletbc(V, 2 * steps, boundary(V.mesh)), fem.Function(V).x.array
    steps.x.array[:] = 3
    if WORLD.rank == 0:
        bc.set(found)
        assert found[bc.dof_indices()[0]] == pytest.approx(6)
        assert bc.function_space is not None and bc.g.x.array.max() == pytest.approx(6)


@pytest.mark.parametrize("element", [("P", 4), ("N1curl", 3), ("BDM", 2)])
def test_a_callable_need_only_be_finite_on_the_facets(element):
    V = bf.functionspace(shuffled(3), element)
    field, facets = fem.Function(V), left_side(V.mesh)
    field.interpolate(lambda x: polynomial(x, V.value_shape, 2))

    def data(x):
        return np.where(np.isclose(x[0], 0), polynomial(x, V.value_shape, 2), np.nan)

    assert_sets(bf.dirichletbc(V, data, facets), field, V, facets)


def test_refusals_reach_every_rank():
    mesh = shuffled(2)
    V, facets = bf.functionspace(mesh, ("RT", 2)), boundary(mesh)
    W = bf.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    elsewhere = fem.Function(bf.functionspace(shuffled(2), ("RT", 2)))
    for arguments, error, words in [
        ((V, 1.0, facets), ValueError, "whole vector"),
        ((V, "zero", facets), TypeError, "must be a number"),
        ((V, lambda x: x, left_side(mesh)), ValueError, "shape"),
        ((V, lambda x: np.nan * x[:2], left_side(mesh)), ValueError, "not finite"),
        ((V, ufl.FacetNormal(mesh), facets), ValueError, "FacetNormal"),
        ((V, elsewhere, facets), ValueError, "another mesh"),
        ((V, 0, [10**6] if WORLD.rank == 0 else []), ValueError, "Facet indices"),
        ((V, 0, lambda x: x[0] < 0), TypeError, "facet indices"),
        ((W, 0, facets), ValueError, "sub"),
        ((bf.functionspace(mesh, ("DG", 1)), 0, facets), ValueError, "weakly"),
    ]:
        with pytest.raises(error, match=words):
            bf.dirichletbc(*arguments)


@pytest.mark.parametrize("element", [("P", 4), ("P", 3, (2,)), ("N1curl", 3), ("BDM", 2)])
def test_dolfinx_order_of_arguments(element):
    mesh = shuffled(2, idle_rank=element[0] == "P")
    V, facets = bf.functionspace(mesh, element), boundary(mesh)[::2]
    shape, x = V.value_shape, ufl.SpatialCoordinate(mesh)
    W = bf.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    field, w = interpolate(V, polynomial(x, shape, 2)), fem.Function(W)
    w.sub(1).interpolate(field)
    dofs, part = (fem.locate_dofs_topological(space, 1, facets) for space in (V, W.sub(1)))
    pair = fem.locate_dofs_topological((W.sub(1), V), 1, facets)
    assert_sets(bf.dirichletbc(field, dofs), field, V, facets)
    assert_sets(bf.dirichletbc(w, fem.locate_dofs_topological(W, 1, facets)), w, W, facets)
    for value in [field, polynomial(x, shape, 2), lambda x: polynomial(x, shape, 2)]:
        assert_sets(bf.dirichletbc(value=value, dofs=dofs, V=V), field, V, facets)
        assert_sets(bf.dirichletbc(V=V, value=value, facets=facets), field, V, facets)
        for indices in (part, pair):
            assert_sets(bf.dirichletbc(value, indices, W.sub(1)), w, W.sub(1), facets)

    bc = bf.dirichletbc(np.zeros(shape), dofs, V)
    assert_sets(bc, fem.Function(V), V, facets)
    bc.g.value[...] = 2
    bf.interpolate(field, np.full(shape, 2))
    assert_sets(bc, field, V, facets)
    for arguments, error, words in [
        ((0, dofs), TypeError, "space of its own"),
        ((0, [10**6] if WORLD.rank == 0 else [], V), ValueError, "DOF indices"),
        ((0, part, W.sub(0)), ValueError, "not in the subspace"),
    ]:
        with pytest.raises(error, match=words):
            bf.dirichletbc(*arguments)


def test_flux_on_a_surface():
    box = shuffled(3, jitter=0)
    top = create_submesh(box, 2, locate_entities_boundary(box, 2, lambda x: x[2] > 0.99))[0]
    V, flux = bf.functionspace(top, ("RT", 2)), fem.Function(bf.functionspace(top, ("RT", 2)))
    assert_sets(bf.dirichletbc(V, 0, boundary(top)), flux, V, boundary(top))
    bf.dirichletbc(V, lambda x: x * [[1], [1], [0]], boundary(top)).set(flux.x.array)
    assert integral(ufl.dot(flux, ufl.FacetNormal(top)) * ufl.ds) == pytest.approx(2)


@pytest.mark.parametrize("element", [("P", 1, (2,)), ("N1curl", 3), ("DG", 0, (2,))], ids=str)
@pytest.mark.parametrize("family", [("P", 2, (2,)), ("N1curl", 2)], ids=str)
def test_a_condition_follows_a_function_of_any_element(family, element):
    mesh = shuffled(2)
    V, data = bf.functionspace(mesh, family), fem.Function(fem.functionspace(mesh, element))
    u, v, bc = ufl.TrialFunction(V), ufl.TestFunction(V), bf.dirichletbc(V, data, boundary(mesh))
    problem = bf.LinearProblem(ufl.inner(u, v) * ufl.dx, ufl.inner(data, v) * ufl.dx, [bc])
    for value in (1, 2):
        bf.interpolate(data, (value, 3))
        assert bf.error_norm(problem.solve() - data) < 1e-8
    bf.interpolate(data, (0, 0))
    bc.set(problem.u.x.array)  # DOLFINx's own calls see it too.
    assert not problem.u.x.array[bc.dof_indices()[0]].any()
