"""Waves, magnetostatics and eddy currents get the iterative method from their plain forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities
from ufl import cross, curl, ds, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.preconditioning.stages import coarse
from meshes import boundary, shuffled
from problems import (
    DERIVATIVES,
    DIRECT,
    IS_COMPLEX,
    arguments,
    assert_solves,
    by_cell,
    constant,
    iterations,
)

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

ONLY_COMPLEX = pytest.mark.skipif(not IS_COMPLEX, reason="It needs complex scalars.")
RTOL = {"ksp_rtol": 1e-8}
MU_0 = 4e-7 * np.pi


def wave(mesh, family, degree, k, epsilon=1, inverse_mu=1):
    """Impedance walls with complex scalars, and else a closed box."""
    (V, u, v), d, n = arguments(mesh, family, degree), DERIVATIVES[family], ufl.FacetNormal(mesh)
    a = (inner(inverse_mu * d(u), d(v)) - k**2 * inner(epsilon * u, v)) * dx
    bump = by_cell(mesh, lambda x: np.exp(-20 * ((x[:2] - 0.4) ** 2).sum(axis=0)))
    L = inner(bump, v[0] if V.value_shape else v) * dx
    if not IS_COMPLEX:
        return a, L, [bf.dirichletbc(V, 0, boundary(mesh))]
    traces = (cross(u, n), cross(v, n)) if V.value_shape == (3,) else (u, v)
    return a - 1j * k * inner(*traces) * ds, L, []


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("family", "n", "size"), [pytest.param("N1curl", 3, 3, marks=pytest.mark.slow), ("P", 2, 9)]
)
def test_a_sweep_chooses_the_coarse_degree_from_the_wavelength(family, n, size):
    mesh = shuffled(n, size)
    k, seen = constant(mesh, 1), []
    forms = wave(mesh, family, 3, k)
    problem = bf.LinearProblem(*forms)
    for k.value in np.array([0.3, 0.8, 2.1, 6]) * size:
        assert_solves(problem, *forms)
        seen.append(
            (problem.method, problem.solver.getPC().type, problem.reason.split(" of ")[1][:8])
        )
        assert problem.solver.its <= 80
    assert seen == [
        *[("iterative", "python", f"degree {p}") for p in (1, 1, 2)],
        ("direct", "cholesky", "a lower "),
    ]


@ONLY_COMPLEX
@pytest.mark.filterwarnings("error")
def test_a_perfectly_matched_layer_and_a_lossy_crystal():
    mesh = shuffled(3, 4, jitter=0)
    s = 1 + 2j * by_cell(mesh, lambda x: x[0] > 0.75)
    stretch = ufl.diag(ufl.as_vector([1 / s, s, s]))
    crystal = ufl.as_matrix([[2 + 0.5j, 0, 0], [0, 1.5, 0.3], [0, 0.3, 1]])
    forms = wave(mesh, "N1curl", 3, constant(mesh, 4), stretch * crystal, ufl.inv(stretch))
    problem = bf.LinearProblem(*forms)
    assert_solves(problem, *forms)
    assert iterations(*forms) <= 80


def test_the_direct_method_uses_symmetry_only_where_there_is_some():
    mesh = shuffled(2)
    (_, u, v), wind = arguments(mesh, "P", 2), constant(mesh, 0)
    a = (
        inner(grad(u), grad(v))
        + wind * inner(u.dx(0), v)
        + (1 + 1j * IS_COMPLEX if IS_COMPLEX else 1) * inner(u, v)
    ) * dx
    problem = bf.LinearProblem(a, inner(1, v) * dx)
    for wind.value, factors in [(0, "cholesky"), (1e-6, "lu"), (0, "cholesky")]:
        assert_solves(problem, a, inner(1, v) * dx, [])
        assert problem.solver.getPC().type == factors


class Device:
    """A box of 6 cm with a tunnel, an iron block, a floating copper block and a current loop."""

    def __init__(self, degree, sigma=0.0, dirichlet=True):
        box = shuffled(3, 6, jitter=0)
        cells = np.arange(len(box.geometry.dofmaps[0]), dtype=np.int32)
        tunnel = locate_entities(box, 3, lambda x: (abs(x[:2] - 0.25) < 0.09).all(axis=0))
        self.mesh = mesh = create_submesh(box, 3, np.setdiff1d(cells, tunnel))[0]
        iron = by_cell(mesh, lambda x: (abs(x - 2 / 3) < 1 / 6).all(axis=0))
        copper = by_cell(mesh, lambda x: (abs(x - [[0.75], [0.25], [0.25]]) < 1 / 12).all(axis=0))
        mesh.geometry.x[:] *= 0.06
        (V, u, v), x = arguments(mesh, "N1curl", degree), ufl.SpatialCoordinate(mesh) / 0.06
        nu = (1 - iron + 1e-4 * iron) / MU_0
        self.energy = lambda A: bf.error_norm(ufl.sqrt(nu) * curl(A))
        self.a = (
            nu * inner(curl(u), curl(v)) * dx + constant(mesh, sigma) * copper * inner(u, v) * dx
        )
        # A magnetisation gives a compatible source, and a potential that vanishes on all walls and
        # in the copper gives one that is at right angles to all such.
        self.defect, potential = constant(mesh, 0), fem.Function(bf.functionspace(mesh, ("P", 1)))
        bf.interpolate(
            potential, lambda x: np.linalg.norm(x - [[0.02], [0.05], [0.04]], axis=0) < 1e-6
        )
        self.L = 1e4 * inner(x[0] * x[1], curl(v)[2]) * dx
        self.L += 1e4 * self.defect * inner(grad(potential), v) * dx
        self.bcs = [bf.dirichletbc(V, 0, boundary(mesh))] * dirichlet


@pytest.mark.parametrize("multigrid", [False, True])
@pytest.mark.parametrize(
    ("degree", "sigma", "dirichlet"),
    [
        (1, 0, True),
        pytest.param(3, 0, False, marks=pytest.mark.slow),
        (2, 5.8e7 / 1e-3, True),
        (2, 5.8e7 * 314j, True),
    ],
)
def test_magnets_and_eddy_currents(degree, sigma, dirichlet, multigrid, monkeypatch):
    if np.iscomplexobj(sigma) and not IS_COMPLEX:
        pytest.skip("It needs complex scalars.")
    monkeypatch.setitem(coarse.MAX_DIRECT, (3, 1), 0 if multigrid else 10**6)
    device = Device(degree, sigma, dirichlet)
    forms = device.a, device.L, device.bcs
    expected = bf.LinearProblem(*forms, petsc_options=DIRECT).solve()
    problem = bf.LinearProblem(*forms, petsc_options=RTOL)

    def check(limit):
        A = problem.solve()
        assert (problem.method, problem.solver.its <= limit) == ("iterative", True)
        assert device.energy(A - expected) < 1e-6 * device.energy(expected)
        assert bf.error_norm(A) < 0.06 * bf.error_norm(curl(A))

    check(50)
    for device.defect.value in (1e-4, 0.1):
        with pytest.warns(RuntimeWarning, match=r"a relative \S+ of it was removed"):
            check(100)
    device.defect.value = 1e3
    with pytest.raises(RuntimeError, match=r"no solution.*% of the source"):
        problem.solve()
