"""Operators and matrices agree with FFCx on the same space. No mesh here fills its last vector."""

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from ufl import curl, div, dS, ds, dx, grad, inner

import bernstein_forms as bf
from agreement import FAST, PHASE, assert_agrees, assert_same_action, reference_matrix
from cases import CASES, CELLS, PERMUTING
from meshes import boundary, cube_arrays, curved, from_arrays, random_function, shuffled, surface

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


def uneven(n, **options):
    cells, points = cube_arrays(n, {1: 5, 2: 3, 3: 2}[n])
    return from_arrays(cells[: {1: 5, 2: 17, 3: 43}[n]], points, **options)


def arguments(mesh, trial, test=None):
    V = bf.functionspace(mesh, trial)
    return ufl.TrialFunction(V), ufl.TestFunction(bf.functionspace(mesh, test) if test else V)


def derivative(family):
    return {"N1curl": curl, "N2curl": curl, "RT": div, "BDM": div}.get(family, grad)


@pytest.mark.parametrize(
    ("family", "n", "degree"), [*CASES, *PERMUTING, ("RT", 3, 1), ("DG", 2, 0)]
)
def test_every_family(family, n, degree):
    mesh = uneven(n)
    (u, v), x, d = (
        arguments(mesh, (family, degree)),
        ufl.SpatialCoordinate(mesh),
        derivative(family),
    )
    bcs = [] if family == "DG" else [bf.dirichletbc(u.ufl_function_space(), 0, boundary(mesh))]
    assert_agrees((1 + x[0]) * inner(d(u), d(v)) * dx + PHASE * inner(u, v) * dx, bcs)


@pytest.mark.parametrize(
    ("family", "n", "degree"),
    [
        pytest.param("N1curl", 3, 5, marks=pytest.mark.slow),
        ("BDM", 2, 10),
        pytest.param("P", 3, 8, marks=pytest.mark.slow),
    ],
)
def test_high_degrees_are_sum_factorised(family, n, degree):
    mesh = shuffled(n, 1 if n == 3 else 3)
    (u, v), d = arguments(mesh, (family, degree)), derivative(family)
    c = random_function(fem.functionspace(mesh, ("P", 1)))
    assert_agrees(inner(d(u), d(v)) * dx + c * inner(u, v) * dx, routes={"sum-factorised"})


@pytest.mark.parametrize("rule", [{}, {"degree": 3, "scheme": "Gauss-Jacobi"}])
@pytest.mark.parametrize(("family", "n", "degree"), [("N1curl", 3, 3), ("P", 2, 5)])
def test_a_constant_mass_with_a_rule_that_is_symmetric_or_not(family, n, degree, rule):
    assert_agrees(inner(*arguments(uneven(n), (family, degree))) * dx(**rule))


@pytest.mark.parametrize("scheme", ["default", "Gauss-Jacobi"])
@pytest.mark.parametrize(("family", "n"), [("N1curl", 3), ("RT", 2), ("P", 2)])
def test_curved_cells_and_tensor_coefficients(family, n, scheme):
    mesh = curved(n, 1 if n == 3 else 3)
    (u, v), x, d = arguments(mesh, (family, 2)), ufl.SpatialCoordinate(mesh), derivative(family)
    K = ufl.as_matrix([[ufl.sin(i + 2 * j + x[i]) for j in range(n)] for i in range(n)])
    du, dv = (grad(u), grad(v)) if family == "P" else (u, v)
    measure = dx(scheme=scheme, degree=5)
    assert_agrees((PHASE * inner(K * du, dv) + inner(d(u), d(v))) * measure, transpose=True)


@pytest.mark.parametrize("make", [lambda: uneven(2, idle_rank=True), lambda: curved(2)])
def test_inexact_quadrature_is_that_of_ffcx(make):
    mesh = make()
    (u, v), x = arguments(mesh, ("N1curl", 3)), ufl.SpatialCoordinate(mesh)
    jump = ufl.conditional(ufl.real(x[0]) < 0.4, 1, 7)
    assert_agrees(ufl.exp(9 * x[1]) * inner(u, v) * dx + jump * inner(curl(u), curl(v)) * dx)
    assert_agrees(x[0] ** 3 * inner(u, v) * dx(degree=3))
    assert_agrees(2 * inner(curl(u), curl(v)) * dx)


