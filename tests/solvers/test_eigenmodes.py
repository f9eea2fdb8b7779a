"""Eigenmodes against exact values, and against LAPACK on DOLFINx's own matrices."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    compute_midpoints,
    create_interval,
    create_rectangle,
    create_submesh,
    locate_entities,
)
from ufl import ds, dx, inner

import bernstein_forms as bf
from bernstein_forms.solvers.modes import pencil, schur, search
from meshes import boundary, shuffled
from problems import DERIVATIVES, IS_COMPLEX, arguments, by_cell, constant, held, hooke

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


def cavity(mesh, family, degree, epsilon=1, mu=1, walls=boundary):
    (V, u, v), d = arguments(mesh, family, degree), DERIVATIVES[family]
    bcs = [bf.dirichletbc(V, 0, walls(mesh))] if walls else []
    return inner(d(u) / mu, d(v)) * dx, epsilon * inner(u, v) * dx, bcs


def values(*problem, **options):
    return np.array([value for value, _ in bf.eigenmodes(*problem, **options)])


def dense_values(a, m, bcs, signed=False):
    """All that are not zero, on one rank."""
    free = np.ones(a.arguments()[0].ufl_function_space().dofmap.index_map.size_local, bool)
    for bc in bcs:
        free[bc.dof_indices()[0]] = False
    A, M = (fem.assemble_matrix(fem.form(f)).to_dense()[free][:, free] for f in (a, m))
    inverse = np.linalg.inv(np.linalg.cholesky(M))
    found = np.linalg.eigvalsh(inverse @ A @ inverse.conj().T)
    return found if signed else found[found > 1e-7]


@pytest.mark.parametrize("largest_direct", [pytest.param(0, marks=pytest.mark.slow), 10**6])
def test_all_copies_in_a_cube(largest_direct, monkeypatch):
    monkeypatch.setitem(pencil.MAX_DIRECT, 3, largest_direct)
    a, m, bcs = cavity(shuffled(3, jitter=0), "N1curl", 5)
    modes = bf.eigenmodes(a, m, bcs, count=11)
    found = np.array([value for value, _ in modes])
    assert found / np.pi**2 == pytest.approx([2] * 3 + [3] * 2 + [5] * 6, rel=2e-4)
    A, M = (bf.assemble_matrix(form, bcs) for form in (a, m))
    vectors = [u.x.petsc_vec for _, u in modes]
    gram = [[(M @ x).dot(y) for x in vectors] for y in vectors]
    np.testing.assert_allclose(gram, np.eye(11), atol=1e-7)
    for value, x in zip(found, vectors, strict=True):
        assert (A @ x - float(value) * (M @ x)).norm() < 1e-5 * (A @ x).norm()


@pytest.mark.parametrize(
    ("family", "walls"), [("N1curl", "inner"), ("N2curl", "outer"), ("N1curl", None), ("P", None)]
)
def test_materials_holes_and_inner_walls_leave_no_static_mode(family, walls):
    def make(comm):
        square = shuffled(2, 5, jitter=0, comm=comm)
        cells = np.arange(len(square.geometry.dofmaps[0]), dtype=np.int32)
        hole = locate_entities(square, 2, lambda x: (abs(x[:2] - 0.3) < 0.11).all(axis=0))
        mesh = create_submesh(square, 2, np.setdiff1d(cells, hole))[0]
        strip = locate_entities(mesh, 1, lambda x: np.isclose(x[0], 0.8) & (abs(x[1] - 0.5) < 0.4))
        facets = np.union1d(boundary(mesh), strip if walls == "inner" else strip[:0])
        epsilon, mu = (1 + 9 * by_cell(mesh, lambda x, i=i: x[i] > 0.6) for i in range(2))
        return cavity(mesh, family, 2, epsilon, mu, walls and (lambda _: facets))

    expected, problem = dense_values(*make(MPI.COMM_SELF)), make(MPI.COMM_WORLD)
    assert values(*problem, count=5) == pytest.approx(expected[:5], rel=1e-9)
    for target in (expected[9], expected[0] / 3, 1e-9, -50.0):
        nearest = np.sort(expected[np.argsort(abs(expected - target))[:3]])
        assert values(*problem, count=3, target=target) == pytest.approx(nearest, rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg"}])
def test_units_do_not_matter(options):
    for length, epsilon, mu in [
        (1e-12, 1, 1),
        (1e9, 1e-12, 1),
        (1e-3, 8.9e-12, 1.3e-6),
        (1, 1e12, 1e12),
    ]:
        mesh = shuffled(2)
        mesh.geometry.x[:] *= length
        problem = cavity(mesh, "N1curl", 5, constant(mesh, epsilon), constant(mesh, mu))
        found = values(*problem, count=3, petsc_options=options) * length**2 * epsilon * mu
        assert found / np.pi**2 == pytest.approx([1, 1, 2], rel=1e-6)


def test_a_thin_cavity_keeps_its_lowest_mode():
    mesh = shuffled(2, 6, jitter=0)
    mesh.geometry.x[:] *= [1e4, 1e-3, 1]
    found = values(*cavity(mesh, "N1curl", 5), count=2)
    assert found == pytest.approx(np.array([1, 4]) * np.pi**2 / 1e8, rel=1e-5)


def test_a_small_space_gives_what_it_has():
    expected = dense_values(*cavity(shuffled(2, 2, comm=MPI.COMM_SELF), "N1curl", 1))
    with pytest.warns(RuntimeWarning, match="only 7 modes"):
        assert values(*cavity(shuffled(2, 2), "N1curl", 1), count=20) == pytest.approx(expected)


@pytest.mark.parametrize("depth", [100, 1e8])
def test_a_potential_well(depth):
    a, m, bcs = cavity(shuffled(2), "P", 5)
    for target in (None, -depth, -1e30):
        found = values(a - depth * m, m, bcs, count=3, target=target)
        assert found + depth == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=1e-4)


def test_any_target_counts():
    expected, problem = (
        dense_values(*cavity(shuffled(2, comm=MPI.COMM_SELF), "P", 4)),
        cavity(shuffled(2), "P", 4),
    )
    assert values(*problem, count=2, target=1e30) == pytest.approx(expected[-2:])
    assert values(*problem, count=1, target=expected[5] + 100j) == pytest.approx(expected[5])


def test_a_mass_that_is_singular_or_indefinite():
    """Steklov's values on a square are 2 and those with λ = 2 t tanh t = 2 t cot t, twice."""
    a, m, _ = cavity(shuffled(2, 4, jitter=0), "P", 6)
    v, u = m.arguments()
    assert values(a, inner(u, v) * ds, count=3) == pytest.approx([1.3765055] * 2 + [2], rel=1e-7)
    # On a string with the masses 1 and -1, λ = ±4 t², where tan t = ∓tanh t if its ends are held
    # or free. The free one has a constant field with no mass at all.
    a, m, bcs = cavity(mesh := shuffled(1, 6, jitter=0, ghosts=True), "P", 7)
    m = by_cell(mesh, lambda x: np.sign(x[0] - 0.5)) * inner(*m.arguments()[::-1]) * dx
    for walls, t in [(bcs, 2.36502037), ([], 3.92660231)]:
        assert values(a, m, walls, count=2) == pytest.approx([-4 * t**2, 4 * t**2], rel=1e-7)
    assert values(a, m, bcs, count=1, target=-1) == pytest.approx(-4 * 2.36502037**2, rel=1e-7)


