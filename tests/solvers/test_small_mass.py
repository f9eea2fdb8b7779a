"""A mass term far below the round-off of the others: in systems, in Newton's steps, at phases near
1, on graded meshes, and on elements whose closed fields are not known."""

import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import as_vector, curl, div, dx, grad, inner

import bernstein_forms as bf
from meshes import boundary, random_function, shuffled, surface
from problems import (
    DERIVATIVES,
    IS_COMPLEX,
    Fields,
    arguments,
    by_cell,
    constant,
    dolfinx_solution,
    hooke,
    relative_error,
)

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]

BOTH = pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=["default", "lu"])
KINDS = pytest.mark.parametrize("kind", ["blocks", "parts", "mixed"])
LOSS = 1j if IS_COMPLEX else 1


def sides(mesh, axis):
    dim = mesh.topology.dim - 1
    return locate_entities_boundary(mesh, dim, lambda x: abs(x[axis] - 0.5) > 0.499)


def curl_curl(V, beta, exact):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return [(inner(curl(w), curl(v)) + beta * inner(w, v)) * dx for w in (u, exact)]


def swirl(mesh):
    """It has no divergence, vanishes along the walls, and has curl curl = (2, 2)."""
    x, y = ufl.SpatialCoordinate(mesh)
    return as_vector([y * (1 - y), x * (1 - x)])


@KINDS
@pytest.mark.parametrize("k", [1e-3, 1e-6, 1e-12])
def test_maxwell_in_e_and_b(kind, k):
    """E has no term with two curls. It gets one only through B."""
    mesh = shuffled(2, 4)
    fields, k = Fields(mesh, [("N1curl", 2), ("DG", 1)], kind), constant(mesh, k)
    E = random_function(fields.spaces[0])
    exact = [E, curl(E) / k]

    def terms(u, v):
        own = {(i, i): k * inner(u[i], v[i]) for i in range(2)}
        return own | {(0, 1): inner(u[1], curl(v[0])), (1, 0): -inner(curl(u[0]), v[1])}

    bcs = [bf.dirichletbc(fields.places[0], E, boundary(mesh))]
    found = fields.split(bf.LinearProblem(*fields.forms(terms, exact), bcs).solve())
    assert max(map(relative_error, found, exact)) < 1e-6


@BOTH
@pytest.mark.parametrize(("stiffness", "c"), [(0, 1e-6), (0, 1e-10), (1, 1e-3), (1, 1e-24)])
def test_a_flux_that_is_tiny_beside_the_pressure(stiffness, c, options):
    """The resistance is c, so a pressure of order one hides it. So may a term with two divs."""
    mesh = shuffled(2, 4)
    fields, c = Fields(mesh, [("RT", 2), ("DG", 1)], "mixed"), constant(mesh, c)
    exact, alpha = [random_function(V) for V in fields.spaces], constant(mesh, stiffness)

    def terms(u, v):
        flux = c * inner(u[0], v[0]) + alpha * inner(div(u[0]), div(v[0]))
        others = inner(u[1], div(v[0])), inner(div(u[0]), v[1]), -inner(u[1], v[1])
        return dict(zip(np.ndindex(2, 2), [flux, *others], strict=True))

    problem = bf.LinearProblem(*fields.forms(terms, exact), petsc_options=options)
    assert max(map(relative_error, fields.split(problem.solve()), exact)) < 1e-6
    assert problem.method == ("direct" if options else "iterative")


