"""Whatever solve() returns is a solution, in any units, and what has none raises."""

import gc
import warnings

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities, locate_entities_boundary
from ufl import curl, div, ds, dx, grad, inner

import bernstein_forms as bf
from meshes import WORLD, boundary, largest, random_function, shuffled
from problems import DERIVATIVES, arguments, by_cell, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

LU = {"pc_type": "lu"}
BOTH = pytest.mark.parametrize("options", [{}, LU], ids=["default", "lu"])


def factors(count, seed):
    """Seeded powers of ten: all that take one of the extremes, and some in between."""
    extremes = np.vstack([np.eye(count), -np.eye(count), np.ones(count), -np.ones(count)]) * 12
    return 10 ** np.vstack([extremes, np.random.default_rng(seed).uniform(-12, 12, (3, count))])


class Darcy:
    """K σ - b grad p = 0 and s div σ = f, with constants that can be changed."""

    def __init__(self, mesh, sealed=False, resistance=1, source=None):
        parts = [bf.element("RT", "triangle", 2), bf.element("DG", "triangle", 1)]
        W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
        (sigma, p), (tau, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        self.K, self.b, self.s, self.f = (constant(mesh, 1) for _ in range(4))
        K = self.K * by_cell(mesh, resistance if callable(resistance) else lambda x: 1 + 0 * x[0])
        a = (
            K * inner(sigma, tau) + self.b * inner(p, div(tau)) + self.s * inner(div(sigma), q)
        ) * dx
        L = inner(self.f * by_cell(mesh, source or (lambda x: 1 + x[0])), q) * dx
        self.arguments = a, L, [bf.dirichletbc(W.sub(0), 0, boundary(mesh))] * sealed
        self.fields = [np.unique(W.sub(i).dofmap.list) for i in range(2)]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "options",
    [
        {},
        LU,
        {"pc_type": "cholesky"},
        {"ksp_type": "minres"},
        {"ksp_type": "gmres"},
        {"ksp_type": "cg", "pc_type": "jacobi"},
        {"pc_type": "bjacobi"},
    ],
    ids=str,
)
@pytest.mark.parametrize("family", ["P", "N1curl", "RT"])
def test_units_do_not_matter(family, options):
    mesh = shuffled(2)
    (V, u, v), d, points = arguments(mesh, family, 2), DERIVATIVES[family], mesh.geometry.x.copy()
    alpha, beta, f = (constant(mesh, 1) for _ in range(3))
    source = random_function(fem.functionspace(mesh, ("DG", 0, V.value_shape or None)))
    a = (alpha * inner(d(u), d(v)) + beta * inner(u, v)) * dx
    bcs = [bf.dirichletbc(V, 0, boundary(mesh)[::2])]
    problem = bf.LinearProblem(a, inner(f * source, v) * dx, bcs, petsc_options=options)
    unit, method = problem.solve().x.array.copy(), problem.method
    for material, f.value, length in factors(3, seed=1):
        alpha.value, beta.value = material * length**2, material
        mesh.geometry.x[:] = length * points
        # The coefficients of a vector element are integrals along edges.
        expected = unit * f.value / material * (1 if family == "P" else length)
        assert largest(problem.solve().x.array - expected) < 1e-7 * largest(expected)
        assert problem.method == method


@pytest.mark.filterwarnings("error")
@BOTH
@pytest.mark.parametrize("symmetric", [True, False])
def test_units_do_not_matter_in_mixed_poisson(symmetric, options):
    mesh = shuffled(2)
    darcy, points = Darcy(mesh), mesh.geometry.x.copy()
    problem = bf.LinearProblem(*darcy.arguments, petsc_options=options)
    unit = problem.solve().x.array.copy()
    for K, b, s, f, length in factors(5, seed=2):
        s = b if symmetric else s
        darcy.K.value, darcy.b.value, darcy.s.value, darcy.f.value = K, b, s, f
        mesh.geometry.x[:] = length * points
        found, flux = problem.solve().x.array, f / s * length**2
        for dofs, scale in zip(darcy.fields, [flux, flux * K / b], strict=True):
            assert largest(found[dofs] / scale - unit[dofs]) < 1e-7 * largest(unit[dofs])


@pytest.mark.parametrize("scale", [1e-24, 1e24])
def test_units_do_not_matter_with_multigrid(scale):
    mesh = shuffled(2, 12)
    (V, u, v), c = arguments(mesh, "P", 2), constant(mesh, scale)
    a, L = c * inner(grad(u), grad(v)) * dx, c * inner(-2, v) * dx
    exact = ufl.SpatialCoordinate(mesh)[0] ** 2
    bcs, options = [bf.dirichletbc(V, exact, boundary(mesh))], {"ksp_type": "cg", "pc_type": "gamg"}
    assert bf.error_norm(bf.LinearProblem(a, L, bcs, petsc_options=options).solve() - exact) < 1e-8