def free_string(cells, length, is_built_in):
    """The forms (u', v') and (u, v), and the sign of x - length / 2."""
    mesh = create_interval(MPI.COMM_WORLD, cells, [0, length])
    V = fem.functionspace(mesh, ("P", 7)) if is_built_in else arguments(mesh, "P", 7)[0]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    sign = by_cell(mesh, lambda x: np.sign(x[0] - length / 2))
    return inner(u.dx(0), v.dx(0)) * dx, inner(u, v), sign


@pytest.mark.parametrize("is_built_in", [False, True])
@pytest.mark.parametrize(("cells", "length"), [(6, 1), (20, 1e-3), (4000, 1)])
def test_a_jordan_chain_at_zero_gives_no_modes(cells, length, is_built_in):
    """Round-off splits such a double value by its root."""
    a, mass, sign = free_string(cells, length, is_built_in)
    m, value = sign * mass * dx, (2 * 3.92660231 / length) ** 2
    assert values(a, m, count=2) == pytest.approx([-value, value])
    assert values(a, m, count=1, target=value / 3) == pytest.approx([value])


def test_a_mode_next_to_a_jordan_chain():
    """To first order, a net mass of δ gives the value -12 δ."""
    a, mass, sign = free_string(20, 1, is_built_in=False)
    found = values(a, (sign + constant(sign.function_space.mesh, 1e-4)) * mass * dx, count=1)
    assert found == pytest.approx([-12e-4], rel=1e-5)


def test_a_constant_is_static_though_the_errors_of_like_cells_add_up():
    a, mass, _ = free_string(4000, 1, is_built_in=True)
    assert values(a, mass * dx, count=2) == pytest.approx([np.pi**2, 4 * np.pi**2])


def strings(count, cells, pitch):
    """Strings of length 1 that start a pitch apart, with so many cells to a pitch."""
    whole = create_interval(MPI.COMM_WORLD, cells * count, [0, pitch * count])
    every = locate_entities(whole, 1, lambda x: x[0] >= 0)
    return create_submesh(whole, 1, every[compute_midpoints(whole, 1, every)[:, 0] % pitch < 1])[0]


