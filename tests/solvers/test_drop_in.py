"""LinearProblem, assemble_matrix and operator take the calls that DOLFINx's take."""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_submesh, create_unit_square, locate_entities
from ufl import curl, div, dS, ds, dx, grad, inner

import bernstein_forms as bf
from meshes import WORLD, boundary, largest, random_function, shuffled
from problems import DIRECT, arguments, assert_solves, by_cell, constant, riesz

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


def theirs(a, L, **keywords):
    keywords = {"petsc_options": DIRECT} | keywords
    return dolfinx.fem.petsc.LinearProblem(a, L, petsc_options_prefix="theirs_", **keywords)


def assert_same(ours, expected):
    """The same solutions, right-hand sides and matrices."""
    found, wanted = ours.solve(), expected.solve()
    for u, w in zip(*(f if isinstance(f, list) else [f] for f in (found, wanted)), strict=True):
        assert largest(u.x.array - w.x.array) < 1e-7 * largest(w.x.array)
    assert (ours.b.type, ours.x.type, ours.A.type) == (
        expected.b.type,
        expected.x.type,
        expected.A.type,
    )
    assert (ours.b - expected.b).norm() < 1e-10 * expected.b.norm()
    assert (ours.x - expected.x).norm() < 1e-7 * expected.x.norm()
    assert (ours.A @ expected.x - expected.b).norm() < 1e-10 * expected.b.norm()


def darcy_blocks(mesh, sign=1):
    V, Q = bf.functionspace(mesh, ("RT", 2)), bf.functionspace(mesh, ("DG", 1))
    W = ufl.MixedFunctionSpace(V, Q)
    (sigma, p), (tau, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(sigma, tau) + inner(p, div(tau)) + sign * inner(div(sigma), q)) * dx
    L = inner(ufl.SpatialCoordinate(mesh)[0], q) * dx
    blocks = [ufl.ZeroBaseForm((tau,)), L]
    return a, L, ufl.extract_blocks(a), blocks, [bf.dirichletbc(V, (1, 2), boundary(mesh)[::2])]


def stokes(mesh):
    (V, u, v), (_, p, q) = arguments(mesh, "P", 2, (2,)), arguments(mesh, "P", 1)
    a = [[inner(grad(u), grad(v)) * dx, inner(p, div(v)) * dx], [inner(div(u), q) * dx, None]]
    L = [inner(ufl.perp(ufl.SpatialCoordinate(mesh)), v) * dx, ufl.ZeroBaseForm((q,))]
    P = [[a[0][0], None], [None, inner(p, q) * dx]]
    return a, L, P, V


@pytest.mark.parametrize("kind", [None, "mpi", "nest", [["aij", "aij"], ["aij", None]]], ids=str)
@pytest.mark.parametrize(("sign", "options"), [(1, {}), (-1, {}), (1, DIRECT)])
def test_mixed_poisson_in_blocks(kind, sign, options):
    whole_a, whole_L, a, L, bcs = darcy_blocks(shuffled(2, idle_rank=sign < 0), sign)
    if isinstance(kind, list):
        kind = [[entry or "" for entry in row] for row in kind]
    for forms in [(a, L), (whole_a, whole_L)]:
        problem = bf.LinearProblem(*forms, bcs=bcs, kind=kind, petsc_options=options)
        assert_same(problem, theirs(a, L, bcs=bcs, kind=kind))
        assert problem.method == ("direct" if options else "iterative")


