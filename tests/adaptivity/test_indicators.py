"""The estimate is within a factor of 3 of the energy error.

That error comes from an exact solution, from a published value, or from a much higher degree.
"""

import basix.ufl
import dolfinx.mesh
import numpy as np
import pytest
import ufl
from dolfinx import fem, la
from ufl import curl, div, grad, inner

import bernstein_forms as bf
from cells import lattice_conditions, phases, skew_cell
from meshes import WORLD, boundary, cube_arrays, curved, from_arrays, shuffled
from problems import DERIVATIVES, IS_COMPLEX, along, arguments, by_cell, constant, held, hooke

pytestmark = pytest.mark.filterwarnings("error", "ignore:The source is not free of divergence")

dx, ds = (ufl.Measure(kind)(degree=14, scheme="gauss_jacobi") for kind in ("dx", "ds"))
L_EIGENVALUE = 1.47562182408  # M. Dauge's
L_ENERGY = 0.214075802  # P. Bammer's, for -Δu = 1


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def estimate(F, u, bcs=None):
    return la.norm(bf.error_indicators(F, u, bcs).x)


def assert_near(estimated, energy, least=1 / 3, most=3):
    assert least < estimated / abs(bf.integrate(energy)) ** 0.5 < most


def smooth(mesh, shape=(), length=1):
    x, n = ufl.SpatialCoordinate(mesh) / length, mesh.topology.dim
    parts = [ufl.sin(3 * x[(i + 1) % n] + i) * ufl.exp(x[i % n]) for i in range(3)]
    return ufl.as_vector(parts[: shape[0]]) if shape else parts[0]


def walls(V):
    return [bf.dirichletbc(V, 0, boundary(V.mesh))]


def l_shape(size, n=2):
    """In 3D it is a prism of height 2."""
    cells, points = cube_arrays(n, 2 * size, jitter=0)
    kept = cells[(points[cells].mean(axis=1)[:, :2] > 0.5).any(axis=1)]
    used, cells = np.unique(kept, return_inverse=True)
    return from_arrays(cells.reshape(-1, n + 1), 2 * points[used] - 1)


def side_walls(V):
    """With its ends left free, a prism has the solutions of its cross-section."""
    facets, n = boundary(V.mesh), V.mesh.topology.dim
    heights = dolfinx.mesh.compute_midpoints(V.mesh, n - 1, facets)[:, 2]
    return [bf.dirichletbc(V, 0, facets[abs(heights) < 0.99])]


def projected(a, exact, bcs=()):
    """The residual, the solution and the conditions of the problem that `exact` solves."""
    L = ufl.replace(a, {a.arguments()[1]: exact})
    u = bf.LinearProblem(a, L, list(bcs)).solve()
    return ufl.action(a, u) - L, u, bcs