def inside(x):
    return (abs(x[:2] - 0.5) < 0.25).all(axis=0)


@pytest.mark.filterwarnings("ignore:The solve was direct")
@BOTH
@pytest.mark.parametrize("contrast", [1e-9, 1e9])
class TestHighContrast:
    """The limit of an infinite contrast is approached at first order, so 1e±7 is a reference."""

    def test_an_inclusion(self, contrast, options):
        mesh = shuffled(2, 8, jitter=0)
        V, u, v = arguments(mesh, "P", 3)
        c, marked = constant(mesh, 1), by_cell(mesh, inside)
        a = (c * marked + (1 - marked)) * inner(grad(u), grad(v)) * dx
        bcs = [bf.dirichletbc(V, 1.0, boundary(mesh))]
        problem = bf.LinearProblem(a, inner(1 - marked, v) * dx, bcs, petsc_options=options)
        c.value = contrast ** (6 / 9)
        expected = problem.solve().x.array - 1
        c.value = contrast
        assert largest(problem.solve().x.array - 1 - expected) < 1e-4 * largest(expected)

    def test_darcy_with_a_source_outside_an_inclusion(self, contrast, options):
        mesh, found = shuffled(2, 8, jitter=0), []
        for c in (contrast ** (6 / 9), contrast):
            darcy = Darcy(
                mesh,
                resistance=lambda x, c=c: np.where(inside(x), c, 1),
                source=lambda x: ~inside(x) * x[0],
            )
            found.append(bf.LinearProblem(*darcy.arguments, petsc_options=options).solve().x.array)
        for dofs in darcy.fields:
            assert largest((found[0] - found[1])[dofs]) < 1e-4 * largest(found[0][dofs])

    @pytest.mark.parametrize("family", ["P", "N1curl", "RT"])
    def test_a_tiny_or_huge_mass_term(self, family, contrast, options):
        mesh = shuffled(2, 8)
        (V, u, v), d = arguments(mesh, family, 3), DERIVATIVES[family]
        a = (inner(d(u), d(v)) + constant(mesh, contrast) * inner(u, v)) * dx
        f = ufl.as_vector([1, 2]) if V.value_shape else 1
        found = bf.LinearProblem(a, inner(f, v) * dx, petsc_options=options).solve()
        assert bf.error_norm(constant(mesh, contrast) * found - f) < 1e-3


@pytest.mark.filterwarnings("ignore:The solve was direct")
@BOTH
@pytest.mark.parametrize("scale", [1, 1e-12, 1e12])
class TestSingular:
    """Compatible data is solved, a little that is not compatible raises, and nothing sticks."""

    def check(self, problem, defect, error, tolerance):
        for defect.value in (1, 1e-3):
            with pytest.raises(RuntimeError, match="no solution"):
                problem.solve()
        defect.value = 0
        assert error(problem.solve()) < tolerance
        assert problem.solver.getConvergedReason() > 0

    @pytest.mark.parametrize("floating", [False, True])
    def test_neumann(self, floating, scale, options):
        mesh = shuffled(2, 6, jitter=0)
        if floating:
            apart = locate_entities(mesh, 2, lambda x: abs(x[0] - 0.5) > 0.16)
            mesh = create_submesh(mesh, 2, apart)[0]
        (V, u, v), y = arguments(mesh, "P", 3), ufl.SpatialCoordinate(mesh)[1]
        c, defect, exact = constant(mesh, scale), constant(mesh, 0), y**3 / 6 - y**2 / 4
        left = locate_entities_boundary(mesh, 1, lambda x: x[0] < 1e-9)
        problem = bf.LinearProblem(
            c * inner(grad(u), grad(v)) * dx,
            c * inner(0.5 - y + defect, v) * dx,
            [bf.dirichletbc(V, exact, left)] * floating,
            petsc_options=options,
        )
        self.check(problem, defect, lambda found: bf.error_norm(grad(found - exact)), 1e-8)

    def test_curl_curl(self, scale, options):
        mesh = shuffled(3)
        (V, u, v), x = arguments(mesh, "N1curl", 3), ufl.SpatialCoordinate(mesh)
        c, defect = constant(mesh, scale), constant(mesh, 0)
        exact = ufl.as_vector([x[1] ** 2, x[0] * x[2], x[0] ** 2])
        problem = bf.LinearProblem(
            c * inner(curl(u), curl(v)) * dx,
            c * inner(curl(curl(exact)) + 1e4 * defect * x, v) * dx,
            [bf.dirichletbc(V, exact, boundary(mesh))],
            petsc_options=options,
        )
        self.check(problem, defect, lambda found: bf.error_norm(curl(found - exact)), 1e-7)

    def test_a_sealed_box(self, scale, options):
        mesh = shuffled(2)
        darcy, defect = Darcy(mesh, sealed=True), constant(mesh, 0)
        (a, _, bcs), x = darcy.arguments, ufl.SpatialCoordinate(mesh)
        darcy.K.value, f = scale, x[0] - 0.5
        L = inner(f + defect, a.arguments()[0][2]) * dx
        problem = bf.LinearProblem(a, L, bcs, petsc_options=options)
        self.check(problem, defect, lambda w: bf.error_norm(div(ufl.split(w)[0]) - f), 1e-8)


