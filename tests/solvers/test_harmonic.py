"""Harmonic fields against Betti numbers, and solutions that are orthogonal to a small kernel."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import curl, div, dx, grad, inner, sym

import bernstein_forms as bf
from meshes import boundary, cube_arrays, curved, from_arrays, random_function, shuffled
from problems import DERIVATIVES, IS_COMPLEX, Fields, arguments, by_cell, constant, relative_error

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error")]
BOTH = pytest.mark.parametrize("options", [{}, {"ksp_max_it": 500}], ids=["direct", "iterative"])
COMPLEX = {2: ["P", "N1curl", "DG"], 3: ["P", "N1curl", "RT", "DG"]}


def with_holes(n, holes, size=7, length=1):
    """A hole is the indices of a square or a cube of the grid, or in 3D of a tunnel along z."""
    cells, points = cube_arrays(n, size)
    places = np.floor(size * points[cells].mean(axis=1))
    is_cut = np.any([(places[:, : len(hole)] == hole).all(axis=1) for hole in holes], axis=0)
    used, cells = np.unique(cells[~is_cut], return_inverse=True)
    return from_arrays(cells.reshape(-1, n + 1), length * points[used])


def mean(u, v):
    return bf.integrate(inner(u, v) * dx(ufl.domain.extract_unique_domain(u)))


def assert_orthonormal(fields):
    products = [[mean(u, v) for u in fields] for v in fields]
    assert np.allclose(np.reshape(products, (len(fields),) * 2), np.eye(len(fields)), atol=1e-10)


@pytest.mark.parametrize("has_walls", [False, True])
@pytest.mark.parametrize(
    ("n", "holes", "length", "betti"),
    [
        (2, [(i, j) for i in (1, 3, 5) for j in (1, 3, 5)], 1e4, [1, 9, 0]),
        (3, [(1, 1), (3, 1), (3, 3, 2)], 1e-7, [1, 2, 1, 0]),
    ],
)
def test_they_are_as_many_as_the_betti_numbers(n, holes, length, betti, has_walls):
    """Walls reverse those, by Poincaré and Lefschetz's duality."""
    mesh, before, walls = with_holes(n, holes, 11 - 2 * n, length), None, []
    for family, count in zip(COMPLEX[n], betti[:: -1 if has_walls else 1], strict=True):
        V = bf.functionspace(mesh, (family, 2 - (family == "DG")))
        if has_walls and family != "DG":
            walls = [bf.dirichletbc(V, 0, boundary(mesh))]
        fields = bf.harmonic_forms(V, walls)
        assert len(fields) == count
        assert_orthonormal(fields)
        for h in fields:
            assert length * bf.error_norm(DERIVATIVES[family](h)) < 1e-10
            assert before is None or abs(mean(h, before)) < 1e-9 * bf.error_norm(before)
            assert family == "DG" or not any(h.x.array[bc.dof_indices()[0]].any() for bc in walls)
        potential = random_function(V)
        for bc in walls * (family != "DG"):
            bc.set(potential.x.array)
        before = DERIVATIVES[family](potential)


@pytest.mark.complex
@pytest.mark.parametrize("phase", [1, np.exp(0.3j) if IS_COMPLEX else -1])
def test_a_torus_has_them_only_without_a_phase(phase):
    mesh, counts = shuffled(2, jitter=0), []
    for family in ("P", "N1curl", "RT", "DG"):
        V = bf.functionspace(mesh, (family, 2))
        if family != "DG":
            bcs = [bf.periodicbc(V, [1, 0], phase), bf.periodicbc(V, [0, 1])]
        counts.append(len(fields := bf.harmonic_forms(V, bcs)))
        assert_orthonormal(fields)
        assert all(bf.error_norm(grad(h)) < 1e-9 for h in fields)
    assert counts == ([1, 2, 2, 1] if phase == 1 else [0] * 4)


def test_bad_input():
    V, W = (bf.functionspace(mesh, ("N1curl", r)) for mesh in [shuffled(2)] for r in (1, 2))
    with pytest.raises(ValueError, match="another space"):
        bf.harmonic_forms(V, [bf.dirichletbc(W, 0, boundary(W.mesh))])
    with pytest.raises(ValueError, match="element from bernstein_forms"):
        bf.harmonic_forms(fem.functionspace(V.mesh, ("N1curl", 1)))
    for options, words in [({"discontinuous": True}, "conforming"), ({"shape": (3, 2)}, "shape")]:
        with pytest.raises(ValueError, match=words):
            bf.harmonic_forms(fem.functionspace(V.mesh, bf.element("RT", "triangle", 1, **options)))