def assert_near_higher_degree(mesh, element, form, energy, conditions=walls, more=2):
    problems = []
    for degree in (element[1], element[1] + more):
        V = bf.functionspace(mesh, (element[0], degree, *element[2:]))
        u, bcs = fem.Function(V), conditions(V)
        problems.append((F := form(u, ufl.TestFunction(V)), u, bcs))
        bf.NonlinearProblem(F, u, bcs=bcs).solve()
    assert_near(estimate(*problems[0]), energy(problems[0][1] - problems[1][1]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("family", "n", "degree"),
    [
        ("P", 1, 2),
        ("N1curl", 2, 2),
        ("RT", 3, 1),
        ("DG", 2, 0),
        *(slow(family, 2, degree) for family in ("P", "N1curl") for degree in (1, 3, 4, 5, 6)),
        *(slow(family, 3, 2) for family in ("P", "N1curl", "N2curl", "BDM")),
        slow("N1curl", 3, 5),
    ],
)
def test_smooth_solutions_in_any_units(family, n, degree):
    """Where one degree more shows all of the error, the estimate is half as much again."""
    for length, alpha, beta in [(1, 1, 1), (1e-6, 1e20, 1e4), (1e3, -1e-20, 1e-3)]:
        mesh = shuffled(n, 3, warp=lambda x, length=length: length * x)
        V, u, v = arguments(mesh, family, degree)
        d, alpha, beta = (
            DERIVATIVES[family],
            *(constant(mesh, c) for c in (alpha, beta / length**2)),
        )

        def form(u, v, d=d, alpha=alpha, beta=beta):
            return alpha * ((family != "DG") * inner(d(u), d(v)) + beta * inner(u, v)) * dx

        exact = smooth(mesh, V.value_shape, length)
        F, uh, _ = projected(form(u, v), exact)
        assert_near(estimate(F, uh), form(uh - exact, uh - exact), 1.3, 1.55)


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{"ghosts": True}, {"idle_rank": True}])
def test_each_cell_has_its_own_error(options):
    mesh = shuffled(2, 4, **options)
    _, u, v = arguments(mesh, "N1curl", 2)
    exact = smooth(mesh, (2,))
    F, uh, _ = projected((inner(curl(u), curl(v)) + inner(u, v)) * dx, exact)
    eta, e = bf.error_indicators(F, uh), uh - exact
    assert eta.function_space.ufl_element().degree == 0 and eta.dtype == np.float64
    q = ufl.TestFunction(eta.function_space)
    errors = bf.assemble_vector(inner(inner(curl(e), curl(e)) + inner(e, e), q) * dx).array.real
    assert eta.x.array[: len(errors)] == pytest.approx(1.5 * errors**0.5, rel=0.15)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("n", "degree"), [(2, 2), *(slow(2, r) for r in (1, 3, 4, 5, 6)), slow(3, 2), slow(3, 6)]
)
def test_the_singular_mode_of_the_l(n, degree):
    """The mode is nearly a gradient at the corner, so λ errs by λ m(e, e), which is the energy."""
    V, u, v = arguments(l_shape(3 if n == 2 else 1, n), "N1curl", degree)
    a, m, bcs = inner(curl(u), curl(v)) * ufl.dx, inner(u, v) * ufl.dx, side_walls(V)
    ((value, E),) = bf.eigenmodes(a, m, bcs, count=1)
    assert 0.7 < estimate(ufl.action(a - value * m, E), E, bcs) / (L_EIGENVALUE - value) ** 0.5 < 2


@pytest.mark.slow
@pytest.mark.parametrize("degree", [2, 6])
def test_a_singular_edge(degree):
    """The error's energy is what the solution lacks of the exact one's."""
    V = bf.functionspace(l_shape(1, 3), ("P", degree))
    F, u, bcs = poisson(V, side_walls(V))
    assert 0.7 < estimate(F, u, bcs) / abs(2 * L_ENERGY - bf.integrate(u * dx)) ** 0.5 < 1.5


def test_a_new_eigenvalue_compiles_nothing(monkeypatch):
    V, u, v = arguments(l_shape(2), "N1curl", 2)
    a, m, bcs = inner(curl(u), curl(v)) * ufl.dx, inner(u, v) * ufl.dx, walls(V)
    (first, E), (second, H) = bf.eigenmodes(a, m, bcs, count=2)
    assert estimate(ufl.action(a - first * m, E), E, bcs) > 0
    monkeypatch.setenv("CC", "false")
    assert estimate(ufl.action(a - second * m, H), H, bcs) > 0


@pytest.mark.parametrize("contrast", [1e-12, 1e12])
@pytest.mark.parametrize("degree", [1, slow(4)])
def test_the_corner_of_a_material(degree, contrast):
    mesh = shuffled(2, 4, jitter=0)
    k = by_cell(mesh, lambda x: np.where((x[:2] > 0.5).all(axis=0), contrast, 1))
    assert_near_higher_degree(
        mesh,
        ("P", degree),
        lambda u, v: (k * inner(grad(u), grad(v)) - inner(k**0.5, v)) * dx,
        lambda e: k * inner(grad(e), grad(e)) * dx,
        more=5,
    )


