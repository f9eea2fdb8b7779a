"""The fast solver for several fields, against manufactured solutions in SI units."""

from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import curl, div, ds, dx, grad, inner, sym

import bernstein_forms as bf
from bernstein_forms.fem.compiling import Compiler
from bernstein_forms.kernels.execution.blocks import BlockForm
from bernstein_forms.preconditioning import plans
from bernstein_forms.preconditioning.inspection.coefficients import Coefficients
from bernstein_forms.preconditioning.stages import hard_cells
from meshes import boundary, curved, random_function, shuffled
from problems import IS_COMPLEX, Fields, arguments, by_cell, constant, relative_error

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]
WIDTH, MU, EPSILON = 0.01, 1.26e-6, 8.85e-12
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(plans, "DIRECT_SYSTEMS", dict.fromkeys((1, 2, 3), 0))


class Device:
    """A box with an inclusion. Each system gives its elements, their sizes, and its terms."""

    def __init__(self, n, size=4, contrast=1e6, mesh=None, phase=1):
        self.n, self.mesh, self.contrast = n, mesh or shuffled(n, size, jitter=0), contrast
        self.inside = by_cell(self.mesh, lambda x: (abs(x[:n] - 0.5) < 0.25).all(axis=0))
        self.walls = locate_entities_boundary(self.mesh, n - 1, lambda x: x[0] < 0.11)
        self.mesh.geometry.x[:] *= WIDTH
        self.phase = constant(self.mesh, phase)

    def material(self, value, power=1):
        outside, inside = (constant(self.mesh, c) for c in (value, value * self.contrast**power))
        return outside * (1 - self.inside) + inside * self.inside

    def hodge(self, r, k):
        families = ["P", "N1curl", "RT"][k - 1 : k + 1]
        (d, e), c = [grad, curl, div][k - 1 : k + 1], self.material(1, -1)
        return (
            [(f, r) for f in families],
            [1, WIDTH],
            lambda u, v: {
                (0, 0): inner(u[0], v[0]),
                (0, 1): -inner(u[1], d(v[0])),
                (1, 0): inner(d(u[0]), v[1]),
                (1, 1): c * inner(e(u[1]), e(v[1])),
            },
        )

    def kikuchi(self, r):
        nu, epsilon = self.material(1 / MU, -1), self.material(EPSILON, 0.2)
        return (
            [("N1curl", r), ("P", r)],
            [1, 1e-6 / (MU * EPSILON * WIDTH)],
            lambda u, v: {
                (0, 0): nu * inner(curl(u[0]), curl(v[0])),
                (0, 1): epsilon * inner(grad(u[1]), v[0]),
                (1, 0): epsilon * inner(u[0], grad(v[1])),
            },
        )

    def eddy(self, r):
        nu, sigma = self.material(1 / MU, 0), self.phase * self.material(1e6)
        return (
            [("N1curl", r), ("P", r)],
            [1, 1],
            lambda u, v: {
                (0, 0): nu * inner(curl(u[0]), curl(v[0])) + sigma * inner(u[0], v[0]),
                (0, 1): sigma * inner(grad(u[1]), v[0]),
                (1, 0): sigma * inner(u[0], grad(v[1])),
                (1, 1): sigma * inner(grad(u[1]), grad(v[1])),
            },
        )

    def step(self, r):
        rate, nu = self.phase * 1e11, self.material(1 / MU, -1)
        return (
            [("N1curl", r), ("RT", r)],
            [1, 1e-10],
            lambda u, v: {
                (0, 0): rate * EPSILON * inner(u[0], v[0]),
                (0, 1): -nu * inner(u[1], curl(v[0])),
                (1, 0): inner(curl(u[0]), v[1]),
                (1, 1): rate * inner(u[1], v[1]),
            },
        )

    def stokes(self, r, inertia=0, speed=0):
        mu, rate = self.material(1e-3), self.phase * constant(self.mesh, inertia)
        wind = constant(self.mesh, 1e3 * speed)
        return (
            [("P", r, (self.n,)), ("P", r - 1)],
            [1e-3, 1e-2],
            lambda u, v: {
                (0, 0): 2 * mu * inner(sym(grad(u[0])), grad(v[0]))
                + inner(rate * u[0] + wind * u[0].dx(0), v[0]),
                (0, 1): -inner(u[1], div(v[0])),
                (1, 0): inner(div(u[0]), v[1]),
            },
        )

    def biot(self, r):
        k, rate = self.material(1e-11, -1), self.phase * 1e-2
        return (
            [("P", r, (self.n,)), ("P", r - 1)],
            [1e-6, 1e4],
            lambda u, v: {
                (0, 0): 2e7 * inner(sym(grad(u[0])), grad(v[0]))
                + 3e7 * inner(div(u[0]), div(v[0])),
                (0, 1): inner(grad(u[1]), v[0]),
                (1, 0): rate * inner(div(u[0]), v[1]),
                (1, 1): k * inner(grad(u[1]), grad(v[1])) + rate * 1e-10 * inner(u[1], v[1]),
            },
        )

    def biot_with_flux(self, r):
        elements = [("P", r, (self.n,)), ("RT", r - 1), ("DG", r - 2)]
        return (
            elements,
            [1e-6, 1e-8, 1e4],
            lambda u, v: {
                (0, 0): 2e7 * inner(sym(grad(u[0])), grad(v[0])),
                (1, 1): self.material(1e11, -1) * inner(u[1], v[1]),
                (0, 2): -inner(u[2], div(v[0])),
                (1, 2): -inner(u[2], div(v[1])),
                (2, 0): inner(div(u[0]), v[2]),
                (2, 1): inner(div(u[1]), v[2]),
            },
        )

    def thermal_stress(self, r):
        """The temperature does not depend on the displacement."""
        return (
            [("P", r), ("P", r, (self.n,))],
            [10, 1e-6],
            lambda u, v: {
                (0, 0): self.material(0.03) * inner(grad(u[0]), grad(v[0])),
                (1, 0): -5e6 * inner(u[0], div(v[1])),
                (1, 1): 2e11 * inner(sym(grad(u[1])), grad(v[1])),
            },
        )

    def solve(self, system, kind, most=100, phase=None, **options):
        """With values on one wall, and with a `phase` periodic across the others."""
        elements, sizes, terms = system
        fields, exact, bcs = Fields(self.mesh, elements, kind), [], []
        for i, (V, place) in enumerate(zip(fields.spaces, fields.places, strict=True)):
            exact.append(w := random_function(V, i))
            w.x.array[:] *= sizes[i] / bf.error_norm(w) * WIDTH ** (self.n / 2)
            if elements[i][0] != "DG" and phase is not None:
                shift = WIDTH * np.eye(self.n)[1]
                own = [bf.periodicbc(V, shift, phase), bf.dirichletbc(V, 0, self.walls)]
                own[0].basis(V, own).mult(w.x.petsc_vec.copy(), w.x.petsc_vec)
                w.x.scatter_forward()
                bcs.append(bf.periodicbc(place, shift, phase))
            bcs += [bf.dirichletbc(place, w, self.walls)] if elements[i][0] != "DG" else []
        problem = bf.LinearProblem(*fields.forms(terms, exact), bcs, petsc_options=options)
        found = fields.split(problem.solve())
        assert problem.method == "iterative" and problem.solver.its <= most, problem.reason
        return found, exact