@pytest.mark.parametrize(
    ("kind", "options"),
    [("alone", {}), ("alone", {"pc_type": "lu"}), ("blocks", {}), ("parts", {}), ("mixed", {})],
    ids=str,
)
@pytest.mark.parametrize("family", ["P", "N1curl", "RT"])
@pytest.mark.parametrize(("k", "seed"), [(1e-3, 0), (1e-12, 0), (1e-12, 22)])
def test_newton_sees_a_nonlinear_mass_term(k, seed, family, kind, options):
    """With seed 22, the first step leaves a residual a little above round-off."""
    mesh, count = shuffled(2), 1 if kind == "alone" else 2
    fields = Fields(mesh, [(family, 2), ("P", 1)][:count], "blocks" if count == 1 else kind)
    exact, d, k = (
        [random_function(V, seed) for V in fields.spaces],
        DERIVATIVES[family],
        constant(mesh, k),
    )
    exact[0].x.array[:] = exact[0].x.array.real / (1 if family == "P" else 6)
    unknowns = fem.Function(fields.W) if kind == "mixed" else [*map(fem.Function, fields.spaces)]

    def rows(u, v=fields.v):
        first = u[0] if family == "P" else u[0][0], v[0] if family == "P" else v[0][0]
        mass = k * k * inner(u[0], v[0]) + k * k * inner(first[0] ** 3, first[1])
        found = [inner(d(u[0]), d(v[0])) + mass]
        if count == 2:
            found[0] += k * k * inner(u[1], first[1])
            found.append(inner(grad(u[1]), grad(v[1])) + inner(u[1] - first[0], v[1]))
        return found

    if count == 2:
        exact[1].x.array[:] = exact[1].x.array.real
    F = [(a - b) * dx for a, b in zip(rows(fields.split(unknowns)), rows(exact), strict=True)]
    F, u = (F[0], unknowns[0]) if count == 1 else (F if kind == "blocks" else sum(F), unknowns)
    bf.NonlinearProblem(F, u, petsc_options=options).solve()
    assert max(map(relative_error, fields.split(unknowns), exact)) < 1e-6


@BOTH
@pytest.mark.parametrize(
    ("n", "element"), [(2, ("N1curl", 3)), (3, ("N1curl", 1)), (3, ("N2curl", 2))]
)
@pytest.mark.parametrize("omega", [6.28, 314, 1e6])
def test_copper_on_both_sides_of_a_gap(omega, n, element, options):
    """The walls have the field of a uniform current, so the two ends differ in potential."""
    mesh, size = shuffled(n, 3, jitter=0), 1e-8
    V, u, v = arguments(mesh, *element)
    copper = by_cell(mesh, lambda x: abs(x[0] - 0.5) > 0.17)
    mesh.geometry.x[:] *= size
    admittance = constant(mesh, 5.8e7) * copper + constant(mesh, LOSS * omega * 8.854e-12)
    a = (inner(curl(u), curl(v)) / (4e-7 * np.pi) + LOSS * omega * admittance * inner(u, v)) * dx
    current = constant(mesh, np.eye(n)[0])
    bcs = [bf.dirichletbc(V, current / admittance, boundary(mesh))]
    L = inner(constant(mesh, 0), v[0]) * dx
    E = bf.LinearProblem(a, L, bcs, petsc_options=options).solve()
    assert relative_error(admittance * E, current) < 1e-6
    assert relative_error(E, current / admittance) < 1e-6
    if n == 2:
        E.x.array[:] = 0
        bf.NonlinearProblem(ufl.action(a, E), E, bcs=bcs, petsc_options=options).solve()
        assert relative_error(admittance * E, current) < 1e-6


@pytest.mark.skipif(not IS_COMPLEX, reason="A Floquet phase needs complex scalars.")
@pytest.mark.parametrize("family", ["P", "N1curl", "RT"])
@pytest.mark.parametrize("k", [0.2, 0.05, 2e-4, 5e-5, 1e-8, 1e-12])
def test_a_bloch_wave_that_a_uniform_current_drives(k, family):
    """The load is (k² + β) exp(ikx), so the field is exp(ikx) up to the mesh's error."""
    mesh = shuffled(2, 4, jitter=0)
    (V, u, v), d = arguments(mesh, family, 4), DERIVATIVES[family]
    wave = ufl.exp(constant(mesh, 1j * k) * ufl.SpatialCoordinate(mesh)[0])
    wave *= {"P": 1, "N1curl": as_vector([0, 1]), "RT": as_vector([1, 0])}[family]
    bcs = [bf.periodicbc(V, [1, 0], np.exp(1j * k))]
    bcs += [bf.dirichletbc(V, 0, sides(mesh, 1))] * (family != "P")
    a = (inner(d(u), d(v)) + constant(mesh, -0.2 * k**2) * inner(u, v)) * dx
    problem = bf.LinearProblem(a, constant(mesh, 0.8 * k**2) * inner(wave, v) * dx, bcs)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The solution is right")
        assert relative_error(problem.solve(), wave) < 1e-6
    assert problem.method == ("iterative" if k > 1e-4 else "direct")
    if k < 1e-4:
        problem.solver.getPC().setType("jacobi")
        with pytest.raises(RuntimeError, match="only factors"):
            problem.solve()