@pytest.mark.parametrize(
    ("family", "n", "make"), [("N1curl", 3, uneven), ("P", 3, curved), ("BDM", 2, curved)]
)
def test_boundary_terms(family, n, make):
    mesh = make(n, ghosts=True)
    (u, v), x, normal = (
        arguments(mesh, (family, 3)),
        ufl.SpatialCoordinate(mesh),
        ufl.FacetNormal(mesh),
    )
    trace = {"N1curl": ufl.cross, "BDM": ufl.dot, "P": lambda w, _: w}[family]
    facets, d = boundary(mesh), derivative(family)
    side = ds(subdomain_data=meshtags(mesh, n - 1, facets, facets % 2))
    a = PHASE * inner(trace(u, normal), trace(v, normal)) * side(degree=6)
    a += (
        ufl.exp(x[0]) / ufl.CellDiameter(mesh) * inner(d(u), d(v)) * side(1, degree=5)
        if make is uneven
        else 0
    )
    a += x[1] * inner(u, v) * side(0, degree=7, scheme="Gauss-Jacobi")
    assert_agrees(a, [bf.dirichletbc(u.ufl_function_space(), 0, facets[::5])])


def test_rectangular_blocks():
    mesh = uneven(3, ghosts=True)
    b = random_function(bf.functionspace(mesh, ("N1curl", 2)))
    u, v = arguments(mesh, ("N1curl", 2), ("BDM", 2))
    bcs = [bf.dirichletbc(w.ufl_function_space(), 0, boundary(mesh)) for w in (u, v)]
    assert_agrees(inner(curl(u) + ufl.cross(b, u), v) * dx, bcs, transpose=True)
    u, v = arguments(mesh, ("RT", 2), ("P", 2, (2,)))
    assert_agrees(inner(div(u), v[0]) * dx + inner(u, PHASE * grad(v[1])) * dx)


def test_mixed_poisson_with_the_vector_element_last():
    mesh = uneven(2)
    parts = [bf.element("DG", "triangle", 2), bf.element("RT", "triangle", 3)]
    W = bf.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, sigma), (v, tau) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(sigma, tau) - inner(u, div(tau)) + inner(div(sigma), v)) * dx
    assert_agrees(a, [bf.dirichletbc(W.sub(1), 0, boundary(mesh))], transpose=True)


def test_blocked_and_symmetric_elements():
    mesh = uneven(2)
    u, v = arguments(mesh, ("P", 3, (2,)))
    mu = 2 + ufl.SpatialCoordinate(mesh)[0]
    stress = 2 * mu * ufl.sym(grad(u)) + div(u) / mu * ufl.Identity(2)
    bc = bf.dirichletbc(u.ufl_function_space().sub(1), 0, boundary(mesh))
    assert_agrees(inner(stress, grad(v)) * dx + inner(curl(u), curl(v)) * dx, [bc])
    u, v = arguments(mesh, ("P", 2, (2, 2), True))
    assert_agrees(inner(div(u), div(v)) * dx + inner(ufl.dev(u), v) * dx)


def test_jacobian_of_a_nonlinear_form():
    mesh = uneven(2)
    w = random_function(bf.functionspace(mesh, ("P", 3)))
    v = ufl.TestFunction(w.function_space)
    flux = (1 + w**2) * grad(w) / ufl.sqrt(40 + ufl.dot(grad(w), grad(w)))
    assert_agrees(ufl.derivative(inner(flux, grad(v)) * dx(degree=6), w))
    piecewise = ufl.conditional(ufl.real(w) > 0, w**1.5 * grad(w), 2 * grad(w))
    assert_agrees(ufl.derivative(inner(piecewise, grad(v)) * dx(degree=6), w))


