"""Seeded random devices, against a manufactured solution.

The load is a(w, v) for a known w of the space, so w is the discrete solution however badly the
problem is conditioned. Set BERNSTEIN_FORMS_SEEDS to a range such as 100:600 for a longer search.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities, locate_entities_boundary, meshtags
from ufl import dx, inner

import bernstein_forms as bf
from meshes import boundary, cube_arrays, from_arrays, random_function
from problems import DERIVATIVES, IS_COMPLEX, SEEDS, along, arguments, by_cell, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]

SPACES = [
    *[("P", 2, 3), ("P", 3, 2), ("N1curl", 2, 3), ("N1curl", 3, 1), ("N1curl", 3, 3)],
    *[("N2curl", 3, 2), ("RT", 2, 2), ("RT", 3, 2), ("BDM", 3, 1), ("N1curl", 3, 2)],
]


def on_sheet(family, u, v):
    """The product of the traces that both cells of a facet share."""
    n = ufl.FacetNormal(v.ufl_function_space().mesh)
    trace = {ufl.grad: lambda w, _: w, ufl.curl: along, ufl.div: ufl.dot}[DERIVATIVES[family]]
    return inner(trace(u, n), trace(v, n))("+")


class Device:
    """α (du, dv) + β (u, v) on a box of 4^n cubes, each of which is one of a few materials."""

    def __init__(self, seed, field=None, has_film=False):
        rng = np.random.default_rng(seed)
        family, n, degree = SPACES[seed % len(SPACES)]
        cells, points = cube_arrays(n, 4)
        if has_hole := rng.random() < 0.4:  # A tunnel, or a cavity.
            centres = points[cells].mean(axis=1)[:, : rng.integers(2, n + 1)]
            used, cells = np.unique(
                cells[(abs(centres - 0.375) > 0.125).any(axis=1)], return_inverse=True
            )
            cells, points = cells.reshape(-1, n + 1), points[used]
        mesh = from_arrays(cells, points, ghosts=has_film)
        film = locate_entities(mesh, n - 1, lambda x: (abs(x[1] - 0.75) < 0.1) & (x[0] < 0.9))
        walls = {
            "none": [],
            "all": boundary(mesh),
            "plates": locate_entities_boundary(mesh, n - 1, lambda x: abs(x[0] - 0.5) > 0.49),
        }
        wall = rng.choice(list(walls))
        materials = rng.choice(3, [4] * 3, p=[0.8, 0.1, 0.1])

        def by_material(values):
            return by_cell(mesh, lambda x: np.array(values)[materials[*(4 * x).astype(int)]])

        length, unit, aspect = 10 ** rng.uniform([-9, -12, 0], [3, 12, 3 * (rng.random() < 0.3)])
        kL = 10 ** rng.uniform(-12, 0.5)
        betas = np.minimum(kL**2 * 10 ** np.array([0, *rng.uniform(0, 24, 2)]), 1e13)
        phases = [rng.choice([1, -1]), *rng.choice([1, 1j] if IS_COMPLEX else [1], 2)]
        phases[0] = 0 if rng.random() < 0.2 else 1 if 1 in phases[1:] else phases[0]
        if not IS_COMPLEX and betas.max() < 10 and rng.random() < 0.5:
            phases = -np.array(phases)
        alphas = 10 ** np.array([0, *rng.uniform(-4, 4, 2) * (rng.random() < 0.5)])
        self.alpha, self.beta = map(
            by_material, unit * np.array([alphas, betas * phases / length**2])
        )
        x = mesh.geometry.x[:, :n]
        x[:, -1] /= aspect
        x[:] = length * x @ np.linalg.qr(rng.normal(size=(n, n)))[0]
        (V, u, v), self.d = arguments(mesh, family, degree), DERIVATIVES[family]
        self.exact, self.has_kernel = random_function(V, field or seed), phases[0] == 0
        self.a, self.L = (
            (self.alpha * inner(self.d(w), self.d(v)) + self.beta * inner(w, v)) * dx
            for w in (u, self.exact)
        )
        contrast = 10 ** rng.uniform(-4, 20)
        gamma = has_film * min(contrast * betas[0], 1e16) * (1j if IS_COMPLEX else 1)
        if has_film:
            # A strong film has a weak trace, or the round-off of its load would hide the rest.
            on_film = bf.dirichletbc(V, 0, film).dof_indices()[0]
            self.exact.x.array[on_film] /= max(contrast, 1)
            sheet = ufl.dS(1, domain=mesh, subdomain_data=meshtags(mesh, n - 1, film, 1))
            self.a, self.L = (
                form + constant(mesh, gamma * unit / length) * on_sheet(family, w, v) * sheet
                for form, w in [(self.a, u), (self.L, self.exact)]
            )
        self.bcs = [bf.dirichletbc(V, self.exact, walls[wall])]
        self.name = (
            f"{family} {degree} in {n}D, hole {has_hole}, walls {wall}, aspect {aspect:.0f}, "
            f"α {alphas}, β L²/α {betas * phases}, film {gamma}"
        )

    def errors(self, u):
        """Those of du, of the current β u, and of u where that is unique."""
        error, scale = fem.Function(u.function_space), abs(self.beta.x.array).max(initial=0)
        error.x.array[:] = u.x.array - self.exact.x.array
        self.beta.x.array[:] /= u.function_space.mesh.comm.allreduce(scale) or 1
        views = [self.d, lambda w: self.beta * w, lambda w: w][: 3 - self.has_kernel]
        return [
            bf.error_norm(view(error)) / (bf.error_norm(view(self.exact)) or 1) for view in views
        ]


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=["default", "lu"])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_manufactured_solution_is_found(seed, options):
    device = Device(seed)
    print(device.name)
    problem = bf.LinearProblem(device.a, device.L, device.bcs, petsc_options=options)
    assert max(device.errors(problem.solve())) < 1e-6


@pytest.mark.parametrize("seed", SEEDS[::3])
def test_it_is_found_with_a_film_inside(seed):
    device = Device(seed, has_film=True)
    print(device.name)
    assert max(device.errors(bf.LinearProblem(device.a, device.L, device.bcs).solve())) < 1e-6


def test_a_residual_at_round_off_in_a_part_without_mass_is_no_failure():
    """On these flat cells, it lands on either side of the goal for soft materials."""
    for field in range(1, 9):
        device = Device(32, field)
        problem = bf.LinearProblem(device.a, device.L, device.bcs, petsc_options={"pc_type": "lu"})
        assert max(device.errors(problem.solve())) < 1e-6


@pytest.mark.skipif(IS_COMPLEX, reason="Complex scalars give these seeds other devices.")
@pytest.mark.parametrize("seed", [158, 188, 458, 748, 1107, 1378, 1878, 2138, 2157, 2227, 2618])
def test_a_film_that_stops_a_flux_in_3d_needs_no_factors(seed):
    """The curls of potentials are dependent, and a lift may send a flux through the film."""
    device = Device(seed, has_film=True)
    assert max(device.errors(bf.LinearProblem(device.a, device.L, device.bcs).solve())) < 1e-6


@pytest.mark.skipif(IS_COMPLEX, reason="Complex scalars give these seeds other devices.")
@pytest.mark.parametrize("seed", [918, 1897, 1997, 2318, 4707])
def test_factors_find_the_field_on_a_film_that_is_below_their_round_off(seed):
    device = Device(seed, has_film=True)
    problem = bf.LinearProblem(device.a, device.L, device.bcs, petsc_options={"pc_type": "lu"})
    assert max(device.errors(problem.solve())) < 1e-6


@pytest.mark.skipif(IS_COMPLEX, reason="Complex scalars give this seed another device.")
def test_a_doubt_about_the_current_in_a_film_does_not_cost_the_field():
    device = Device(321, has_film=True)
    with pytest.warns(RuntimeWarning, match="its field or current may be"):
        u = bf.LinearProblem(device.a, device.L, device.bcs).solve()
    assert max(device.errors(u)) < 1e-6


@pytest.mark.parametrize("seed", [124, 125, 157, 184, 205])
def test_a_newton_step_that_is_only_round_off_needs_no_factors(seed):
    """On these flat cells, no Krylov method gains ten digits on such a load."""
    device = Device(seed)
    u = fem.Function(device.exact.function_space)
    bf.NonlinearProblem(ufl.action(device.a, u) - device.L, u, bcs=device.bcs).solve()
    assert max(device.errors(u)) < 1e-6