def test_stokes_with_a_preconditioning_form_and_a_field_split():
    mesh = shuffled(2)
    a, L, P, V = stokes(mesh)
    keywords = {"bcs": [bf.dirichletbc(V, (1, 0), boundary(mesh)[::2])], "kind": "nest"}
    u = [fem.Function(block.arguments()[0].ufl_function_space()) for block in L]
    u[0].name = "velocity"
    options = {"ksp_type": "minres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "additive"}
    options |= {f"fieldsplit_{name}_pc_type": "redundant" for name in ("velocity_0", "1")}
    problem = bf.LinearProblem(a, L, u=u, P=P, petsc_options=options, **keywords)
    assert_same(problem, theirs(a, L, **keywords))
    assert (problem.method, problem.u, problem.P_mat.type) == ("user", u, "nest")
    assert [ksp.getPC().type for ksp in problem.solver.getPC().getFieldSplitSubKSP()] == [
        "redundant"
    ] * 2
    assert_same(bf.LinearProblem(a, L, P=P, **keywords), theirs(a, L, **keywords))


@pytest.mark.parametrize("kind", [None, "nest"])
def test_a_null_space_is_removed(kind):
    mesh = shuffled(2)
    a, L, _, V = stokes(mesh)
    problem = bf.LinearProblem(a, L, [bf.dirichletbc(V, 0, boundary(mesh))], kind=kind)
    null, pressure = problem.x.duplicate(), [fem.Function(u.function_space) for u in problem.u]
    null.setAttr("_blocks", problem.x.getAttr("_blocks"))
    pressure[1].x.array[:] = 1
    dolfinx.fem.petsc.assign(pressure, null)
    null.normalize()
    problem.A.setNullSpace(PETSc.NullSpace().create(vectors=[null], comm=WORLD))
    problem.solve()
    assert abs(problem.x.dot(null)) < 1e-12 < 1e-3 < problem.x.norm()
    assert bf.error_norm(problem.u[0]) > 1e-4


@pytest.mark.parametrize("options", [{}, DIRECT, {"ksp_type": "cg", "pc_type": "gamg"}], ids=str)
def test_a_transposed_null_space_is_removed_from_the_data(options):
    mesh = shuffled(2)
    (_, u, v), x = arguments(mesh, "P", 3), ufl.SpatialCoordinate(mesh)
    a = inner(grad(u), grad(v)) * dx
    problem = bf.LinearProblem(a, inner(x[0], v) * dx, petsc_options=options)
    null_space = PETSc.NullSpace().create(constant=True, comm=WORLD)
    problem.A.setNullSpace(null_space)
    problem.A.setTransposeNullSpace(null_space)
    problem.solve()
    residual = problem.b - problem.A @ problem.x
    assert abs(problem.x.sum()) < 1e-9
    assert largest(residual.array - problem.b.sum() / residual.size) < 1e-9


def test_attributes_and_compiled_forms():
    a, L, bcs = riesz(shuffled(2), "N1curl", 2)
    problem = bf.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="ours_")
    assert_same(problem, theirs(a, L, bcs=bcs))
    assert problem.method == "iterative"
    assert (problem.a.rank, problem.L.rank, problem.preconditioner, problem.P_mat) == (
        2,
        1,
        None,
        None,
    )
    assert [held.getOptionsPrefix() for held in (problem.A, problem.b, problem.x)] == [
        f"ours_{name}_" for name in "Abx"
    ]
    u = fem.Function(bf.functionspace(problem.u.function_space.mesh, ("N1curl", 2)))
    assert_same(bf.LinearProblem(a, L, bcs=bcs, u=u), theirs(a, L, bcs=bcs))
    compiled = bf.LinearProblem(problem.a, problem.L, bcs=bcs, u=problem.u)
    assert_same(compiled, theirs(a, L, bcs=bcs))
    assert "compiled by dolfinx" in compiled.reason


@pytest.mark.parametrize("options", [{}, DIRECT], ids=["default", "lu"])
def test_new_conditions_count(options):
    mesh = shuffled(2)
    a, L, bcs = riesz(mesh, "P", 2)
    V, facets = a.arguments()[0].ufl_function_space(), boundary(mesh)
    problem = bf.LinearProblem(a, L, bcs, petsc_options=options)
    A = problem.A
    assert_solves(problem, a, L, bcs)
    bcs.append(bf.dirichletbc(V, 3, facets[1::2]))
    assert_solves(problem, a, L, bcs)
    for problem.bcs in [[bf.dirichletbc(V, 2, facets[:1])], (bf.dirichletbc(V, 5, facets),), None]:
        assert_same(problem, theirs(a, L, bcs=problem.bcs))
    assert problem.A is A
    problem.bcs = riesz(mesh, "P", 2)[2]
    with pytest.raises(ValueError, match="another space"):
        problem.solve()