def test_a_field_in_other_units_does_not_hide_one_without_a_solution():
    mesh = shuffled(2)
    (_, u, v), (_, p, q) = arguments(mesh, "P", 2), arguments(mesh, "P", 2)
    a = [[inner(u, v) * dx, None], [None, inner(grad(p), grad(q)) * dx]]
    L = [inner(constant(mesh, 1e12), v) * dx, inner(constant(mesh, 1e-12), q) * dx]
    with pytest.raises(RuntimeError, match="no solution"):
        bf.LinearProblem(a, L).solve()


def test_our_method_falls_back_and_the_users_does_not():
    mesh = shuffled(2)
    _, u, v = arguments(mesh, "P", 2)
    arguments_ = (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(constant(mesh, 3), v) * dx
    broken = {"coarse_ksp_type": "richardson", "coarse_ksp_richardson_scale": 1e300}
    broken |= {"coarse_ksp_max_it": 1, "coarse_ksp_norm_type": "none"}
    problem = bf.LinearProblem(*arguments_, petsc_options=broken)
    with pytest.warns(RuntimeWarning, match="fell back"):
        assert largest(problem.solve().x.array - 3) < 1e-10
    assert (problem.method, "broke down" in problem.reason) == ("direct", True)
    with warnings.catch_warnings(action="error"):
        assert largest(problem.solve().x.array - 3) < 1e-10
    for more in [{"ksp_type": "cg"}, {"ksp_max_it": 500}]:
        with pytest.raises(RuntimeError, match="DIVERGED"):
            bf.LinearProblem(*arguments_, petsc_options=broken | more).solve()
    for weak in [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "cg", "pc_type": "none", "ksp_convergence_test": "skip", "ksp_max_it": 2},
    ]:
        with pytest.raises(RuntimeError, match="relative residual"):
            bf.LinearProblem(*arguments_, petsc_options=weak).solve()


@pytest.mark.parametrize("options", [{}, LU, {"ksp_type": "cg", "pc_type": "gamg"}], ids=str)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_bad_data_on_one_rank_raises_on_all_and_does_not_stick(bad, options):
    mesh = shuffled(2)
    V, u, v = arguments(mesh, "P", 2)
    k, f, robin = (by_cell(mesh, lambda x: 1 + 0 * x[0]) for _ in range(3))
    g = fem.Function(V)
    g.x.array[:] = 1
    a, L = k * (inner(grad(u), grad(v)) + inner(u, v)) * dx, inner(f, v) * dx
    bcs = [bf.dirichletbc(V, g, boundary(mesh))]
    plain = bf.LinearProblem(a, L, bcs, petsc_options=options)
    other = bf.LinearProblem(
        a + robin * inner(u, v) * ds, L + inner(1, v) * ds, petsc_options=options
    )
    for problem, data in [(plain, k), (plain, f), (plain, g), (other, robin)]:
        problem.solve()
        data.x.array[:] = bad if WORLD.rank == 0 else 1
        with pytest.raises(RuntimeError, match="not finite"):
            problem.solve()
        assert largest(problem.u.x.array - 1) < 1e-7
        data.x.array[:] = 1
        assert largest(problem.solve().x.array - 1) < 1e-7


@pytest.mark.parametrize(
    "options", [{}, LU, {"pc_type": "bjacobi"}, {"ksp_error_if_not_converged": True}], ids=str
)
def test_a_zero_matrix_does_not_stick(options):
    mesh = shuffled(2)
    (_, u, v), beta = arguments(mesh, "P", 2), constant(mesh, 0)
    problem = bf.LinearProblem(beta * inner(u, v) * dx, inner(1, v) * dx, petsc_options=options)
    # The user's preconditioner fails without finding a vector of the kernel.
    with pytest.raises(
        RuntimeError, match="PCSETUP" if "bjacobi" in str(options) else "no solution"
    ):
        problem.solve()
    beta.value = 2
    assert largest(problem.solve().x.array - 0.5) < 1e-8


def test_a_problem_that_has_failed_may_be_dropped_between_collections():
    mesh = shuffled(2)
    (_, u, v), beta = arguments(mesh, "P", 2), constant(mesh, 0)
    forms = beta * inner(u, v) * dx, inner(1, v) * dx
    problem = bf.LinearProblem(*forms)
    with pytest.raises(RuntimeError, match="no solution"):
        problem.solve()
    beta.value = 2
    problem.solve()
    if WORLD.rank == 0:
        gc.collect()
    del problem
    assert largest(bf.LinearProblem(*forms).solve().x.array - 0.5) < 1e-8