def mixed_problem(mesh, family, degree, K=1, c=0, blocks=False):
    """The flux is given on half of the boundary, where it is of low degree."""
    cell, n = mesh.basix_cell(), ufl.FacetNormal(mesh)
    elements = [bf.element("DG", cell, degree - 1), bf.element(family, cell, degree)]
    spaces = [fem.functionspace(mesh, element) for element in elements]
    W = (
        ufl.MixedFunctionSpace(*spaces)
        if blocks
        else bf.functionspace(mesh, basix.ufl.mixed_element(elements))
    )
    w = [*map(fem.Function, spaces)] if blocks else fem.Function(W)
    (u, sigma), (v, tau) = w if blocks else ufl.split(w), ufl.TestFunctions(W)
    x, K, c = ufl.SpatialCoordinate(mesh), constant(mesh, K), constant(mesh, c)
    exact = x[0] ** 2 * smooth(mesh)
    F = (inner(K * sigma, tau) + inner(u, div(tau)) + inner(div(sigma) - c * u, v)) * dx
    F -= inner(div(grad(exact) / K) - c * exact, v) * dx + inner(exact * n, tau) * ds
    bcs = held(spaces[1] if blocks else W.sub(1))
    bf.NonlinearProblem(F, w, bcs=bcs).solve()
    error = sigma - grad(exact) / K
    return estimate(F, w, bcs), (K * inner(error, error) + c * inner(u - exact, u - exact)) * dx


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("family", "n", "degree", "options"),
    [
        ("RT", 2, 2, {"K": 1e-9}),
        slow("RT", 2, 1, {"blocks": True}),
        slow("BDM", 2, 2, {"K": 1e9}),
        slow("RT", 2, 6, {}),
        slow("RT", 3, 2, {}),
        slow("BDM", 3, 1, {}),
        slow("RT", 2, 2, {"c": 1e2}),
        slow("RT", 2, 2, {"c": 1e8}),
    ],
)
def test_mixed_poisson(family, n, degree, options):
    assert_near(*mixed_problem(shuffled(n, 3), family, degree, **options), 0.9, 2)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("n", "sigma", "leak"),
    [
        (2, 0, 0.05),
        slow(2, 0, 0),
        slow(2, 1e-12, 0.05),
        slow(2, 1, 0.05),
        slow(2, 1e4, 0),
        slow(3, 0, 0.05),
    ],
)
def test_magnets_and_eddy_currents(n, sigma, leak):
    """The leak, which the solver removes, is far larger than the error.

    In a poor conductor it drives a singular field, which two more degrees would hardly improve.
    """
    mesh = shuffled(n, 4, jitter=0)
    iron = by_cell(mesh, lambda x: 1.0 * (abs(x[:n] - 0.5) < 0.25).all(axis=0))
    nu, sigma = 1 - 0.999 * iron, constant(mesh, sigma) * iron
    bubble = np.prod([ufl.sin(np.pi * ufl.SpatialCoordinate(mesh)[i]) for i in range(n)])
    J = curl(smooth(mesh, (3,) * (n == 3))) + constant(mesh, leak) * (1 - iron) * grad(bubble)

    def form(u, v):
        return (nu * inner(curl(u), curl(v)) + sigma * inner(u, v)) * dx

    assert_near_higher_degree(
        mesh,
        ("N1curl", 5 - n),
        lambda u, v: form(u, v) - inner(J, v) * dx,
        lambda e: form(e, e),
        more=4 if n == 2 else 2,
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("family", "n"), [("N1curl", 2), slow("RT", 2), slow("N1curl", 3)])
def test_a_mass_term_far_below_round_off(family, n):
    """As in a capacitor at a low frequency, all the error is in the closed part of the field."""
    mesh, d = shuffled(n, 3), DERIVATIVES[family]
    _, u, v = arguments(mesh, family, 2)
    beta = constant(mesh, 1e-20) * by_cell(mesh, lambda x: 1 + 99.0 * (x[0] > 0.5))
    exact = (grad if family == "N1curl" else curl)(smooth(mesh))
    a, L = (inner(d(u), d(v)) + beta * inner(u, v)) * dx, beta * inner(exact, v) * dx
    with pytest.warns(RuntimeWarning, match="16 digits"):
        uh = bf.LinearProblem(a, L).solve()
    assert_near(
        estimate(ufl.action(a, uh) - L, uh), beta * inner(uh - exact, uh - exact) * dx, 1, 2
    )


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize(("size", "k", "degree"), [(6, 4, 3), (40, 40, 1), (6, 4.47, 1)])
def test_waves(size, k, degree):
    """Resolved, over six wavelengths on a poor mesh, and near the resonance at k = √2 π."""
    mesh = shuffled(2, size)
    _, u, v = arguments(mesh, "N1curl", degree)
    x, n, k = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh), constant(mesh, k)
    exact = ufl.as_vector([0.8, -0.6]) * ufl.sin(k * (0.6 * x[0] + 0.8 * x[1]))
    a = (inner(curl(u), curl(v)) - k**2 * inner(u, v)) * dx
    if IS_COMPLEX and size > 6:
        a += 1j * k * inner(along(u, n), along(v, n)) * ds
    F, uh, _ = projected(a, exact)
    e = uh - exact
    assert_near(estimate(F, uh), (inner(curl(e), curl(e)) + k**2 * inner(e, e)) * dx)


