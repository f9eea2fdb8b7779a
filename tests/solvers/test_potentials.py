"""Magnets and eddy currents with a scalar field beside A: a potential, or a multiplier."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities_boundary
from ufl import as_vector, curl, dx, grad, inner

import bernstein_forms as bf
from meshes import boundary, random_function, shuffled
from problems import IS_COMPLEX, Fields, arguments, by_cell, constant, held, relative_error

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.complex,
    pytest.mark.filterwarnings("error", "ignore:The source is not free"),
]


class Device:
    """A conductor in a coil whose current leaks, in the air and in the conductor."""

    def __init__(self, leak, sigma, air=0):
        self.mesh = mesh = shuffled(3, 3, jitter=0)
        self.inside = by_cell(
            mesh, lambda x: (abs(x - 0.5) < 0.17).all(axis=0) | (x < 0.34).all(axis=0)
        )
        self.sigma = constant(mesh, 1j if IS_COMPLEX else 1) * (
            constant(mesh, sigma) * self.inside + constant(mesh, air)
        )
        x = ufl.SpatialCoordinate(mesh) - as_vector([0.5] * 3)
        self.J = as_vector([-x[1], x[0], 0]) + constant(mesh, leak) * x
        V, u, v = arguments(mesh, "N1curl", 2)
        a = (inner(curl(u), curl(v)) + self.sigma * inner(u, v)) * dx
        self.alone = bf.LinearProblem(
            a, inner(self.J, v) * dx, [bf.dirichletbc(V, 0, boundary(mesh))]
        ).solve()

    def forms(self, kind, degree=2, source=None):
        """V is zero on the walls."""
        fields = Fields(self.mesh, [("N1curl", 2), ("P", degree)], kind)
        (u, s), (v, t) = fields.u, fields.v
        a = (inner(curl(u), curl(v)) + self.sigma * inner(u + grad(s), v + grad(t))) * dx
        L = (inner(self.J, v) + (source(t) if source else 0)) * dx
        return fields, (a, L, [bf.dirichletbc(V, 0, boundary(self.mesh)) for V in fields.places])

    def error(self, A, V):
        current = relative_error(self.sigma * (A + grad(V)), self.sigma * self.alone)
        return max(current, relative_error(curl(A), curl(self.alone)))


@pytest.mark.parametrize(("kind", "degree"), [("parts", 2), ("mixed", 1)])
@pytest.mark.parametrize(
    ("leak", "sigma", "air"),
    [(0, 1e2, 0), (1e-4, 1e6, 0), (0.15, 1e2, 0), (0.15, 1e-6, 0), (0.1, 1e2, 1)],
)
def test_a_v_gives_what_a_alone_gives(leak, sigma, air, kind, degree):
    device = Device(leak, sigma, air)
    fields, forms = device.forms(kind, degree)
    assert device.error(*fields.split(bf.LinearProblem(*forms).solve())) < 1e-6


def test_the_current_may_be_tested_with_the_gradient_too():
    device = Device(0.1, 1e2)
    _, forms = device.forms("parts", source=lambda t: inner(device.J, grad(t)))
    with pytest.warns(RuntimeWarning, match="not free of divergence"):
        assert device.error(*bf.LinearProblem(*forms).solve()) < 1e-6


def test_a_source_of_v_that_no_leak_explains_has_no_solution():
    device = Device(1e-3, 1e2)
    _, forms = device.forms("parts", source=lambda t: inner(device.inside, t))
    with pytest.raises(RuntimeError, match="no solution"):
        bf.LinearProblem(*forms).solve()


@pytest.mark.parametrize(("sigma", "air"), [(1e2, 0), (1e-3, 0), (1e2, 1e-4)])
def test_newton_takes_the_coil_too(sigma, air):
    device = Device(0.1, sigma, air)
    fields, (a, L, bcs) = device.forms("mixed")
    w = fem.Function(fields.W)
    bf.NonlinearProblem(ufl.action(a, w) - L, w, bcs=bcs).solve()
    assert device.error(*ufl.split(w)) < 1e-6


def test_v_may_live_on_the_conductor_alone():
    device = Device(0.1, 1e2)
    mesh, cells = device.mesh, np.flatnonzero(device.inside.x.array).astype(np.int32)
    conductor, entities = create_submesh(mesh, 3, cells)[:2]
    N, P = bf.functionspace(mesh, ("N1curl", 2)), bf.functionspace(conductor, ("P", 2))
    (u, s), (v, t) = (
        f(ufl.MixedFunctionSpace(N, P)) for f in (ufl.TrialFunctions, ufl.TestFunctions)
    )
    measure = dx(
        domain=mesh, subdomain_data=[(1, cells[cells < mesh.topology.index_map(3).size_local])]
    )
    a = inner(curl(u), curl(v)) * measure + device.sigma * inner(
        u + grad(s), v + grad(t)
    ) * measure(1)
    walls = fem.locate_dofs_topological(
        P, 2, locate_entities_boundary(conductor, 2, lambda x: x.min(axis=0) < 1e-9)
    )
    bcs = [bf.dirichletbc(N, 0, boundary(mesh)), fem.dirichletbc(fem.Function(P), walls)]
    A, _ = bf.LinearProblem(a, inner(device.J, v) * measure, bcs, entity_maps=[entities]).solve()
    assert relative_error(curl(A), curl(device.alone)) < 1e-6


@pytest.mark.parametrize("kind", ["blocks", "parts", "mixed"])
@pytest.mark.parametrize("nest", [None, "nest"])
def test_kikuchis_multiplier_takes_dirichlet_conditions(kind, nest):
    mesh = shuffled(2)
    fields = Fields(mesh, [("N1curl", 3), ("P", 3)], kind)
    exact = [random_function(V) for V in fields.spaces]

    def terms(u, v):
        couplings = {(0, 1): inner(grad(u[1]), v[0]), (1, 0): inner(u[0], grad(v[1]))}
        return {(0, 0): inner(curl(u[0]), curl(v[0]))} | couplings

    bcs = [bf.dirichletbc(V, w, boundary(mesh)) for V, w in zip(fields.places, exact, strict=True)]
    problem = bf.LinearProblem(
        *fields.forms(terms, exact), bcs, kind=None if kind == "mixed" else nest
    )
    assert max(map(relative_error, fields.split(problem.solve()), exact)) < 1e-9


def test_a_krylov_method_of_the_user_takes_the_coil_too():
    device, options = Device(0.1, 1e2), {"ksp_type": "gmres", "ksp_gmres_restart": 300}
    fields, forms = device.forms("parts")
    (u, s), (v, t) = fields.u, fields.v
    P = forms[0] + (inner(u, v) + inner(grad(s), grad(t))) * dx
    assert device.error(*bf.LinearProblem(*forms, P=P, petsc_options=options).solve()) < 1e-6


@pytest.mark.parametrize("is_closed", [False, True])
@pytest.mark.parametrize("permeability", [None, 1e3, 1e14])
def test_a_pressure_whose_constant_only_the_flow_holds(permeability, is_closed):
    """Its own term is large, or else goes through FFCx. In a closed box nothing holds it."""
    fields = Fields(mesh := shuffled(2, ghosts=True), [("P", 3, (2,)), ("P", 2)], "parts")
    (u, p), (v, q), x = fields.u, fields.v, ufl.SpatialCoordinate(mesh)
    a = (inner(grad(u), grad(v)) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)) * dx
    if permeability:
        a -= constant(mesh, permeability) * inner(grad(p), grad(q)) * dx
    else:
        a -= inner(ufl.jump(grad(p)), ufl.jump(grad(q))) * ufl.dS
    V = fields.spaces[0]
    bcs = [bf.dirichletbc(V, 0, boundary(mesh))] if is_closed else held(V)
    L = (inner(x[1] ** 2, v[0]) + inner(constant(mesh, 0), q)) * dx
    flow, _ = bf.LinearProblem(a, L, bcs).solve()
    # Those are the equation tested with q = 1, and the balance of energy.
    assert abs(bf.integrate(ufl.div(flow) * dx)) < 1e-11 * bf.error_norm(flow)
    work, loss = (
        bf.integrate(f * dx) for f in (x[1] ** 2 * flow[0], inner(grad(flow), grad(flow)))
    )
    assert work == pytest.approx(loss, rel=1e-10 if permeability == 1e14 else 0.1)