def test_subdomains():
    mesh = uneven(2, ghosts=True)
    original = mesh.topology.original_cell_index
    tags = meshtags(mesh, 2, np.arange(len(original)), (original % 3).astype(np.int32))
    (u, v), part = arguments(mesh, ("RT", 2)), dx(subdomain_data=tags)
    mass, stiffness = inner(u, v), inner(div(u), div(v))
    assert_agrees(mass * part + 3 * mass * part(1) + stiffness * part((1, 2)) + mass * part(9))
    assert_agrees(mass * part(2) + inner(grad(u), grad(v)) * part(2), routes={*FAST, "FFCx"})


def test_other_terms_go_through_ffcx():
    mesh = uneven(2, ghosts=True)
    (u, v), x = arguments(mesh, ("N1curl", 2)), ufl.SpatialCoordinate(mesh)
    a = (ufl.sin(5 * x[0]) * inner(u, v) + inner(div(u), div(v))) * dx
    a += PHASE * x[0] * inner(u[0], v[1]) * ds + inner(ufl.jump(u), ufl.avg(v)) * dS
    a += inner(u, v) * dx(scheme="vertex", degree=1)
    bcs = [bf.dirichletbc(u.ufl_function_space(), 0, boundary(mesh)[::2])]
    assert_agrees(a, bcs, routes={*FAST, "FFCx"}, transpose=True)
    assert sorted(route.reason for route in bf.routes(a) if route.route == "FFCx") == [
        "it couples the two cells of a facet, and not only by the trace that they share",
        "it has a custom quadrature rule",
        "it has derivatives of a vector element other than its curl or div",
    ]
    assert len(bf.routes(a)) == 5


def test_built_in_elements_go_through_ffcx():
    mesh = uneven(2)
    parts = [bf.element("RT", "triangle", 2), basix.ufl.element("P", "triangle", 3)]
    W = bf.functionspace(mesh, basix.ufl.mixed_element(parts))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = inner(sigma, tau) * dx + inner(div(sigma), v) * dx + inner(u, v) * dx
    assert_agrees(a, routes={*FAST, "FFCx"})
    assert [route.route == "FFCx" for route in bf.routes(a)].count(False) == 1


@pytest.mark.parametrize("family", ["P", "N1curl", "RT"])
def test_surfaces(family):
    (u, v), d = arguments(surface(), (family, 2)), derivative(family)
    assert_agrees(inner(u, v) * dx + inner(d(u), d(v)) * dx, routes={*FAST, "FFCx"})


def test_monomial_scaling():
    u, v = arguments(uneven(3), bf.element("N2curl", CELLS[3], 3, scaling="monomial"))
    assert_agrees(inner(u, v) * dx + inner(curl(u), curl(v)) * dx)


def test_changes_are_picked_up():
    mesh = uneven(2)
    u, v = arguments(mesh, ("N1curl", 3))
    c, f = (
        fem.Constant(mesh, PETSc.ScalarType(2)),
        random_function(bf.functionspace(mesh, ("P", 1))),
    )
    a = f * inner(u, v) * dx + c * inner(curl(u), curl(v)) * dx + c * inner(u, v) * ds
    free, ours, before = bf.operator(a), bf.assemble_matrix(a), reference_matrix(a)
    empty = dolfinx.fem.petsc.create_matrix(fem.form(a))
    c.value, f.x.array[:] = PHASE, f.x.array**2
    mesh.geometry.x[:, 0] *= 1.3
    assert_same_action(free, before)
    free.assemble()
    assert_same_action(free, reference_matrix(a))
    for out in (ours, before, empty, empty):
        assert bf.assemble_matrix(a, out=out) is out
        assert_same_action(out, reference_matrix(a))
    assert_same_action(
        bf.assemble_matrix(inner(u, v) * dx, out=ours), reference_matrix(inner(u, v) * dx)
    )