@pytest.mark.parallel
@pytest.mark.complex
def test_a_periodic_cell():
    mesh, periods = skew_cell(2, 4, curved=True)
    V, u, v = arguments(mesh, "P", 2)
    angles, x = np.array([np.pi - 0.4 * IS_COMPLEX, 0]), ufl.SpatialCoordinate(mesh)
    angle = ufl.dot(ufl.as_vector(np.linalg.solve(periods, angles + np.array([0, 2 * np.pi]))), x)
    exact = ufl.exp(1j * angle) if IS_COMPLEX else ufl.cos(angle)

    def form(u, v):
        return (inner(grad(u), grad(v)) + inner(u, v)) * dx

    bcs = lattice_conditions(V, periods, phases(*angles))
    L = inner(exact - div(grad(exact)), v) * dx
    uh = bf.LinearProblem(form(u, v), L, bcs).solve()
    assert_near(estimate(form(uh, v) - L, uh, bcs), form(uh - exact, uh - exact), 1.2, 1.7)


def test_a_nonlinear_problem():
    mesh = shuffled(2, 4)
    assert_near_higher_degree(
        mesh,
        ("P", 2),
        lambda u, v: ((1 + u**2) * inner(grad(u), grad(v)) - inner(20 * smooth(mesh), v)) * dx,
        lambda e: inner(grad(e), grad(e)) * dx,
    )


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("poisson", [0.3, 0.4999])
def test_elasticity(poisson):
    mesh = shuffled(2, 4)
    assert_near_higher_degree(
        mesh,
        ("P", 2, (2,)),
        lambda u, v: (hooke(u, v, 2e11, poisson) - inner(smooth(mesh, (2,)), v)) * dx,
        lambda e: hooke(e, e, 2e11, poisson) * dx,
        held,
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("n", "size", "degree", "thickness"),
    [(2, 2, 1, 1), slow(2, 4, 2, 1), slow(2, 4, 1, 0.01), slow(3, 1, 2, 1), slow(3, 2, 1, 0.02)],
)
def test_nearly_incompressible_solids(n, size, degree, thickness):
    """A block that is held all round locks, and so may one degree more. A thin beam bends."""
    mesh = shuffled(n, size, warp=lambda x: x * [1, thickness, 1][:n])
    poisson = 0.5 - (1e-8 if thickness == 1 else 1e-5)
    assert_near_higher_degree(
        mesh,
        ("P", degree, (n,)),
        lambda u, v: (hooke(u, v, 1e6, poisson) - inner(smooth(mesh, (n,)), v)) * dx,
        lambda e: hooke(e, e, 1e6, poisson) * dx,
        walls if thickness == 1 else held,
        more=4,
    )


def test_a_vibrating_solid_that_is_nearly_incompressible():
    mesh = shuffled(2, 6)
    _, u, v = arguments(mesh, "P", 2, (2,))
    exact, poisson = curl(smooth(mesh)), 0.499999
    a, L = (
        (hooke(u, v, 1, poisson) - inner(u, v)) * dx,
        (hooke(exact, v, 1 / 1.499999, 0) - inner(exact, v)) * dx,
    )
    uh = bf.LinearProblem(a, L, petsc_options={"ksp_type": "gmres"}).solve()
    e = uh - exact
    assert_near(estimate(ufl.action(a, uh) - L, uh), (hooke(e, e, 1, poisson) + inner(e, e)) * dx)