class Hodge:
    """The Hodge Laplacian for 1-forms around two holes, with a weight in its coupling."""

    def __init__(self, kind, contrast=1):
        self.fields = Fields(
            mesh := with_holes(2, [(1, 1), (4, 5)]), [("P", 2), ("N1curl", 2)], kind
        )
        self.weight = by_cell(mesh, lambda x: np.where(x[0] > 0.5, contrast, 1))
        self.exact = [random_function(V) for V in self.fields.spaces]
        self.harmonic = bf.harmonic_forms(self.fields.spaces[1])
        self.a, self.L = self.fields.forms(self.terms, self.exact)

    def terms(self, u, v):
        return {
            (0, 0): -inner(u[0], v[0]),
            (0, 1): self.weight * inner(u[1], grad(v[0])),
            (1, 0): self.weight * inner(grad(u[0]), v[1]),
            (1, 1): inner(curl(u[1]), curl(v[1])),
        }

    def assert_solved(self, problem):
        sigma, u = self.fields.split(problem.solve())
        assert relative_error(sigma, self.exact[0]) < 1e-7
        assert relative_error(curl(u), curl(self.exact[1])) < 1e-7
        return u


@pytest.mark.complex
@BOTH
@pytest.mark.parametrize(("kind", "contrast"), [("mixed", 1), ("parts", 100)])
def test_the_solution_is_orthogonal_to_the_kernel(kind, contrast, options):
    hodge = Hodge(kind, contrast)
    problem = bf.LinearProblem(hodge.a, hodge.L, petsc_options=options)
    u = hodge.assert_solved(problem)
    assert problem.method == ("iterative" if options else "direct"), problem.reason
    _, p, q = arguments(hodge.weight.function_space.mesh, "P", 2)
    for h in (h + grad(hodge.exact[0]) for h in hodge.harmonic):
        forms = (hodge.weight * inner(w, grad(q)) * dx for w in (grad(p), h))
        assert abs(mean(u, h - grad(bf.LinearProblem(*forms).solve()))) < 1e-7 * bf.error_norm(u)


@BOTH
def test_a_harmonic_source_needs_a_null_space_which_leaves_sigma_alone(options):
    hodge = Hodge("parts")
    share = constant(hodge.weight.function_space.mesh, 1)
    L = hodge.L + share * inner(hodge.harmonic[0], hodge.fields.v[1]) * dx
    problem = bf.LinearProblem(hodge.a, L, petsc_options=options)
    with pytest.warns(RuntimeWarning, match="was harmonic"):
        hodge.assert_solved(problem)
    share.value = 1e5
    with pytest.raises(RuntimeError, match=r"no solution.*harmonic"):
        problem.solve()
    vector, h = problem.A.createVecRight(), hodge.harmonic[0].x.petsc_vec
    vector.array[len(vector.array) - len(h.array) :] = h.array / h.norm()
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[vector], comm=vector.comm))
    hodge.assert_solved(problem)
    assert abs(problem.x.dot(vector)) < 1e-10 * problem.x.norm()


@BOTH
@pytest.mark.parametrize("elements", [[("P", 3, (2,)), ("P", 2)], [("RT", 2), ("DG", 1)]], ids=str)
def test_the_pressure_in_a_closed_box_has_mean_zero(elements, options):
    fields = Fields(mesh := shuffled(2), elements, "mixed")
    exact, d = (
        [*map(random_function, fields.spaces)],
        grad if elements[0][0] == "P" else ufl.as_tensor,
    )

    def terms(u, v):
        coupling = {(0, 1): inner(u[1], div(v[0])), (1, 0): inner(div(u[0]), v[1])}
        return coupling | {(0, 0): inner(d(u[0]), d(v[0]))}

    wall = bf.dirichletbc(fields.places[0], exact[0], boundary(mesh))
    found = bf.LinearProblem(*fields.forms(terms, exact), [wall], petsc_options=options).solve()
    assert relative_error(found.sub(1), exact[1] - mean(exact[1], 1)) < 1e-7


@pytest.mark.parametrize(
    "element",
    [
        bf.element("P", "triangle", 3, shape=(2,)),
        bf.element("P", "triangle", 2, shape=(2,), scaling="monomial"),
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
    ],
    ids=["ours", "monomial", "built-in"],
)
def test_a_free_curved_solid_gains_no_rigid_motion(element):
    V = fem.functionspace(mesh := curved(2), element)
    u, v, exact, x = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        random_function(V),
        ufl.SpatialCoordinate(mesh),
    )
    found = bf.LinearProblem(*(inner(sym(grad(w)), grad(v)) * dx for w in (u, exact))).solve()
    assert relative_error(sym(grad(found)), sym(grad(exact))) < 1e-7
    for motion in (ufl.unit_vector(0, 2), ufl.unit_vector(1, 2), ufl.perp(x)):
        assert abs(mean(found, motion)) < 1e-10


@BOTH
def test_a_constant_that_two_fields_share(options):
    fields = Fields(shuffled(2), [("P", 2), ("P", 1)], "blocks")
    exact = [*map(random_function, fields.spaces)]

    def terms(u, v):
        exchange = {(i, j): (-1) ** (i + j) * inner(u[j], v[i]) for i, j in np.ndindex(2, 2)}
        return exchange | {(i, i): exchange[i, i] + inner(grad(u[i]), grad(v[i])) for i in (0, 1)}

    found = bf.LinearProblem(*fields.forms(terms, exact), petsc_options=options).solve()
    level = sum(mean(w, 1) for w in exact) / 2
    assert max(relative_error(u, w - level) for u, w in zip(found, exact, strict=True)) < 1e-7