def test_a_target_among_indefinite_masses_that_reaches_past_zero():
    """With real scalars, only a shift at 0 sees the places off the axis."""
    a, m, bcs = cavity(mesh := strings(5, cells=6, pitch=1.5), "P", 9)
    m = by_cell(mesh, lambda x: np.sign(x[0] % 1.5 - 0.5)) * inner(*m.arguments()[::-1]) * dx
    found = values(a, m, bcs, count=6, target=45) / (2 * 2.36502037) ** 2
    assert found == pytest.approx([-1] + [1] * 5)


@pytest.mark.parametrize("count", [search.MAX_FAINT, search.MAX_FAINT + 10])
def test_many_free_strings(count):
    problem = cavity(strings(count, cells=2, pitch=2), "P", 8, walls=None)
    assert values(*problem, count=4) == pytest.approx([np.pi**2] * 4)


@pytest.mark.parametrize("family", ["P", "N1curl", "RT"])
def test_built_in_elements_give_the_same_values(family):
    """In H(curl) and H(div), nothing tells the search which of their fields have λ = 0."""
    a, m, _ = cavity(mesh := shuffled(2), family, 2, walls=None)
    V = fem.functionspace(mesh, (family, 2))
    built_in = (
        ufl.replace(f, {u: ufl.Argument(V, u.number()) for u in f.arguments()}) for f in (a, m)
    )
    expected = dense_values(*cavity(shuffled(2, comm=MPI.COMM_SELF), family, 2, walls=None))[:4]
    for problem in [(a, m), built_in]:
        assert values(*problem, count=4) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("penalty", [1e8, 1e16])
def test_a_penalty_beside_terms_of_unknown_sign(penalty, monkeypatch):
    """The second term is a total derivative. With real scalars, one factorisation shows all."""
    a, m, _ = cavity(mesh := shuffled(2, 4), "P", 4)
    (v, u), shifts, find = a.arguments(), set(), search.find
    a += (inner(u.dx(0), v) + inner(u, v.dx(0))) * dx + constant(mesh, penalty) * inner(u, v) * ds
    monkeypatch.setattr(search, "find", lambda op, *args: shifts.add(op.shift) or find(op, *args))
    assert values(a, m, count=2) == pytest.approx(np.pi**2 * np.array([2, 5]), rel=1e-4)
    assert min(shifts) < -penalty if IS_COMPLEX else len(shifts) == 1


def test_bad_input():
    mesh = shuffled(2, ghosts=True)
    a, m, bcs = cavity(mesh, "P", 2)
    v, u = a.arguments()
    curl_curl, mass, _ = cavity(mesh, "N1curl", 2, epsilon=1 + ufl.SpatialCoordinate(mesh)[0])
    cases = [
        ((curl_curl + inner(*mass.arguments()[::-1]) * dx, mass), {}, "vanish on gradients"),
        ((m, a), {}, "swapped"),
        ((a, constant(mesh, 0) * m), {}, "zero"),
        ((a, cavity(mesh, "P", 3)[1]), {}, "same"),
        ((a, m), {"damping": mass}, "same"),
        (([[a, None], [None, curl_curl]], [[mass]]), {}, "same"),
        ((a, m, bcs), {"count": 0}, "count"),
        ((a, m, bcs), {"target": np.nan}, "target"),
        *(((a, m), {"petsc_options": {key: 1}}, key) for key in ("eps_target", "st_shift")),
    ]
    if not IS_COMPLEX:
        cases.append(((a, m), {"damping": inner(u, v) * ds}, "complex build"))
    for problem, options, words in cases:
        with pytest.raises(ValueError, match=words):
            bf.eigenmodes(*problem, **options)
    with pytest.raises(RuntimeError, match="DIVERGED"):
        bf.eigenmodes(*cavity(mesh, "P", 4), petsc_options={"ksp_type": "cg", "ksp_max_it": 1})


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg"}])
@pytest.mark.parametrize(("family", "expected"), [("P", [2, 5, 5, 8]), ("N1curl", [1, 1, 2, 4, 4])])
def test_a_penalty_gives_the_modes_of_a_wall(family, expected, options):
    mesh = shuffled(2, 4, jitter=0)
    (a, m, _), penalty = cavity(mesh, family, 4, walls=None), constant(mesh, 0)
    tangent = ufl.perp(ufl.FacetNormal(mesh))
    v, u = (w if family == "P" else ufl.dot(w, tangent) for w in a.arguments())
    for penalty.value in (1e8, 1e12) if family == "N1curl" else (1e8, 1e10, 1e25):
        found = values(
            a + penalty * inner(u, v) * ds, m, count=len(expected), petsc_options=options
        )
        assert found / np.pi**2 == pytest.approx(expected, rel=1e-4)