@pytest.mark.parametrize("solved_before", [False, True])
@pytest.mark.parametrize(
    ("krylov", "pc", "expected"),
    [
        ("gmres", None, ("iterative", "gmres", "python")),
        ("bcgs", None, ("iterative", "bcgs", "python")),
        ("preonly", None, ("direct", "preonly", "lu")),
        (None, "redundant", ("user", "gmres", "redundant")),
        ("cg", "jacobi", ("user", "cg", "jacobi")),
        ("preonly", "cholesky", ("direct", "preonly", "cholesky")),
    ],
)
def test_a_changed_ksp_counts(krylov, pc, expected, solved_before):
    mesh = shuffled(2)
    beta = constant(mesh, 1)
    forms = riesz(mesh, "P", 2, beta=beta)
    problem = bf.LinearProblem(*forms)
    if solved_before:
        problem.solve()
    if krylov:
        problem.solver.setType(krylov)
    if pc:
        problem.solver.getPC().setType(pc)
    for beta.value in (1, 2):
        assert_solves(problem, *forms)
        assert (problem.method, problem.solver.type, problem.solver.getPC().type) == expected


def test_tolerances_monitors_and_guesses_count():
    problem = bf.LinearProblem(*riesz(shuffled(2, 6), "P", 3))
    problem.solve()
    full, seen = problem.solver.its, []
    problem.solver.setTolerances(rtol=1e-4)
    problem.solver.setMonitor(lambda _, step, norm: seen.append(step))
    problem.solve()
    assert 0 < seen[-1] == problem.solver.its < 0.7 * full
    problem.solver.setInitialGuessNonzero(True)
    problem.solve()
    assert problem.solver.its == 0
    problem.x.zeroEntries()
    problem.solve()
    assert problem.solver.its == seen[-1] > 0


def test_options_count_when_the_method_turns_iterative():
    mesh = shuffled(2)
    beta = constant(mesh, -1000)
    problem = bf.LinearProblem(*riesz(mesh, "RT", 2, beta=beta), petsc_options={"ksp_rtol": 1e-3})
    assert problem.method == "direct"
    beta.value = 1
    problem.solve()
    assert (problem.method, problem.solver.rtol) == ("iterative", 1e-3)


def test_the_options_database_counts():
    forms, database = riesz(shuffled(2), "P", 2), PETSc.Options("db_")
    settings = {"ksp_type": "gmres", "pc_type": "lu", "mat_mumps_icntl_14": 400, "ksp_rtol": 1e-3}
    for key, value in settings.items():
        database[key] = value
    problem = bf.LinearProblem(*forms, petsc_options_prefix="db_", petsc_options={"ksp_rtol": 1e-6})
    assert_solves(problem, *forms)
    assert {key: database.getString(key) for key in settings}["ksp_rtol"] == "0.001"
    for key in settings:
        del database[key]
    assert (problem.method, problem.solver.rtol) == ("direct", 1e-6)
    assert problem.solver.getPC().getFactorMatrix().getMumpsIcntl(14) == 400


def test_a_setting_on_the_factor_counts():
    forms = riesz(shuffled(2), "P", 2)
    problem = bf.LinearProblem(*forms, petsc_options=DIRECT)
    problem.solver.getPC().setFactorSetUpSolverType()
    problem.solver.getPC().getFactorMatrix().setMumpsIcntl(14, 80)
    assert_solves(problem, *forms)
    assert problem.solver.getPC().getFactorMatrix().getMumpsIcntl(14) == 80