def layered(mesh, degree, k, source=None):
    """The estimate over the error, for a flux along x of 1, or that of a source for x < 1/2."""
    V, u, v = arguments(mesh, "P", degree)
    x, fine = ufl.SpatialCoordinate(mesh)[0], dx(degree=40)
    L = inner(1, v.dx(0)) * fine if source is None else inner(source, v) * fine
    a, flux = k * inner(grad(u), grad(v)) * fine, 1 if source is None else ufl.max_value(0.5 - x, 0)
    uh = bf.LinearProblem(a, L, bcs := held(V)).solve()
    error = grad(uh) - flux / k * grad(x)
    return estimate(ufl.action(a, uh) - L, uh, bcs) / abs(bf.integrate(k * error**2 * fine)) ** 0.5


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "degree"), [(1, 3), slow(2, 1)])
def test_coefficients_that_change_inside_a_cell(n, degree):
    mesh = shuffled(n, 7, jitter=0)
    x, c = ufl.SpatialCoordinate(mesh)[0], constant(mesh, 1.1)
    steep = 1 + c * (1 + ufl.tanh(300 * (x - 0.5)))
    kink = 1 + ufl.conditional(x > 0.5, (x - 0.5) ** 2, 0)
    on_facets = ufl.conditional(x > 3 / 7, 1e6, 1) * ufl.exp(x)
    for k in [steep, kink, on_facets, ufl.exp(10 * x)]:
        assert 1 / 3 < layered(mesh, degree, k) < 3
    assert 1 / 3 < layered(mesh, degree, 1 + 0 * c, ufl.conditional(x < 0.5, 1, 0)) < 3
    for place in (0.5, 3.002 / 7):
        with pytest.raises(ValueError, match="jumps inside a cell"):
            layered(mesh, degree, ufl.conditional(x > place, c, 1))
    c.value = 1e4
    with pytest.raises(ValueError, match="too steeply"):
        layered(mesh, degree, steep)


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "kind"), [(2, "ds"), slow(3, "ds"), slow(2, "dS")])
def test_a_coefficient_that_jumps_inside_a_facet(n, kind):
    """The tolerance with which a condition picks out a side is no jump, even on a graded mesh."""
    mesh = shuffled(n, 4, jitter=0, ghosts=True, warp=lambda x: x ** [10, 1, 1][:n])
    _, u, v = arguments(mesh, "P", 1)
    x, place = ufl.SpatialCoordinate(mesh), constant(mesh, 0)
    on, measure = (lambda e: e, ds) if kind == "ds" else (lambda e: e("+"), ufl.dS)

    def estimated(coordinate, value):
        place.value = value
        robin = ufl.conditional(on(coordinate) < ufl.real(place), 30, 1)
        a = (inner(grad(u), grad(v)) + inner(u, v)) * dx + robin * inner(on(u), on(v)) * measure
        uh = bf.LinearProblem(a, L := inner(1, v) * dx).solve()
        return estimate(ufl.action(a, uh) - L, uh)

    for coordinate, side in [(x[1], 0.5), (x[0], 0)] if kind == "ds" else [(x[1], 0.5)]:
        sharp = estimated(coordinate, side + 1e-13)
        assert estimated(coordinate, side + 1e-7) == pytest.approx(sharp, rel=1e-3)
    for value in (0.3, 0.2625):
        with pytest.raises(ValueError, match="jumps inside a facet"):
            estimated(x[1], value)


@pytest.mark.slow
@pytest.mark.parametrize("make", [curved, lambda n: shuffled(n, warp=lambda x: x * [1, 1, 1e-3])])
def test_curved_and_flat_cells_with_a_term_on_facets(make):
    mesh = make(3)
    _, u, v = arguments(mesh, "N1curl", 2)
    n, exact = ufl.FacetNormal(mesh), smooth(mesh, (3,))

    def form(u, v):
        inside = (inner(curl(u), curl(v)) + inner(u, v)) * dx
        return inside + 100 * inner(along(u, n), along(v, n)) * ds

    F, uh, _ = projected(form(u, v), exact)
    assert_near(estimate(F, uh), form(uh - exact, uh - exact))


def poisson(V, bcs, measure=dx):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = inner(grad(u), grad(v)) * measure, inner(constant(V.mesh, 1), v) * measure
    uh = bf.LinearProblem(a, L, bcs).solve()
    return ufl.action(a, uh) - L, uh, bcs