@pytest.mark.parametrize("diag", [0.0, 2.5])
def test_the_diagonal_of_constrained_rows(diag):
    mesh = uneven(2)
    u, v = arguments(mesh, ("N1curl", 2))
    a, bcs = inner(u, v) * dx, [bf.dirichletbc(u.ufl_function_space(), 0, boundary(mesh))]
    dofs, owned = bcs[0].dof_indices()
    for make in (bf.assemble_matrix, bf.operator):
        assert (make(a, bcs, diag=diag).getDiagonal().array[dofs[:owned]] == diag).all()
        assert_same_action(make(a, bcs, diag=diag), reference_matrix(a, bcs, diag))


def test_a_matrix_keeps_its_pattern():
    mesh = uneven(2)
    u, v = arguments(mesh, ("P", 2))
    a, bcs = inner(u, v) * dx, [bf.dirichletbc(u.ufl_function_space(), 0, boundary(mesh))]
    for out in (dolfinx.fem.petsc.create_matrix(fem.form(a)), None):
        out = bf.assemble_matrix(a, bcs, out=out)
        assert_same_action(bf.assemble_matrix(a, out=out), reference_matrix(a))


def test_cells_without_ghosts_are_written_straight_into_the_matrix():
    class Counting(PETSc.Mat):
        cells = 0

        def setValuesLocalRCV(self, rows, *rest):
            self.cells += len(rows)
            super().setValuesLocalRCV(rows, *rest)

    mesh = shuffled(2, 6)
    u, v = arguments(mesh, ("N1curl", 2))
    a, dofmap = inner(u, v) * dx, u.ufl_function_space().dofmap
    out = bf.assemble_matrix(a).copy(Counting())
    bf.assemble_matrix(a, out=out)
    assert out.cells == (dofmap.list >= dofmap.index_map.size_local).any(axis=1).sum() < 20
    assert_same_action(out, reference_matrix(a))


def test_refusals():
    mesh = uneven(2)
    u, v = arguments(mesh, ("P", 2))
    a, other = inner(u, v) * dx, inner(*arguments(mesh, ("P", 1))) * dx
    kept = bf.assemble_matrix(other)
    parts = [bf.element("DG", "triangle", 3), bf.element("RT", "triangle", 2)]
    mixed, scalar = arguments(mesh, basix.ufl.mixed_element(parts), ("P", 1))
    for action, error, words in [
        (lambda: bf.operator(fem.form(a)), TypeError, "without dolfinx.fem.form"),
        (lambda: bf.operator(inner(1, v) * dx), ValueError, "bilinear"),
        (lambda: bf.operator(a + inner(1, v) * dx), ValueError, "not bilinear"),
        (lambda: bf.operator(a, [3]), TypeError, "Dirichlet"),
        (lambda: bf.operator(inner(u, v) * dx(1)), ValueError, "subdomain_data"),
        (
            lambda: bf.operator(inner(mixed[1]("+"), scalar("-")) * dS),
            ValueError,
            "vector element first",
        ),
        (lambda: bf.assemble_matrix(a, out=kept), ValueError, "other spaces"),
        (lambda: bf.assemble_matrix(a, out=bf.operator(a)), ValueError, "must come from"),
        (
            lambda: bf.operator(inner(*arguments(uneven(2, dtype=np.float32), ("P", 1))) * dx),
            ValueError,
            "double",
        ),
    ]:
        with pytest.raises(error, match=words):
            action()
    assert_same_action(kept, reference_matrix(other))


@pytest.mark.parametrize(("family", "degree"), [("P", 5), ("N1curl", 2), ("RT", 3)])
def test_a_curved_mesh_whose_straight_cells_change(family, degree):
    mesh = shuffled(3, degree=2)
    (u, v), d, x = arguments(mesh, (family, degree)), derivative(family), mesh.geometry.x
    a = (inner(d(u), d(v)) + PHASE * inner(u, v)) * dx
    free = bf.operator(a)
    for axis, bulge in [(0, 0), (0, 0.2), (1, 1e-8)]:
        x[:, 2] += bulge * np.maximum(x[:, axis] - 0.5, 0) ** 2
        free.assemble()
        assert_same_action(free, reference_matrix(a), ["mult", "multTranspose"])
