"""Seeded random systems of two and three coupled fields, against a manufactured solution.

Each field has units, materials and a mass term of its own. BERNSTEIN_FORMS_SEEDS widens the search.
"""

from itertools import combinations

import numpy as np
import pytest
import ufl
from dolfinx.mesh import locate_entities_boundary
from ufl import inner

import bernstein_forms as bf
from meshes import boundary, cube_arrays, from_arrays, random_function
from problems import DERIVATIVES, IS_COMPLEX, SEEDS, Fields, by_cell, constant, relative_error

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]

SYSTEMS = [
    (2, [("N1curl", 2), ("P", 2)], "blocks"),
    (2, [("P", 1), ("RT", 2), ("N1curl", 3)], "mixed"),
    (3, [("N1curl", 2), ("RT", 1)], "parts"),
    (3, [("N2curl", 1), ("P", 2), ("RT", 2)], "blocks"),
    (2, [("N1curl", 1), ("BDM", 2)], "mixed"),
]


def as_vector(w, n):
    return w if w.ufl_shape else ufl.as_vector([w] * n) / n**0.5


class System:
    """α (du, dv) + β (u, v) for each field, and skew terms that couple each pair.

    One pairs their values, and another a derivative with a value. Each is up to three times the
    geometric mean of the terms that it stands between.
    """

    def __init__(self, seed, least_twist=1e-8, units=6):
        """Round-off ε in the load gives a nearly closed field the error ε over its twist."""
        rng = np.random.default_rng(seed)
        n, elements, kind = SYSTEMS[seed % len(SYSTEMS)]
        size, wall = 8 - 2 * n + (n == 3), rng.choice(["none", "all", "plates", "periodic"])
        cells, points = cube_arrays(n, size, jitter=0.1 * (wall != "periodic"))
        mesh, length = from_arrays(cells, points), 10 ** rng.uniform(-6, 3)
        is_metal = by_cell(mesh, lambda x: (abs(x[:n] - 0.5) < 0.2 + 0.05 * (n == 2)).all(axis=0))
        plates = locate_entities_boundary(mesh, n - 1, lambda x: abs(x[0] - 0.5) > 0.49)
        walls = {"none": [], "all": boundary(mesh)}.get(wall, plates)
        mesh.geometry.x[:] *= length
        self.fields = fields = Fields(mesh, elements, kind)
        kL, contrasts = 10 ** rng.uniform(-12, 0.3), 10 ** rng.uniform(0, 12, len(elements))
        strength, twist = (
            rng.choice([0.1, 0.7, 3]),
            10 ** rng.uniform(np.log10(least_twist), 0.3) * IS_COMPLEX,
        )
        self.bcs, self.exact, roots, signs = [], [], [], []
        for i, V in enumerate(fields.spaces):
            self.exact.append(exact := random_function(V, seed * 3 + i))
            if wall == "periodic":
                shift, phase = length * np.eye(n)[1], np.exp(1j * twist) if IS_COMPLEX else 1
                own = [bf.periodicbc(V, shift, phase), bf.dirichletbc(V, 0, walls)]
                own[0].basis(V, own).mult(exact.x.petsc_vec.copy(), exact.x.petsc_vec)
                exact.x.scatter_forward()
                self.bcs.append(bf.periodicbc(fields.places[i], shift, phase))
            # The fields have like energies, or the round-off of one's load would hide another.
            root = 10 ** rng.uniform(-units, units)
            exact.x.array[:] *= (length if V.value_shape else 1) ** (
                1 + (elements[i][0] in ("RT", "BDM")) * (n - 2)
            ) / root
            self.bcs.append(bf.dirichletbc(fields.places[i], exact, walls))
            ratio = min(contrasts[i], 1e6 / kL**2) if i == 0 else 1
            beta = constant(mesh, root * kL / length) * (
                1 + constant(mesh, ratio**0.5 - 1) * is_metal
            )
            roots.append((constant(mesh, root), beta, constant(mesh, root * kL / length)))
            signs.append(constant(mesh, rng.choice([1, 1 + 1j] if IS_COMPLEX else [1])))
        d, c = [DERIVATIVES[family] for family, _ in elements], constant(mesh, strength)

        def terms(u, v):
            found = {
                (i, i): alpha**2 * inner(d[i](u[i]), d[i](v[i]))
                + signs[i] * beta**2 * inner(u[i], v[i])
                for i, (alpha, beta, _) in enumerate(roots)
            }
            for i, j in combinations(range(len(u)), 2):
                first = [roots[i][2] * as_vector(w[i], n) for w in (u, v)]
                second = [
                    roots[j][2] * as_vector(w[j], n)
                    + roots[j][0] * constant(mesh, kL) * as_vector(d[j](w[j]), n)
                    for w in (u, v)
                ]
                found[i, j] = c * inner(second[0], first[1])
                found[j, i] = -c * inner(first[0], second[1])
            return found

        def riesz_maps(u, v):
            floors = (alpha**2 / constant(mesh, length**2) for alpha, *_ in roots)
            own = terms(u, v)
            return {(i, i): own[i, i] + floor * inner(u[i], v[i]) for i, floor in enumerate(floors)}

        self.a, self.L = fields.forms(terms, self.exact)
        self.views = [
            (lambda w: w, d[i], lambda w, r=roots[i]: (r[1] / r[2]) ** 2 * w) for i in range(len(d))
        ]
        self.P, _ = fields.forms(riesz_maps, self.exact)
        self.name = (
            f"{elements} as {kind}, walls {wall}, kL {kL:.0e}, contrast {contrasts[0]:.0e}, "
            f"coupling {strength}, twist {twist:.0e}"
        )

    def error(self, solution):
        triples = zip(self.fields.split(solution), self.exact, self.views, strict=True)
        return max(relative_error(view(u), view(w)) for u, w, views in triples for view in views)


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_each_field_is_found(seed):
    system = System(seed)
    print(system.name)
    assert system.error(bf.LinearProblem(system.a, system.L, system.bcs).solve()) < 1e-6


@pytest.mark.parametrize("seed", [*SEEDS[1::4], 221])
def test_a_krylov_method_of_the_user_finds_it_too(seed):
    system = System(seed, least_twist=0.1, units=0)  # The norm of such a method has units.
    print(system.name)
    problem = bf.LinearProblem(
        system.a, system.L, system.bcs, P=system.P, petsc_options={"ksp_gmres_restart": 500}
    )
    assert system.error(problem.solve()) < 1e-6
    assert problem.method == "user" and problem.solver.its > 0