@BOTH
@pytest.mark.parametrize(
    ("family", "n"), [("N1curl", 2), ("RT", 2), pytest.param("N1curl", 3, marks=pytest.mark.slow)]
)
def test_a_mesh_graded_to_a_corner_of_the_metal(family, n, options):
    mesh = shuffled(n, 4 if n == 2 else 2, jitter=0)
    for _ in range(24):
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0]][:, :, :n]
        mesh = bf.refine(mesh, np.flatnonzero((corners == 0.5).all(axis=2).any(axis=1)))
    (V, u, v), d = arguments(mesh, family, 5 - n), DERIVATIVES[family]
    beta = by_cell(mesh, lambda x: np.where((x[:n] < 0.5).all(axis=0), 1e-8, 1e-12))
    x = ufl.SpatialCoordinate(mesh)
    exact = as_vector([1 + x[(i + 1) % n] * (i + 1) + 2 * x[i] for i in range(n)])
    a, L = ((inner(d(w), d(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    problem = bf.LinearProblem(
        a, L, [bf.dirichletbc(V, exact, sides(mesh, 0))], petsc_options=options
    )
    found = problem.solve()
    assert max(relative_error(view(found), view(exact)) for view in (d, lambda w: w)) < 1e-6


@BOTH
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("charge", [1, 1e3])
def test_the_user_is_told_when_the_curl_is_lost(charge, sign, options):
    mesh = shuffled(2, 4)
    (V, _, v), rest, beta = arguments(mesh, "N1curl", 4), swirl(mesh), constant(mesh, 1)
    a, L = curl_curl(V, beta, rest)
    L += constant(mesh, charge) * inner(grad(rest[0] * rest[1]), v) * dx
    problem = bf.LinearProblem(a, L, [bf.dirichletbc(V, 0, boundary(mesh))], petsc_options=options)
    beta.value = sign * 1e-10 * charge
    assert relative_error(curl(problem.solve()), curl(rest)) < 1e-4
    beta.value = sign * 1e-14 * charge
    with pytest.warns(RuntimeWarning, match="its curl is") as said:
        error = relative_error(curl(problem.solve()), curl(rest))
    with pytest.warns(RuntimeWarning, match="its curl is"):
        E = fem.Function(V)
        bf.NonlinearProblem(ufl.action(a, E) - L, E, bcs=problem.bcs, petsc_options=options).solve()
    assert float(str(said[0].message).split()[8]) == pytest.approx(error, rel=0.5)


@pytest.mark.parametrize(
    "options", [{}, {"ksp_type": "cg", "pc_type": "jacobi"}], ids=["default", "cg"]
)
@pytest.mark.parametrize("kind", ["built-in", "mixed", "compiled"])
def test_unknown_closed_fields_are_refused_only_where_the_mass_is_lost(kind, options):
    if kind == "compiled" and options:
        pytest.skip("Only factors show that a compiled form is singular.")
    mesh = shuffled(2, 4)
    element = (bf.element if kind == "compiled" else basix.ufl.element)("N1curl", "triangle", 3)
    parts = [element, basix.ufl.element("P", "triangle", 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts) if kind == "mixed" else element)
    (u, *p), (v, *q) = (
        ufl.split(w) if kind == "mixed" else [w]
        for w in (ufl.TrialFunction(W), ufl.TestFunction(W))
    )
    beta, exact, found = constant(mesh, 1), swirl(mesh), fem.Function(W)
    a, L = ((inner(curl(w), curl(v)) + beta * inner(w, v)) * dx for w in (u, exact))
    a += sum(inner(*pair) * dx for pair in zip(p, q, strict=True))
    bcs = [bf.dirichletbc(W.sub(0) if p else W, 0, boundary(mesh))]
    a = fem.form(a) if kind == "compiled" else a
    problem = bf.LinearProblem(a, L, bcs, u=found, petsc_options=options)
    field = ufl.split(found)[0] if p else found
    for beta.value, limit in [(1, 1e-6), (1e-4, 1e-6), (1e-6, 1e-4)]:
        problem.solve()
        assert relative_error(field, exact) < limit
    for beta.value in (1e-12, -1e-14, 1e-30):
        with pytest.raises(RuntimeError, match=r"mass term .* is lost"):
            problem.solve()
    if kind != "compiled":
        with pytest.raises(RuntimeError, match=r"mass term .* is lost"):
            bf.NonlinearProblem(
                ufl.action(a, found) - L, found, bcs=bcs, petsc_options=options
            ).solve()
        beta.value = 0
        problem.solve()
        assert relative_error(curl(field), curl(exact)) < 1e-6


def test_a_mass_term_that_is_only_small_gets_no_blame_for_another_failure():
    mesh = shuffled(2)
    V = fem.functionspace(mesh, basix.ufl.element("N1curl", "triangle", 2))
    forms = curl_curl(V, constant(mesh, 1e-3), random_function(V))
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 2}
    with pytest.raises(RuntimeError, match="DIVERGED") as raised:
        bf.LinearProblem(*forms, petsc_options=options).solve()
    assert "is lost" not in str(raised.value)


@pytest.mark.parametrize("kind", ["surface", "discontinuous", "constants"])
def test_other_spaces_without_known_closed_fields(kind):
    mesh = surface() if kind == "surface" else shuffled(2)
    element = {
        "surface": bf.element("RT", "triangle", 2),
        "discontinuous": bf.element("RT", "triangle", 2, discontinuous=True),
        "constants": basix.ufl.element("P", "triangle", 2),
    }[kind]
    V, beta, d = (
        fem.functionspace(mesh, element),
        constant(mesh, 1e-4),
        grad if kind == "constants" else div,
    )
    u, v, exact = ufl.TrialFunction(V), ufl.TestFunction(V), random_function(V)
    problem = bf.LinearProblem(*((inner(d(w), d(v)) + beta * inner(w, v)) * dx for w in (u, exact)))
    assert relative_error(problem.solve(), exact) < 1e-6
    for beta.value in (1e-13, 1e-24):
        with pytest.raises(RuntimeError, match=r"mass term .* is lost"):
            problem.solve()


@pytest.mark.parametrize(
    "options", [{"ksp_type": "cg", "pc_type": "jacobi"}, {"ksp_type": "gmres"}], ids=str
)
def test_the_krylov_method_of_the_user_runs_and_is_heeded(options):
    mesh, seen = shuffled(2), []
    exact = random_function(V := bf.functionspace(mesh, ("N1curl", 2)))
    problem = bf.LinearProblem(*curl_curl(V, constant(mesh, 1e-20), exact), petsc_options=options)
    problem.solver.setMonitor(lambda *state: seen.append(state[1]))
    assert relative_error(problem.solve(), exact) < 1e-6
    assert problem.solver.its == np.count_nonzero(seen) > 2
    problem.solver.setTolerances(max_it=2)
    with pytest.raises(RuntimeError, match="DIVERGED"):
        problem.solve()


@KINDS
def test_a_free_solid_beside_another_field_keeps_its_rigid_motions(kind):
    mesh = shuffled(2, idle_rank=True)
    fields, k2 = Fields(mesh, [("P", 2, (2,)), ("P", 1)], kind), constant(mesh, 1)
    exact = [random_function(V) for V in fields.spaces]

    def terms(u, v):
        solid = hooke(u[0], v[0], 1, 0.3) + k2 * inner(u[0], v[0])
        heat = inner(grad(u[1]), grad(v[1])) + k2 * inner(u[1], v[1])
        return {(0, 0): solid, (0, 1): k2 * inner(u[1], div(v[0])), (1, 1): heat}

    problem = bf.LinearProblem(*fields.forms(terms, exact))
    for k2.value in (1e-8, 1):
        assert max(map(relative_error, fields.split(problem.solve()), exact)) < 1e-6


@pytest.mark.parametrize("kind", ["blocks", "mixed"])
@pytest.mark.parametrize("first", [0, 1])
def test_the_other_field_may_be_built_in(first, kind):
    mesh = shuffled(2)
    elements = [("N1curl", 2), basix.ufl.element("P", "triangle", 2)]
    fields, k = Fields(mesh, elements[:: 1 - 2 * first], kind), constant(mesh, 1e-12)
    exact, (i, j) = [random_function(V) for V in fields.spaces], (first, 1 - first)

    def terms(u, v):
        return {
            (i, i): inner(curl(u[i]), curl(v[i])) + k * k * inner(u[i], v[i]),
            (i, j): k * k * inner(grad(u[j]), v[i]),
            (j, j): inner(grad(u[j]), grad(v[j])) + inner(u[j], v[j]),
        }

    found = fields.split(bf.LinearProblem(*fields.forms(terms, exact)).solve())
    assert max(map(relative_error, found, exact)) < 1e-6


@pytest.mark.parametrize("strength", [1, 1e-3, 1e-12])
def test_another_field_may_be_all_that_sees_the_closed_fields(strength):
    """This is the Hodge Laplacian, with a factor on its term grad div."""
    mesh = shuffled(3)
    fields, c = Fields(mesh, [("N1curl", 2), ("P", 2)], "blocks"), constant(mesh, strength)
    exact = [random_function(V) for V in fields.spaces]
    exact[1].x.array[:] *= strength

    def terms(u, v):
        couplings = {(0, 1): c * inner(grad(u[1]), v[0]), (1, 0): c * inner(u[0], grad(v[1]))}
        return couplings | {(0, 0): inner(curl(u[0]), curl(v[0])), (1, 1): -inner(u[1], v[1])}

    assert (
        max(map(relative_error, bf.LinearProblem(*fields.forms(terms, exact)).solve(), exact))
        < 1e-6
    )


@BOTH
def test_the_constant_meets_the_quadrature_rule_of_the_whole_form(options):
    mesh = shuffled(2)
    (V, u, v), x = arguments(mesh, "P", 2), ufl.SpatialCoordinate(mesh)[0]
    exact, beta = random_function(V), constant(mesh, 1e-3) * ufl.exp(9 * x) / 1e4
    a = ((1 + x**8) * inner(grad(u), grad(v)) + beta * inner(u, v)) * dx
    L = ((1 + x**8) * inner(grad(exact), grad(v)) + beta * inner(exact, v)) * dx(degree=12)
    expected = dolfinx_solution(a, L, [])
    assert relative_error(bf.LinearProblem(a, L, petsc_options=options).solve(), expected) < 1e-7


@BOTH
@pytest.mark.parametrize("beta", [1e-12, 1e-24])
def test_newton_forgets_the_gradient_of_its_first_guess(beta, options):
    """The current is far larger than the mass term, in the same rows of F."""
    mesh = shuffled(2)
    (V, _, v), exact = arguments(mesh, "N1curl", 3), swirl(mesh)
    u, bcs = random_function(V), [bf.dirichletbc(V, 0, boundary(mesh))]
    F = (inner(curl(u), curl(v)) + inner(constant(mesh, beta) * u - as_vector([2, 2]), v)) * dx
    bf.NonlinearProblem(F, u, bcs=bcs, petsc_options=options).solve()
    assert relative_error(u, exact) < 1e-6