def test_a_trace_space_on_a_mesh_of_facets():
    """Hybridised Poisson, whose solution is the quadratic that gives the data."""
    mesh = shuffled(2)
    mesh.topology.create_connectivity(1, 2)
    facets = np.arange(len(mesh.topology.connectivity(1, 2).offsets) - 1, dtype=np.int32)
    skeleton, entity_map = create_submesh(mesh, 1, facets)[:2]
    V, T = bf.functionspace(mesh, ("DG", 2)), bf.functionspace(skeleton, ("DG", 2))
    W = ufl.MixedFunctionSpace(V, T)
    (u, trace), (v, test) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    sides = np.column_stack([cells.repeat(3), np.tile(np.arange(3, dtype=np.int32), len(cells))])
    side, n = ds(1, domain=mesh, subdomain_data=[(1, sides.ravel())]), ufl.FacetNormal(mesh)
    a = inner(grad(u), grad(v)) * dx(mesh) + 200 * inner(u - trace, v - test) * side
    a -= (inner(ufl.dot(grad(u), n), v - test) + inner(u - trace, ufl.dot(grad(v), n))) * side
    wall = entity_map.sub_topology_to_topology(boundary(mesh), inverse=True)
    skeleton.topology.create_connectivity(1, 1)
    bc = bf.dirichletbc(lambda x: x[0] ** 2 + x[1], fem.locate_dofs_topological(T, 1, wall), T)
    problem = bf.LinearProblem(a, inner(-2, v) * dx(mesh), bcs=[bc], entity_maps=[entity_map])
    x = ufl.SpatialCoordinate(mesh)
    assert bf.error_norm(problem.solve()[0] - x[0] ** 2 - x[1]) < 1e-11
    assert "DOLFINx" in problem.reason


def test_a_coefficient_on_the_parent_mesh():
    box = shuffled(2, 4, jitter=0)
    mesh, cells = create_submesh(box, 2, locate_entities(box, 2, lambda x: x[0] < 0.51))[:2]
    (_, u, v), c = arguments(mesh, "N1curl", 2), by_cell(box, lambda x: 1 + x[1])
    a = inner(curl(u), curl(v)) * dx(mesh) + c * inner(u, v) * dx(mesh)
    L, options = inner(c, v[0]) * dx(mesh), {"entity_maps": [cells]}
    expected = theirs(a, L, **options)
    assert_same(bf.LinearProblem(a, L, **options), expected)
    for make in (bf.operator, bf.assemble_matrix):
        assert (make(a, **options) @ expected.x - expected.b).norm() < 1e-12


