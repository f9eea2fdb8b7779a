"""Linear forms and functionals agree with FFCx, whatever their integrands hold."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from ufl import cross, curl, div, dot, dS, ds, dx, grad, inner, sin

import bernstein_forms as bf
from agreement import FAST, assert_agrees, reference_vector
from cases import CASES, PERMUTING
from meshes import WORLD, boundary, curved, largest, random_function, shuffled, surface
from problems import DERIVATIVES, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.mark.parametrize(("family", "n", "degree"), [*CASES, *PERMUTING])
def test_a_nonlinear_residual_in_every_family(family, n, degree):
    mesh = shuffled(n, idle_rank=n == 2)
    V, d, x = (
        bf.functionspace(mesh, (family, degree)),
        DERIVATIVES[family],
        ufl.SpatialCoordinate(mesh),
    )
    u, v = random_function(V), ufl.TestFunction(V)
    F = inner(d(u) / (9 + inner(d(u), d(u))), d(v)) * dx(degree=2 * degree)
    F += sin(x[0]) * inner(u, v) * dx(degree=16 + 15 * (n == 2))
    assert_agrees(F + inner(u, u) * inner(u, v) * ds(degree=5) if n > 1 else F)


@pytest.mark.parametrize(("family", "n"), [("N1curl", 3), ("BDM", 3), ("N2curl", 2), ("P", 2)])
def test_curved_cells(family, n):
    mesh = curved(n, 1 if n == 3 else 3)
    V, d, x = bf.functionspace(mesh, (family, 3)), DERIVATIVES[family], ufl.SpatialCoordinate(mesh)
    u, v, normal = random_function(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
    error = u - (
        ufl.as_vector([sin(x[(i + 1) % n]) for i in range(n)]) if u.ufl_shape else sin(x[0])
    )
    assert_agrees(
        inner(d(error), d(error)) * dx(degree=7) + inner(error, u) * normal[0] * ds(degree=4)
    )
    assert_agrees(
        inner(u, u) * inner(d(u), d(v)) * dx(degree=7) + inner(d(u), d(v)) * ds(degree=16)
    )


def test_each_function_of_ufl():
    mesh = shuffled(2)
    u, x = random_function(bf.functionspace(mesh, ("P", 3))), ufl.SpatialCoordinate(mesh)
    r, c = ufl.real(u), fem.Constant(mesh, np.array([[1, 2], [3, 4]], PETSc.ScalarType))
    terms = [f(u / 3) for f in (sin, ufl.cos, ufl.tan, ufl.sinh, ufl.cosh, ufl.tanh, ufl.exp)]
    terms += [f(u / 3) for f in (ufl.asin, ufl.acos, ufl.atan, abs, ufl.conj)]
    terms += [(3 + u) ** p for p in (2, 3, -1, -2.5, 0.5, 0.3, 17)] + [ufl.ln(3 + u)]
    terms += [ufl.sqrt(3 + u), ufl.max_value(r, 0.1), ufl.min_value(r, ufl.real(x[0])), ufl.sign(r)]
    terms += [ufl.det(c + ufl.outer(x, grad(u))), ufl.inv(c)[0, 1], ufl.variable(u) / c[1, 0]]
    inside = ufl.And(ufl.Or(ufl.ge(r, 0.2), ufl.lt(r, -0.2)), ufl.Not(ufl.eq(c[0, 0], 2)))
    terms += [ufl.conditional(inside, x, grad(u))[1], ufl.conditional(ufl.le(r, 0), 1, 1 / r**0.1)]
    terms += [ufl.CellDiameter(mesh), ufl.CellVolume(mesh), ufl.Circumradius(mesh)]
    if np.iscomplexobj(u.x.array):
        terms += [ufl.imag(u), (1 + 2j) * u]
    else:  # With complex scalars, UFL itself never returns from a Function in an exponent.
        terms += [(3 + u) ** u, 2**u]
        terms += [ufl.erf(u), ufl.atan2(u, x[0]), ufl.bessel_J(1, u), ufl.bessel_Y(0, 3 + u)]
    v = ufl.TestFunction(bf.functionspace(mesh, ("DG", 0, (len(terms),))))
    L = inner(ufl.as_vector(terms), v) * dx(degree=4)
    assert {route.route for route in bf.routes(L)} <= FAST
    found, expected = (
        b.array.reshape(-1, len(terms)) for b in (bf.assemble_vector(L), reference_vector(L))
    )
    np.testing.assert_allclose(found, expected, rtol=1e-11, atol=1e-15)


def test_coefficients_that_ffcx_evaluates():
    mesh = shuffled(2)
    V, x = bf.functionspace(mesh, ("N1curl", 3)), ufl.SpatialCoordinate(mesh)
    u, v, p = (
        random_function(V),
        ufl.TestFunction(V),
        random_function(bf.functionspace(mesh, ("P", 3))),
    )
    built_in = random_function(fem.functionspace(mesh, ("RT", 2)))
    lagrange = random_function(fem.functionspace(mesh, ("P", 4, (2,))))
    assert_agrees(inner(grad(u) * built_in + div(grad(p)) * lagrange + div(u) * x, v) * dx)
    assert_agrees(inner(curl(p * u), curl(v)) * dx + inner(lagrange, v) * ds)
    L = inner(built_in, v) * ds + inner(u, v) * dx + inner(div(u), div(v)) * dx
    assert_agrees(L, routes={*FAST, "FFCx"})
    assert [route.route == "FFCx" for route in bf.routes(L)].count(True) == 2


def test_mixed_symmetric_and_surface_functions():
    mesh = shuffled(2, ghosts=True)
    parts = [bf.element("P", "triangle", 3, shape=(2, 2), symmetry=True)]
    parts += [basix.ufl.element("P", "triangle", 2), bf.element("RT", "triangle", 2)]
    w = random_function(bf.functionspace(mesh, basix.ufl.mixed_element(parts)))
    (s, p, q), (t, _, r) = ufl.split(w), ufl.TestFunctions(w.function_space)
    assert_agrees(inner(div(q) * s, t) * dx + inner(p * div(s) + w.sub(2), r) * dx)
    assert_agrees(inner(ufl.jump(s), ufl.avg(s)) * dS + inner(q, q) * dx, routes={*FAST, "FFCx"})
    u = random_function(bf.functionspace(surface(), ("N1curl", 2)))
    normal = ufl.CellNormal(u.function_space.mesh)
    assert_agrees(inner(cross(u, normal), curl(u)) * dx + inner(u, u) * ds + inner(u, u) * dx)


def test_subdomains_and_boundary_parts():
    mesh = shuffled(3, ghosts=True)
    V, facets = bf.functionspace(mesh, ("RT", 2)), boundary(mesh)
    cells = np.arange(len(mesh.topology.original_cell_index), dtype=np.int32)
    part = dx(
        subdomain_data=meshtags(
            mesh, 3, cells, (mesh.topology.original_cell_index % 3).astype(np.int32)
        )
    )
    side = ds(subdomain_data=meshtags(mesh, 2, facets, facets % 3))
    u, v, n = random_function(V), ufl.TestFunction(V), ufl.FacetNormal(mesh)
    flux = inner(dot(u, n), dot(v, n)) * ufl.FacetArea(mesh)
    assert_agrees(inner(u, v) * part((1, 2)) + inner(u, v) * part + flux * side(1) + flux * side(7))


@pytest.mark.parametrize("kind", [None, "nest"])
def test_out_blocks_and_ghosts(kind):
    mesh = shuffled(2)
    V, Q, c = bf.functionspace(mesh, ("RT", 2)), bf.functionspace(mesh, ("P", 2)), constant(mesh, 1)
    u = random_function(V)
    L = [inner(c * u, ufl.TestFunction(V)) * dx, inner(div(u), ufl.TestFunction(Q)) * dx]
    single, blocks = bf.assemble_vector(L[0]), bf.assemble_vector(L, kind=kind)
    c.value, u.x.array[:] = 3, u.x.array**2
    mesh.geometry.x[:] *= 2
    assert bf.assemble_vector(L, out=blocks) is blocks
    assert (blocks - reference_vector(L, kind=kind)).norm() < 1e-12
    bf.assemble_vector(L[0], out=single).ghostUpdate(
        PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE
    )
    assert (single - reference_vector(L[0])).norm() < 1e-12
    bf.assemble_vector(L[0], out=(holder := fem.Function(V)).x.petsc_vec)
    assert largest(holder.x.array[: single.local_size] - single.array) < 1e-14
    with pytest.raises(ValueError, match="other spaces"):
        bf.assemble_vector(L[1], out=single)


def test_integrate_sums_over_the_ranks_and_refuses_other_forms():
    mesh = shuffled(2)
    v = ufl.TestFunction(bf.functionspace(mesh, ("P", 1)))
    assert bf.integrate(1 * dx(mesh) + 2 * ds(mesh)) == pytest.approx(9)
    assert WORLD.allgather(bf.integrate(0 * dx(mesh))) == [0] * WORLD.size
    for action, error, words in [
        (lambda: bf.integrate(inner(1, v) * dx), ValueError, "without test"),
        (lambda: bf.integrate(ufl.SpatialCoordinate(mesh)[0]), TypeError, r"f \* dx"),
        (lambda: bf.assemble_vector(1 * dx(mesh)), ValueError, "one test function"),
        (lambda: bf.assemble_vector(inner(sin(v), v) * dx), ValueError, "not linear"),
        (lambda: bf.integrate(1 * ds(3, domain=mesh)), ValueError, "subdomain_data"),
    ]:
        with pytest.raises(error, match=words):
            action()
