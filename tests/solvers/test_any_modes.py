"""Seeded eigenvalue problems in random units, against LAPACK on the same ones without units.

BERNSTEIN_FORMS_SEEDS widens the search.
"""

import numpy as np
import pytest
import ufl
from dolfinx.mesh import locate_entities_boundary
from ufl import curl, div, ds, dx, grad, inner

import bernstein_forms as bf
from cells import phases, uneven_cube
from meshes import WORLD, from_arrays
from problems import DERIVATIVES, IS_COMPLEX, SEEDS, Fields, along, by_cell, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]

KINDS = [
    ("plain", 2, [("P", 3)]),
    ("plain", 2, [("N1curl", 2)]),
    ("guide", 2, [("N1curl", 2), ("P", 2)]),
    ("plain", 3, [("N1curl", 2)]),
    ("hodge", 2, [("P", 2), ("N1curl", 2)]),
    ("plain", 3, [("P", 3)]),
    ("hodge", 2, [("RT", 2), ("DG", 1)]),
    ("plain", 2, [("N2curl", 2)]),
    ("stokes", 2, [("P", 2, (2,)), ("P", 1)]),
    ("hodge", 3, [("N1curl", 1), ("RT", 1)]),
    ("plain", 2, [("RT", 2)]),
]


class Problem:
    """A unit cube that is graded towards a corner, with two materials and walls at y = 0 and 1."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.name, self.n, self.elements = KINDS[seed % len(KINDS)]
        is_plain, is_scalar = self.name == "plain", self.elements[0][0] == "P"
        self.layout = "blocks" if is_plain else rng.choice(["blocks", "parts", "mixed"])
        self.grading, self.contrast = rng.choice([1, 2, 4]), 10 ** rng.uniform(-1, 1, 2)
        self.penalty = 10 ** rng.uniform(6, 14) * (is_plain and rng.random() < 0.5)
        self.loss = 10 ** rng.uniform(-12, -1) * (rng.random() < 0.6) * IS_COMPLEX
        self.lossy_side, self.sign = rng.integers(2), rng.choice([1, -1])
        self.phase = phases(rng.uniform(0.3, 3))[0] if rng.random() < 0.35 else None
        self.well = rng.uniform(3, 60) * (self.name == "guide" or rng.random() < 0.5)
        self.wind = rng.uniform(0, 4) * (is_plain and is_scalar and rng.random() < 0.3)
        self.count, self.aim = int(rng.integers(1, 7)), rng.choice(["", "in", "below", "far"])
        self.units, self.place = 10 ** rng.uniform([-6, -12, -12], [6, 12, 12]), rng.random()

    def forms(self, layout, loss, length=1, stiffness=1, mass=1):
        """a, m and bcs. The values grow as stiffness / (mass length²)."""
        mesh = from_arrays(*uneven_cube(self.n, {2: 4, 3: 2}[self.n]))
        inside = self.contrast * (
            1 + np.array([1j, -1j]) * loss * (np.arange(2) == self.lossy_side)
        )
        inside = inside if IS_COMPLEX else inside.real
        alpha, beta = (
            by_cell(mesh, lambda x, i=i, unit=unit: unit * np.where(x[i] > 0.55, inside[i], 1))
            for i, unit in enumerate([stiffness, mass])
        )
        walls = locate_entities_boundary(mesh, self.n - 1, lambda x: x[1] % 1 == 0)
        mesh.geometry.x[:] = length * mesh.geometry.x**self.grading
        fields = Fields(mesh, self.elements, layout)
        well = constant(mesh, self.well * stiffness / (mass * length**2)) * beta
        terms = getattr(self, f"_{self.name}")(fields, alpha, beta, well, stiffness / mass)
        a, m = map(fields.form, terms)
        held = {"hodge": 0, "guide": 2}.get(self.name, 0 if self.penalty else 1)
        bcs = [bf.dirichletbc(V, 0, walls) for V in fields.places[:held]]
        if self.phase is not None:
            tied = (V for V, e in zip(fields.places, self.elements, strict=True) if e[0] != "DG")
            bcs += [bf.periodicbc(V, length * np.eye(self.n)[0], self.phase) for V in tied]
        (u, *_), (v, *_), n = fields.u, fields.v, ufl.FacetNormal(mesh)
        if self.wind:
            a[0][0] += constant(mesh, self.wind / length) * alpha * inner(u.dx(0), v) * dx
        if self.penalty:
            trace = {"P": lambda w, _: w, "RT": ufl.dot}.get(self.elements[0][0], along)
            penalty = constant(mesh, self.penalty * stiffness / length) * n[1] ** 2
            a[0][0] += penalty * inner(trace(u, n), trace(v, n)) * ds
        return a, m, bcs

    def _plain(self, fields, alpha, beta, well, _):
        (u,), (v,), d = fields.u, fields.v, DERIVATIVES[self.elements[0][0]]
        a = alpha * inner(d(u), d(v)) - (well * inner(u, v) if d is grad else 0)
        return {(0, 0): a}, {(0, 0): beta * inner(u, v)}

    def _hodge(self, fields, alpha, beta, *_):
        (s, u), (t, v), (d, e) = fields.u, fields.v, (DERIVATIVES[e[0]] for e in self.elements)
        a = {(0, 0): self.sign * inner(s, t) / alpha, (0, 1): -self.sign * inner(u, d(t))}
        a |= {(1, 0): inner(d(s), v)} | ({} if e is grad else {(1, 1): alpha * inner(e(u), e(v))})
        return a, {(1, 1): beta * inner(u, v)}

    def _stokes(self, fields, alpha, beta, *_):
        (u, p), (v, q) = fields.u, fields.v
        a = {(0, 0): alpha * inner(grad(u), grad(v)), (0, 1): -inner(p, div(v))}
        return a | {(1, 0): self.sign * inner(div(u), q)}, {(0, 0): beta * inner(u, v)}

    def _guide(self, fields, alpha, _, k2, ratio):
        (e, p), (v, q), nu = fields.u, fields.v, alpha / constant(fields.spaces[0].mesh, ratio)
        m = {
            (0, 0): nu * inner(e, v),
            (0, 1): nu * inner(grad(p), v),
            (1, 0): nu * inner(e, grad(q)),
        }
        m[1, 1] = nu * (inner(grad(p), grad(q)) - k2 / alpha * inner(p, q))
        return {(0, 0): alpha * inner(curl(e), curl(v)) - k2 * inner(e, v)}, m

    def dense_values(self, loss):
        """All up to 1e5 that are not 0, in the order of their real parts."""
        *forms, bcs = self.forms("mixed" if self.elements[1:] else "blocks", loss)
        A, M = (dense(form, bcs) for form in forms)
        is_free = A.any(axis=0) | M.any(axis=0)
        A, M = (matrix[is_free][:, is_free] for matrix in (A, M))
        scales = np.abs(A + M).max(axis=1) ** -0.5
        A, M = (scales[:, None] * matrix * scales for matrix in (A, M))
        shifted = A - (shift := -20 + 30j) * M + 1e-15 * np.eye(len(A))
        thetas = np.linalg.eigvals(np.linalg.solve(shifted, M))
        values = shift + 1 / thetas[np.abs(thetas) > 1e-5]
        return np.sort(values[np.abs(values) > 1e-4])


def dense(form, bcs):
    """The whole matrix on all ranks, with zero where a condition holds."""
    matrix = bf.assemble_matrix(form, bcs, diag=0).convert("dense")
    return np.vstack(WORLD.allgather(matrix.getDenseArray().copy()))


@pytest.mark.parametrize("seed", SEEDS)
def test_any_modes(seed):
    problem = Problem(seed)
    values = problem.dense_values(problem.loss)
    target = {"": None, "in": values[0].real + 250 * problem.place, "far": -1e9}.get(
        problem.aim, values[0].real - 50 * problem.place
    )
    length, stiffness, mass = problem.units
    unit = stiffness / (mass * length**2)
    modes = bf.eigenmodes(
        *problem.forms(problem.layout, problem.loss, *problem.units),
        count=problem.count,
        target=target and target * unit,
    )
    found = np.array([value for value, _ in modes]) / unit
    places = np.abs(found[:, None] - values).argmin(axis=1)
    assert found == pytest.approx(values[places], rel=1e-6, abs=1e-6)
    distances = [
        np.sort(np.abs(x - (target or -1e4)) - abs(target or -1e4)) for x in (found, values)
    ]
    assert distances[0] == pytest.approx(distances[1][: problem.count], abs=1e-3)
    if 0 < problem.loss < 1e-5 and not (problem.wind or problem.name == "guide"):
        scaled = problem.dense_values(1e-5)[places].imag * problem.loss / 1e-5
        assert found.imag == pytest.approx(scaled, rel=1e-2, abs=0)