@pytest.mark.parallel
def test_edges_between_two_walls_are_free():
    """All vertices of this mesh are fixed, so the error is the whole solution."""
    V = bf.functionspace(l_shape(1), ("P", 1))
    assert estimate(*poisson(V, walls(V))) == pytest.approx(1.5 * L_ENERGY**0.5, rel=0.25)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2])
def test_walls_and_conductors_inside_the_mesh(dim):
    def conditions(V):
        inside = dolfinx.mesh.locate_entities(
            V.mesh, dim, lambda x: abs(x[0] - 0.5) < dim / 5 - 0.19
        )
        V.mesh.topology.create_connectivity(dim, 2)
        dofs = fem.locate_dofs_topological(V, dim, inside)
        return [fem.dirichletbc(fem.Function(V), dofs), *walls(V)]

    mesh = shuffled(2, 12, jitter=0, ghosts=True)
    spaces = (bf.functionspace(mesh, ("P", degree)) for degree in (1, 3))
    low, high = (poisson(V, conditions(V)) for V in spaces)
    assert_near(
        estimate(*low), inner(grad(low[1] - high[1]), grad(low[1] - high[1])) * dx, 1.3, 1.6
    )


@pytest.mark.parallel
def test_a_function_that_is_no_solution():
    V = bf.functionspace(shuffled(2, 30), ("P", 1))
    F, u, bcs = poisson(V, walls(V))
    solution = u.copy()
    u.x.array[:] *= 0.3
    assert_near(estimate(F, u, bcs), inner(grad(u - solution), grad(u - solution)) * dx, 1.3, 1.6)


def test_the_users_rule_does_not_hide_the_error():
    V = bf.functionspace(shuffled(2), ("P", 1))
    exact = estimate(*poisson(V, walls(V)))
    assert estimate(*poisson(V, walls(V), ufl.dx(degree=1))) == pytest.approx(exact)


def test_an_exact_solution():
    V = bf.functionspace(shuffled(2), ("P", 1))
    u = fem.Function(V)
    assert estimate(inner(grad(u), grad(ufl.TestFunction(V))) * dx, u, walls(V)) == 0


@pytest.mark.parallel
def test_what_it_cannot_treat():
    mesh = shuffled(2, ghosts=True)

    def refused(V, form, message):
        u = fem.Function(V)
        with pytest.raises(ValueError, match=message):
            bf.error_indicators(form(u, ufl.TestFunction(V)), u)

    def laplace(u, v):
        return inner(grad(u), grad(v)) * ufl.dx

    V = bf.functionspace(mesh, ("P", 1))
    refused(bf.functionspace(shuffled(1), ("P", 15)), laplace, "15 is the highest degree")
    refused(fem.functionspace(mesh, ("P", 1)), laplace, "not from bernstein_forms")
    refused(V, lambda u, v: laplace(u, v) + inner(1e3 * u.dx(0), v) * ufl.dx, "outweighs")
    refused(V, lambda u, v: inner(u.dx(0), v.dx(0)) * ufl.dx, "vanishes on some cells")
    refused(V, lambda _, v: laplace(ufl.TrialFunction(V), v), "action")
    refused(V, lambda _, v: laplace(fem.Function(V), v), "does not depend on u")
    refused(V, lambda u, v: laplace(u, v) + inner(constant(mesh, np.nan), v) * dx, "not finite")
    broken = bf.functionspace(mesh, ("DG", 1))
    refused(broken, lambda u, v: laplace(u, v) + inner(ufl.jump(u), ufl.jump(v)) * ufl.dS, "FFCx")
    twice = bf.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    refused(twice, laplace, "other than mixed Poisson")
    F, u, _ = poisson(V, walls(V))
    with pytest.raises(ValueError, match="another space"):
        bf.error_indicators(F, u, walls(bf.functionspace(mesh, ("P", 1))))
    with pytest.raises(TypeError, match="UFL form"):
        bf.error_indicators(1.0, u)
    with pytest.raises(TypeError, match="u must be"):
        bf.error_indicators(F, u.x.array)
    u.x.array[: WORLD.rank == 0] = np.inf
    with pytest.raises(ValueError, match="u is not finite"):
        bf.error_indicators(F, u)
