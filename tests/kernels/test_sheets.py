"""Terms on dS agree with FFCx, and the kernels take those that need only one cell at a time."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, meshtags
from ufl import avg, cross, curl, dot, dS, ds, dx, grad, inner, jump

import bernstein_forms as bf
from agreement import FAST, PHASE, assert_agrees
from meshes import WORLD, boundary, curved, random_function, shuffled, surface
from problems import along, arguments, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


def routes(form):
    return {route.route for route in bf.routes(form)}


@pytest.mark.parametrize("family", ["P", "N1curl", "BDM"])
@pytest.mark.parametrize("make", [shuffled, curved])
@pytest.mark.parametrize("n", [2, 3])
def test_a_term_in_the_trace_may_mix_the_sides(family, make, n):
    mesh = make(n, ghosts=True)
    (V, u, v), normal = arguments(mesh, family, 3), ufl.FacetNormal(mesh)("-")
    sigma, x = random_function(fem.functionspace(mesh, ("DG", 0))), ufl.SpatialCoordinate(mesh)
    trace = {
        "P": lambda w: w,
        "N1curl": lambda w: along(w, normal),
        "BDM": lambda w: dot(w, normal),
    }[family]
    term = (PHASE + x[0]) * inner(trace(avg(u)), trace(v("-")))
    assert_agrees(avg(sigma) * term * dS(degree=5))
    assert_agrees(ufl.action(term * dS(degree=5), random_function(V)))


def test_the_ways_to_write_a_tangential_trace():
    mesh = shuffled(3, ghosts=True)
    (_, u, v), n = arguments(mesh, "N1curl", 2), ufl.FacetNormal(mesh)
    projector = ufl.Identity(3) - ufl.outer(n("+"), n("+"))
    a = inner(avg(cross(n, cross(u, n))), avg(v)) + inner(projector * u("-"), v("+"))
    a += inner(cross(n("-"), u("+")), cross(n("+"), v("-"))) * PHASE
    assert_agrees(a * dS, transpose=True)


def test_a_film_in_h1():
    mesh = shuffled(3, ghosts=True)
    (_, u, v), n = arguments(mesh, "P", 3), ufl.FacetNormal(mesh)("+")
    assert_agrees(inner(along(avg(grad(u)), n), avg(grad(v))) * dS)


def test_the_normal_part_of_the_curl_is_shared_and_the_rest_is_not():
    mesh = shuffled(3, ghosts=True)
    (_, u, v), n = arguments(mesh, "N1curl", 3), ufl.FacetNormal(mesh)("+")
    assert_agrees(inner(dot(avg(curl(u)), n), dot(curl(v)("-"), n)) * dS)
    assert routes(inner(curl(u)("+"), curl(v)("-")) * dS) == {"FFCx"}


@pytest.mark.parametrize("family", ["N1curl", "BDM"])
@pytest.mark.parametrize("make", [shuffled, curved])
@pytest.mark.parametrize("n", [2, 3])
def test_a_term_in_the_trace_is_exactly_zero_on_functions_without_one(family, make, n):
    mesh = make(n)
    (V, u, v), normal = arguments(mesh, family, 3), ufl.FacetNormal(mesh)
    trace = along if family == "N1curl" else dot
    a, w = inner(trace(u, normal), trace(v, normal)) * ds, random_function(V)
    wall = np.zeros(len(w.x.array), bool)
    wall[bf.dirichletbc(V, 0, boundary(mesh)).dof_indices()[0]] = True
    load = bf.assemble_vector(ufl.action(a, w)).array
    inside = ~wall[: len(load)]
    assert not load[inside].any()
    for A in (bf.operator(a), bf.assemble_matrix(a)):
        (x, y), owned = A.createVecs(), w.x.array[: len(load)]
        x.array[:] = owned * inside
        A.mult(x, y)
        assert y.norm() == 0
        A.mult(w.x.petsc_vec, y)
        assert y.norm() > 0 and not y.array[inside].any()


def test_nitsches_terms_see_the_trace_of_the_value_and_more_of_the_curl():
    mesh = shuffled(3)
    (_, u, v), n = arguments(mesh, "N1curl", 3), ufl.FacetNormal(mesh)
    projector = ufl.Identity(3) - ufl.outer(n, n)
    assert_agrees((inner(cross(n, curl(u)), v) + inner(projector * u, v)) * ds, transpose=True)


def test_a_norm_on_a_sheet_keeps_its_digits():
    mesh = shuffled(3, ghosts=True)
    w, n = random_function(bf.functionspace(mesh, ("RT", 2))), ufl.FacetNormal(mesh)
    nothing = dot(along(w, n), n)
    assert abs(bf.integrate(inner(nothing, nothing)("+") * dS)) < 1e-25


def test_one_side_at_a_time_needs_no_trace():
    mesh = shuffled(3, ghosts=True)
    facets = locate_entities(mesh, 2, lambda x: x[0] < 0.7)
    tagged = dS(subdomain_data=meshtags(mesh, 2, facets, 1 + facets % 2))
    (V, u, v), n = arguments(mesh, "N1curl", 2), ufl.FacetNormal(mesh)
    w, h = random_function(V), ufl.CellDiameter(mesh)
    assert_agrees(inner(u, v)("+") * tagged(1) + (inner(curl(u), v) / h)("-") * tagged((1, 2)))
    assert_agrees(inner(1, avg(v)[1] + jump(v, n)) * tagged(2))
    assert_agrees(jump(w, n) * tagged(1) + avg(inner(w, w)) * tagged(2))


@pytest.mark.parametrize("family", ["P", "DG", "N1curl", "RT"])
def test_a_term_that_sees_a_jump_is_left_to_ffcx(family):
    mesh = shuffled(2, ghosts=True)
    (_, u, v), n = arguments(mesh, family, 2), ufl.FacetNormal(mesh)("+")
    unshared = {
        "P": lambda w, side: dot(grad(w)(side), n),
        "DG": lambda w, side: w(side),
        "N1curl": lambda w, side: dot(w(side), n),
        "RT": lambda w, side: along(w(side), n),
    }[family]
    a = inner(unshared(u, "+"), unshared(v, "-")) * dS
    assert routes(a) == {"FFCx"}
    assert_agrees(a + inner(u, v)("-") * dS + inner(u, v) * dx, routes={*FAST, "FFCx"})


def test_coefficients_from_both_sides_are_left_to_ffcx():
    mesh = shuffled(2, ghosts=True)
    (_, u, v), c = arguments(mesh, "P", 2), random_function(fem.functionspace(mesh, ("DG", 0)))
    assert routes(inner(u, v)("+") / avg(c) * dS) == {"FFCx"}
    assert routes(c("+") * c("-") * inner(u, v)("+") * dS) == {"FFCx"}


def test_on_a_surface_the_two_normals_differ():
    mesh = surface(ghosts=True)
    (_, u, v), n = arguments(mesh, "P", 2), ufl.FacetNormal(mesh)
    assert_agrees(n("-")[0] * inner(u("+"), v("+")) * dS)


def test_cells_that_the_user_has_paired_share_no_trace():
    mesh = shuffled(2, ghosts=True)
    _, u, v = arguments(mesh, "P", 2)
    far_apart = dS(1, subdomain_data=[(1, np.array([0, 0, 3, 1], np.int32))])
    assert routes(inner(u("+"), v("-")) * far_apart) == {"FFCx"}
    assert routes(inner(u("-"), v("-")) * far_apart) <= FAST


def test_an_argument_needs_a_side():
    _, u, v = arguments(shuffled(2, ghosts=True), "P", 2)
    with pytest.raises(ValueError, match="must be restricted"):
        bf.operator(inner(u, v("+")) * dS)


@pytest.mark.skipif(WORLD.size == 1, reason="One rank needs no ghost cells.")
def test_a_mesh_without_ghost_cells_is_refused_on_all_ranks():
    _, u, v = arguments(shuffled(2), "P", 2)
    with pytest.raises(RuntimeError, match="ghost"):
        bf.operator(inner(u, v)("+") * dS)


def test_a_tiny_number_does_not_hide_a_jump_beside_a_trace():
    mesh = shuffled(2, ghosts=True)
    (_, u, v), n = arguments(mesh, "N1curl", 2), ufl.FacetNormal(mesh)("+")
    film, jumping = inner(along(u("-"), n), along(v("+"), n)), inner(u("-"), v("+"))
    assert_agrees((film + 1e-18 * constant(mesh, 1e18) * jumping) * dS, routes={*FAST, "FFCx"})