def assert_found(found, exact):
    assert max(map(relative_error, found, exact)) < 1e-6


@pytest.mark.parametrize(
    ("name", "n", "degree", "options", "kind"),
    [
        ("hodge", 3, 3, {"k": 1}, "parts"),
        ("hodge", 3, 2, {"k": 2}, "mixed"),
        ("hodge", 2, 4, {"k": 1}, "blocks"),
        ("kikuchi", 3, 2, {}, "blocks"),
        ("step", 3, 2, {}, "parts"),
        ("stokes", 2, 3, {}, "mixed"),
        ("stokes", 2, 3, {"inertia": 1e9}, "mixed"),
        ("stokes", 2, 3, {"speed": 1e-3}, "mixed"),
        ("biot", 2, 3, {}, "parts"),
        ("thermal_stress", 2, 2, {}, "blocks"),
        pytest.param("stokes", 3, 2, {}, "blocks", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_each_field_is_found(name, n, degree, options, kind, any_size):
    device = Device(n)
    assert_found(*device.solve(getattr(device, name)(degree, **options), kind))


@pytest.mark.parametrize("gap", [2e-2, 1e-4])
def test_slivers_in_a_large_mesh_cost_no_iterations(gap, any_size, monkeypatch):
    """One vertex moves up to the faces of its star. The plain mesh takes 12 iterations."""
    monkeypatch.setattr(hard_cells, "SMALL", 0)
    device = Device(3, contrast=1)
    x = device.mesh.geometry.x
    x[np.isclose(x, WIDTH / 2).all(axis=1), 0] += (1 - gap) * WIDTH / 4
    assert_found(*device.solve(device.hodge(3, k=1), "parts", most=13))


def test_a_coefficient_keeps_its_value_on_curved_cells():
    """The terms that the rule adds must match the form's own there."""
    _, u, v = arguments(curved(3), "N1curl", 2)
    (form := BlockForm((3 * inner(u, v) + 5 * inner(curl(u), curl(v))) * dx, Compiler())).update()
    for derivative, value in [(False, 3), (True, 5)]:
        assert Coefficients(form).scalars(derivative) == pytest.approx(value, rel=1e-3)


def test_three_fields(any_size):
    device = Device(2)
    assert_found(*device.solve(device.biot_with_flux(3), "parts", most=200))


@pytest.mark.complex
@pytest.mark.parametrize("is_curved", [False, True])
def test_a_and_v_need_no_gauge(is_curved, any_size):
    """On curved cells, UFL would give each block a quadrature of its own."""
    mesh = curved(2, 8) if is_curved else None
    device = Device(2, 8, 1e3, mesh, phase=1j if IS_COMPLEX else 1)
    elements, _, terms = device.eddy(2)
    fields, x = Fields(device.mesh, elements, "parts"), ufl.SpatialCoordinate(device.mesh)
    walls = [bf.dirichletbc(V, 0, boundary(device.mesh)) for V in fields.spaces]
    (A, V), (v, _) = fields.u, fields.v
    problem = bf.LinearProblem(
        fields.form(terms(fields.u, fields.v)), inner(x[0], curl(v)) * dx, walls
    )
    u, w = (f(fields.spaces[0]) for f in (ufl.TrialFunction, ufl.TestFunction))
    alone = terms([u, V], [w, V])[0, 0] * dx, inner(x[0], curl(w)) * dx, walls[:1]
    (A, V), expected = problem.solve(), bf.LinearProblem(*alone).solve()
    assert relative_error(A + grad(V), expected) < 1e-6
    assert problem.method == "iterative" and problem.solver.its <= 100


@needs_complex
@pytest.mark.complex
@pytest.mark.parametrize(
    ("name", "n", "options"), [("step", 3, {}), ("stokes", 2, {"inertia": 1e5}), ("biot", 2, {})]
)
def test_at_one_frequency(name, n, options, any_size):
    device = Device(n, contrast=2, phase=1j)
    assert_found(*device.solve(getattr(device, name)(3 if n == 2 else 2, **options), "parts"))


@pytest.mark.complex
@pytest.mark.parametrize(("name", "options"), [("hodge", {"k": 1}), ("stokes", {})])
def test_periodic_conditions(name, options, any_size):
    device, phase = Device(2), np.exp(1j) if IS_COMPLEX else -1
    assert_found(*device.solve(getattr(device, name)(3, **options), "mixed", phase=phase))


@pytest.mark.parametrize("ksp_type", ["minres", "gmres", "fgmres"])
def test_a_krylov_method_of_the_user_gets_it_at_any_size(ksp_type):
    device = Device(2, contrast=10)
    assert_found(*device.solve(device.hodge(4, k=1), "blocks", 200, ksp_type=ksp_type))


@pytest.mark.parametrize("options", [{}, {"ksp_type": "minres"}], ids=str)
def test_the_solver_takes_other_vectors_as_in_dolfinx(options, any_size):
    elements, _, terms = (device := Device(2, contrast=10)).hodge(4, k=1)
    fields = Fields(device.mesh, elements, "blocks")
    forms = fields.forms(terms, [*map(random_function, fields.spaces)])
    (problem := bf.LinearProblem(*forms, petsc_options=options)).solve()
    A, (b, found), ksp = problem.A, problem.A.createVecs(), problem.solver
    for times, solve in [(A.mult, ksp.solve), (A.multTranspose, ksp.solveTranspose)]:
        times(problem.x, b)
        solve(b, found)
        times(found, image := b.duplicate())
        assert (image - b).norm() < 1e-8 * b.norm()
    assert problem.method == "iterative"


def test_the_preconditioner_of_a_symmetric_system_suits_minres():
    fields = Fields(mesh := shuffled(2, 4), [("P", 3, (2,)), ("P", 2)], "mixed")
    (u, p), (v, q), exact = fields.u, fields.v, random_function(fields.W)
    a = (inner(grad(u), grad(v)) + inner(p, div(v)) + inner(div(u), q)) * dx + inner(u, v) * ds
    ksp, found = PETSc.KSP().create(mesh.comm), fem.Function(fields.W)
    ksp.setPC(bf.preconditioner(a))
    ksp.setType("minres")
    ksp.setTolerances(rtol=1e-10)
    ksp.solve(bf.assemble_vector(ufl.action(a, exact)), found.x.petsc_vec)
    found.x.scatter_forward()
    assert relative_error(found, exact) < 1e-7 and ksp.its < 200


def test_navier_and_stokes_in_a_closed_box(any_size):
    """Kovasznay's flow at Re = 4. The pressure is the one with mean zero."""
    fields, re = Fields(mesh := shuffled(2, 6), [("P", 5, (2,)), ("P", 4)], "mixed"), 4
    x, w, rate = (
        ufl.SpatialCoordinate(mesh),
        fem.Function(fields.W),
        re / 2 - np.hypot(re / 2, 2 * np.pi),
    )
    decay, turn = ufl.exp(rate * x[0]), 2 * np.pi * x[1]
    flow = ufl.as_vector([1 - decay * ufl.cos(turn), rate / (2 * np.pi) * decay * ufl.sin(turn)])
    pressure = (np.expm1(2 * rate) / (2 * rate) - decay**2) / 2
    (u, p), (v, q) = ufl.split(w), fields.v
    F = inner(grad(u) / re, grad(v)) + inner(grad(u) * u, v) - inner(p, div(v)) + inner(div(u), q)
    wall = bf.dirichletbc(fields.places[0], flow, boundary(mesh))
    (problem := bf.NonlinearProblem(F * dx, w, bcs=[wall])).solve()
    assert relative_error(u, flow) < 1e-4 and relative_error(p, pressure) < 1e-2
    assert abs(bf.integrate(p * dx)) < 1e-12 and problem.method == "iterative", problem.reason


def test_a_field_far_below_the_other(any_size):
    """The pressure is 1e7 times the viscous stress, as that of the air is in a slow flow."""
    device = Device(2, contrast=1)
    elements, _, terms = device.stokes(3)
    assert_found(*device.solve((elements, [1e-3, 1e4], terms), "mixed", most=200))


def chequered(device):
    device.inside.interpolate(lambda x: np.floor(4 * x[:2] / WIDTH).sum(axis=0) % 2)
    return device.stokes(3)


def with_a_faint_gauge(device):
    elements, sizes, terms = device.eddy(2)
    return (
        elements,
        sizes,
        lambda u, v: terms(u, v) | {(0, 0): terms(u, v)[0, 0] + inner(u[0], v[0])},
    )


def with_a_broken_pressure(device):
    return [("P", 3, (2,)), ("DG", 1)], *device.stokes(3, inertia=1e9)[1:]


def with_a_poor_second_field(device):
    return [("P", 3), ("N1curl", 2)], *device.hodge(2, k=1)[1:]


def with_equal_degrees(device):
    return [("P", 2, (2,)), ("P", 2)], *device.stokes(2)[1:]


@pytest.mark.parametrize(
    ("system", "size", "words"),
    [
        (lambda device: device.stokes(3, speed=0.1), 4, "strong convection"),
        (chequered, 4, "thin or many parts"),
        (chequered, 20, "thin or many parts"),
        (with_a_faint_gauge, 4, "only small terms fix its gauge"),
        (with_equal_degrees, 4, "not stable"),
        (with_a_broken_pressure, 4, "its pressure is discontinuous"),
        (with_a_poor_second_field, 4, "not in the space of the next"),
    ],
)
def test_where_the_rule_does_not_suit_the_method_is_direct_at_once(system, size, words, any_size):
    device = Device(2, size)
    elements, _, terms = system(device)
    fields = Fields(device.mesh, elements, "mixed")
    problem = bf.LinearProblem(*fields.forms(terms, [*map(fem.Function, fields.spaces)]))
    assert problem.method == "direct" and words in problem.reason


@pytest.mark.parametrize(
    ("n", "size", "method"), [(2, 30, "direct"), (3, 2, "direct"), (3, 5, "iterative")]
)
def test_small_and_plane_systems_get_factors(n, size, method):
    device = Device(n, size)
    elements, _, terms = device.hodge(3 if n == 3 else 4, k=1)
    fields = Fields(device.mesh, elements, "parts" if n == 3 else "blocks")
    problem = bf.LinearProblem(*fields.forms(terms, [*map(fem.Function, fields.spaces)]))
    assert problem.method == method and ("cheaper" in problem.reason) == (method == "direct")


def test_the_factors_of_a_saddle_point_need_no_matching_and_few_late_pivots():
    """On a finer mesh, the first would take minutes, and the second ten times the memory."""
    elements, _, terms = (device := Device(2, 16, contrast=1)).stokes(4)
    fields = Fields(device.mesh, elements, "parts")
    wall = bf.dirichletbc(fields.places[0], 0, device.walls)

    def symmetric(u, v):
        return terms(u, v) | {(1, 0): -terms(u, v)[1, 0]}

    forms = fields.forms(symmetric, [*map(random_function, fields.spaces)])
    (problem := bf.LinearProblem(*forms, [wall])).solve()
    delayed, matching = map(problem.solver.pc.getFactorMatrix().getMumpsInfog, (13, 23))
    assert problem.solver.pc.type == "cholesky" and not matching and delayed < 100


@needs_complex
@pytest.mark.complex
@pytest.mark.parametrize("kappa", [0.5, 0.9])
def test_a_ferrite(kappa):
    """A circularly polarised wave along the bias has β² = k² (1 - κ)."""
    V, E, v = arguments(mesh := shuffled(3, 3), "N1curl", 3)
    mu, z = (
        np.array([[1, 1j * kappa, 0], [-1j * kappa, 1, 0], [0, 0, 1]]),
        ufl.SpatialCoordinate(mesh)[2],
    )
    exact = ufl.as_vector([1, 1j, 0]) * ufl.exp(-1j * constant(mesh, (8 - 8 * kappa) ** 0.5) * z)
    a = (inner(fem.Constant(mesh, np.linalg.inv(mu)) * curl(E), curl(v)) - 8 * inner(E, v)) * dx
    L = inner(constant(mesh, 0), v[0]) * dx
    problem = bf.LinearProblem(a, L, [bf.dirichletbc(V, exact, boundary(mesh))])
    assert bf.error_norm(problem.solve() - exact, quadrature_degree=8) < 2e-3
    assert problem.method == "iterative" and problem.solver.its <= 60