def test_the_lowest_modes_of_a_positive_form_need_no_indefinite_solve():
    """The search clears the range up to the last mode, and round-off must not leave a rest."""
    mesh = shuffled(2, 4)
    (a, m, bcs), factor = cavity(mesh, "P", 4), constant(mesh, 1)
    expected = values(a, m, bcs, count=3)
    for factor.value in np.linspace(1, 2, 16):
        found = values(factor * a, m, bcs, count=3, petsc_options={"ksp_type": "cg"})
        assert found == pytest.approx(factor.value * expected, rel=1e-8)


@pytest.mark.parametrize("kind", ["sheet", "deep well", "nitsche", "drift"])
def test_the_lowest_modes_where_no_coefficient_shows_the_negative_part(kind):
    def make(comm):
        mesh = shuffled(2, 4, comm=comm, ghosts=True)
        (a, m, bcs), n = cavity(mesh, "P", 3), ufl.FacetNormal(mesh)
        (v, u), x = a.arguments(), ufl.SpatialCoordinate(mesh)
        if kind == "nitsche":
            return (
                a
                - (inner(ufl.dot(ufl.grad(u), n) - 3 * u, v) + inner(u, ufl.dot(ufl.grad(v), n)))
                * ds,
                m,
                [],
            )
        if kind == "drift":
            phase = 1j if IS_COMPLEX else 1
            drift = 30 * phase * x[0] * inner(u.dx(0), v) + 30 * phase.conjugate() * x[0] * inner(
                u, v.dx(0)
            )
            return a + drift * dx, m, bcs
        is_near = ufl.lt(ufl.real(abs(x[0] - 0.5) + abs(x[1] - 0.5)), 0.1)
        depth = ufl.conditional(is_near, 1e6, 0) if kind == "deep well" else 3
        return a - (depth * inner(u, v))("+") * ufl.dS, m, bcs

    expected, problem = dense_values(*make(MPI.COMM_SELF), signed=True), make(MPI.COMM_WORLD)
    count = max((expected < 0).sum() + 3, 6)
    assert values(*problem, count=count) == pytest.approx(expected[:count], rel=1e-7)
    assert values(*problem, count=3, target=-1e12) == pytest.approx(expected[:3], rel=1e-7)


def beam(length, is_held, cells=30, degree=3):
    mesh = create_rectangle(MPI.COMM_WORLD, [np.zeros(2), np.array([length, 1])], [cells, 1])
    V, u, v = arguments(mesh, "P", degree, (2,))
    return hooke(u, v, 1, 0) * dx, inner(u, v) * dx, held(V) * is_held


@pytest.mark.parametrize("length", [1e3, 2e3, 3e3])
@pytest.mark.parametrize(
    ("is_held", "roots"), [(True, [1.87510, 4.69409]), (False, [4.73004, 7.85320])]
)
def test_a_slender_beam_bends_far_below_its_other_modes(length, is_held, roots):
    """The roots are those of cos x cosh x = ∓1, from Euler and Bernoulli's theory."""
    for target in (None, 0.1 / length**4):
        found = values(*beam(length, is_held), count=2, target=target)
        assert (12 * length**4 * found) ** 0.25 == pytest.approx(roots, rel=1e-4)


def test_a_mode_under_the_round_off_is_not_passed_over():
    with pytest.raises(RuntimeError, match="badly conditioned"):
        values(*beam(2e4, is_held=True), count=2)


@pytest.mark.parametrize("spring", [1.2e-2, 5e-3])
def test_a_soft_mode_on_both_sides_of_the_reach_of_the_first_shift(spring):
    """That shift is -1, and the lowest value is about four times the spring's constant."""

    def make(comm):
        a, m, bcs = cavity(mesh := shuffled(2, 4, comm=comm), "P", 3, walls=None)
        return a + constant(mesh, spring) * inner(*a.arguments()[::-1]) * ds, m, bcs

    expected = dense_values(*make(MPI.COMM_SELF))[:3]
    assert values(*make(MPI.COMM_WORLD), count=3) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("check", ["relative residual", "backward error"])
def test_a_mode_that_fails_a_check_is_not_returned(check, monkeypatch):
    def spoiled(x):
        return x + 1e-2 * x[::-1]

    if check == "relative residual":
        dominant = schur._dominant
        monkeypatch.setattr(
            schur, "_dominant", lambda *x: [(t, spoiled(q)) for t, q in dominant(*x)]
        )
    else:
        wanted = search.Search._wanted
        monkeypatch.setattr(
            search.Search,
            "_wanted",
            lambda x: [m._replace(vector=spoiled(m.vector)) for m in wanted(x)],
        )
    with pytest.raises(RuntimeError, match=check):
        bf.eigenmodes(*cavity(shuffled(2), "P", 4))