def test_built_in_elements_on_other_cells():
    V = fem.functionspace(create_unit_square(WORLD, 3, 3, CellType.quadrilateral), ("Q", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a, L = inner(grad(u), grad(v)) * dx, inner(1, v) * dx
    bcs = [bf.dirichletbc(V, lambda x: x[0], boundary(V.mesh))]
    problem = bf.LinearProblem(a, L, bcs=bcs)
    assert_same(problem, theirs(a, L, bcs=bcs))
    assert "not from bernstein_forms" in problem.reason


def test_compiler_options_reach_ffcx(shared_path):
    a, L, bcs = riesz(shuffled(2, ghosts=True), "P", 1)
    v, u = a.arguments()
    a += inner(ufl.jump(grad(u)), ufl.jump(grad(v))) * dS
    options = {"form_compiler_options": {"table_atol": 1e-13}}
    for folder, make in enumerate([bf.operator, bf.assemble_matrix, bf.LinearProblem]):
        jit = {"cache_dir": shared_path / str(folder)}
        make(*[a, L][: 1 + (make is bf.LinearProblem)], bcs, jit_options=jit, **options)
        assert any("1e-13" in path.read_text() for path in jit["cache_dir"].glob("*.c"))
    assert options == {"form_compiler_options": {"table_atol": 1e-13}}


def test_a_load_on_the_boundary_does_not_cost_newton_the_iterative_method():
    mesh = shuffled(2)
    V, _, v = arguments(mesh, "P", 2)
    w = fem.Function(V)
    F = inner(grad(w), grad(v)) * dx + inner(w, v) * dx - inner(1, v) * ds
    F += inner(1, v("+")) * dS(subdomain_data=[(1, np.zeros(0, np.int32))])(1)
    assert bf.LinearProblem(ufl.derivative(F, w), -F).method == "iterative"


@pytest.mark.parametrize("kind", [None, "nest"])
def test_matrices_in_blocks(kind):
    mesh = shuffled(2, ghosts=True)
    a, _, _, V = stokes(mesh)
    q, p = a[1][0].arguments()[0], a[0][1].arguments()[1]
    a[1][1] = inner(p, q) * dx + inner(ufl.jump(grad(p)), ufl.jump(grad(q))) * dS
    bcs = [bf.dirichletbc(V.sub(1), 0, boundary(mesh))]
    expected = dolfinx.fem.petsc.assemble_matrix(fem.form(a), bcs, 7.0, kind=kind)
    expected.assemble()
    x = expected.createVecRight()
    x.setRandom()
    ours = bf.assemble_matrix(a, bcs, 7.0, kind=kind)
    for matrix in [
        ours,
        bf.assemble_matrix(a, bcs, diag=7.0, out=bf.assemble_matrix(a, kind=kind)),
        bf.assemble_matrix(fem.form(a), bcs=bcs, diag=7.0, kind=kind),
        bf.operator(a, bcs, diag=7.0, kind=kind),
    ]:
        assert (matrix.type == "nest") == (kind == "nest")
        assert (matrix @ x - expected @ x).norm() < 1e-12 * (expected @ x).norm()
        assert (matrix.getDiagonal() - expected.getDiagonal()).norm() < 1e-10


def test_assembling_into_a_matrix_adds_as_in_dolfinx():
    a, _, bcs = riesz(shuffled(2), "RT", 2)
    compiled, u = fem.form(a), random_function(a.arguments()[0].ufl_function_space())
    x = u.x.petsc_vec
    expected = dolfinx.fem.petsc.assemble_matrix(compiled, bcs)
    expected.assemble()
    dolfinx.fem.petsc.assemble_matrix(expected, compiled, bcs, 3.0).assemble()
    packed = {"constants": fem.pack_constants(compiled), "coeffs": fem.pack_coefficients(compiled)}
    for form, more in [(a, {}), (compiled, {}), (compiled, packed)]:
        matrix = bf.assemble_matrix(form, bcs, **more)
        assert bf.assemble_matrix(matrix, form, bcs, 3.0, **more) is matrix
        assert (matrix @ x - expected @ x).norm() < 1e-12 * (expected @ x).norm()


def test_routes_on_one_rank():
    a = darcy_blocks(shuffled(2))[2]
    if WORLD.rank == 0:
        assert [route.route for route in bf.routes(a)] == ["dense tables"] * 3


def test_bad_blocks():
    mesh = shuffled(2)
    a, L, _, _ = stokes(mesh)
    Q = L[1].arguments()[0].ufl_function_space()
    for forms, words in [
        (([a[0], a[1][:1]], L), "rows of one length"),
        (([a[0], [None, None]], L), "Row 1 of the blocks has 0"),
        (([a[0], a[1][::-1]], L), "Column 1 of the blocks has 2"),
        ((a, L[::-1]), "L must"),
    ]:
        with pytest.raises(ValueError, match=words):
            bf.LinearProblem(*forms)
    (problem := bf.LinearProblem(a, L)).bcs.append(bf.dirichletbc(Q, 0, boundary(mesh)))
    with pytest.raises(ValueError, match=r"Block \(1, 1\) is None"):
        problem.solve()
