"""The fields that periodic conditions allow, and the conditions that are refused."""

from petsc4py import PETSc

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square, locate_entities_boundary

import bernstein_forms as bf
from bernstein_forms.fem.vectors import product
from cases import CASES, PERMUTING
from cells import at, lattice_conditions, on_face, phases, quarter, rotation, skew_cell, trace
from meshes import WORLD, cube_arrays, from_arrays, random_function, shuffled
from problems import IS_COMPLEX

pytestmark = [pytest.mark.parallel, pytest.mark.complex]
CONTINUOUS = [case for case in CASES + PERMUTING if case[0] != "DG"]


def allowed(V, bcs):
    """A random field that some conditions allow, and the dimension of all those."""
    u, basis = random_function(V), bcs[0].basis(V, bcs)
    size = basis.getLocalSize()[0]
    u.x.array[:size] = product(basis, u.x.array[:size])
    u.x.scatter_forward()
    return u, WORLD.allreduce(np.count_nonzero(basis.getDiagonal().array))


def assert_periodic(u, family, periods, factors):
    for axis, factor in enumerate(factors[: len(periods)]):
        points, normal = on_face(len(periods), axis) @ periods, np.linalg.inv(periods)[:, axis]
        here, there = (trace(family, at(u, points + k * periods[axis]), normal) for k in (0, 1))
        assert np.abs(here).max() > 1e-3
        assert np.abs(there - factor * here).max() < 1e-10 * np.abs(here).max()


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(("family", "n", "degree"), CONTINUOUS)
def test_traces_on_a_skew_torus(family, n, degree, size):
    mesh, periods = skew_cell(n, size, ghosts=size > 1, idle_rank=size == 1)
    V, factors = bf.functionspace(mesh, (family, degree)), phases(2.5, 0.7, -1.9)
    u, dimension = allowed(V, lattice_conditions(V, periods, factors))
    assert_periodic(u, family, periods, factors)
    # These are the entities of each dimension in one cube of Kuhn's triangulation of a torus.
    entities = {1: [1, 1], 2: [1, 3, 2], 3: [1, 7, 12, 6]}[n]
    assert dimension == size**n * np.dot(entities, [d[0] for d in V.ufl_element().num_entity_dofs])


@pytest.mark.parametrize(("family", "n", "degree"), [c for c in CONTINUOUS if c[1] > 1])
def test_traces_under_a_rotation(family, n, degree):
    (mesh, turn), (factor,) = quarter(n), phases(np.pi / 2 + 1e-15)
    V = bf.functionspace(mesh, (family, degree))
    u, _ = allowed(V, [bf.periodicbc(V, turn, factor)])
    points, Q = on_face(n, 1), rotation(n)
    here, there = at(u, points) @ (Q.T if family != "P" else np.eye(1)), at(u, points @ Q.T)
    assert np.abs(trace(family, there - factor * here, np.eye(n)[0])).max() < 1e-10
    assert np.abs(trace(family, there, np.eye(n)[0])).max() > 0.01


@pytest.mark.parametrize("angle", [0, np.pi / 2, np.pi, 1])
@pytest.mark.parametrize(("shape", "symmetry"), [((3,), None), ((3, 3), None), ((3, 3), True)])
def test_vectors_and_tensors_turn_around_a_skew_axis(shape, symmetry, angle):
    (mesh, turn), (factor,) = quarter(3, tilt=True), phases(angle)
    V = bf.functionspace(mesh, ("P", 3, shape, symmetry))
    u, _ = allowed(V, [bf.periodicbc(V, turn, factor)])
    Q = turn(np.eye(3)) - turn(np.zeros((3, 1)))
    x = np.vstack(WORLD.allgather(mesh.geometry.x))
    on_both = x[np.linalg.norm(turn(x.T).T[:, None] - x, axis=2).min(axis=1) < 1e-9]
    points = np.vstack(
        [on_both, np.random.default_rng(0).dirichlet(np.full(len(on_both), 0.2), 9) @ on_both]
    )
    here, there = at(u, points), at(u, turn(points.T).T)
    assert np.abs(there - factor * here @ (Q if len(shape) == 1 else np.kron(Q, Q)).T).max() < 1e-10
    # On the axis a vector keeps the one direction that the turn multiplies by the phase.
    on_axis = np.linalg.norm(turn(points.T).T - points, axis=1) < 1e-9
    if len(shape) == 1:
        has_one = np.isclose(np.linalg.eigvals(Q) * factor, 1).any()
        assert (np.abs(here[on_axis]).max() > 1e-3) == has_one


def test_parts_of_a_mixed_space_and_built_in_elements():
    (mesh, periods), factors = skew_cell(3), phases(2.5, 0.7, -1.9)
    parts = [
        bf.element("DG", "tetrahedron", 1),
        bf.element("N1curl", "tetrahedron", 3),
        bf.element("P", "tetrahedron", 4, shape=(2,)),
        basix.ufl.element("Lagrange", "tetrahedron", 4),
        basix.ufl.element("RT", "tetrahedron", 3),
    ]
    W = bf.functionspace(mesh, basix.ufl.mixed_element(parts))
    w, _ = allowed(W, lattice_conditions(W, periods, factors))
    for i, family in enumerate(["N1curl", "P", "P", "RT"], start=1):
        assert_periodic(w.sub(i), family, periods, factors)


def test_each_component_may_have_its_own_phase():
    mesh, periods = skew_cell(2)
    V = bf.functionspace(mesh, ("P", 3, (3,)))
    bcs = [bf.periodicbc(V.sub(0), periods[0], -1), bf.periodicbc(V.sub(2), periods[0])]
    u, _ = allowed(V, bcs)
    here, there = (at(u, on_face(2, 0) @ periods + k * periods[0]) for k in (0, 1))
    assert np.allclose(there[:, ::2], here[:, ::2] * [-1, 1])
    assert not np.allclose(there[:, 1], here[:, 1])


def hexagon():
    corners = np.exp(1j * np.pi / 3 * np.arange(6))
    points = np.column_stack([np.append(corners.real, 0), np.append(corners.imag, 0)])
    mesh = from_arrays(np.array([[6, i, (i + 1) % 6] for i in range(6)]), points)
    return mesh, points[[0, 2, 1]] + points[[1, 3, 2]]


def test_a_hexagon_has_three_translations_and_two_vertices():
    mesh, periods = hexagon()
    V = bf.functionspace(mesh, ("P", 1))
    assert allowed(V, lattice_conditions(V, periods, phases(np.pi, 0.4, np.pi + 0.4)))[1] == 2 + 1
    with pytest.raises(ValueError, match=r"phases .* contradict"):
        allowed(V, lattice_conditions(V, periods, [1, 1, -1]))


def test_only_the_given_facets_are_tied():
    V = bf.functionspace(mesh := shuffled(2, 4, jitter=0, ghosts=True), ("P", 2))
    lower = locate_entities_boundary(mesh, 1, lambda x: (x[0] < 1e-9) & (x[1] < 0.6))
    assert allowed(V, [bf.periodicbc(V, [1, 0, 0], facets=lower)])[1] == 9 * 9 - 5
    with pytest.raises(ValueError, match=r"facet at \(0, 0.\d+\) goes to \(-1, .* no boundary"):
        bf.periodicbc(V, [-1, 0], facets=lower)


@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e6, 0), (1, 1e5), ([1, 1, 1e-4], 0)])
def test_any_units_and_thin_cells(scale, offset):
    cells, points = cube_arrays(3, 1)
    V = bf.functionspace(from_arrays(cells, points * scale + offset), ("P", 2))
    moves = [lambda x, t=t: x + t[:, None] for t in np.eye(3) * scale]
    assert allowed(V, lattice_conditions(V, moves, [1] * 3))[1] == 8


def test_single_precision():
    mesh, periods = skew_cell(2, 3, dtype=np.float32)
    V = bf.functionspace(mesh, ("N1curl", 1))
    bcs = lattice_conditions(V, periods, [1, 1])
    assert WORLD.allreduce(np.count_nonzero(bcs[0].basis(V, bcs).getDiagonal().array)) == 27


def differing_faces(kind):
    cells, points = cube_arrays(3, 2, jitter=0)
    if kind == "diagonals":  # In a cube of five, those of opposite faces cross.
        cells = np.array([[0, 1, 2, 4], [3, 1, 2, 7], [5, 1, 4, 7], [6, 2, 4, 7], [1, 2, 4, 7]])
        points = np.indices((2, 2, 2)).reshape(3, -1).T * 1.0
    middle = [1, 0.5, 0.5] if kind == "vertex" else [1, 0.25, 0.25]

    def warp(x):
        return x + [0, 0.02, 0] * np.isclose(x, middle).all(axis=1)[:, None]

    return from_arrays(cells, points, degree=1 + (kind == "node"), warp=warp)


@pytest.mark.parametrize("kind", ["diagonals", "vertex", "node"])
def test_faces_that_differ_are_refused_with_a_place(kind):
    V = bf.functionspace(differing_faces(kind), ("N1curl", 2))
    with pytest.raises(ValueError, match=r"do not match: the facet at \([01], 0\.\d+.*Periodic"):
        bf.periodicbc(V, [1, 0, 0])


@pytest.mark.parametrize(
    ("mapping", "phase", "error", "words"),
    [
        ([2, 0], 1, ValueError, "ties nothing"),
        ([0.5, 0], 1, ValueError, "ties nothing"),
        ([0, 0], 1, ValueError, "ties nothing"),
        ([1, 0.1], 1, ValueError, "do not match"),
        ([1], 1, ValueError, "2 finite numbers"),
        ([1, 0, 1], 1, ValueError, "2 finite numbers"),
        ("x", 1, TypeError, "translation vector"),
        (lambda x: 2 * x, 1, ValueError, "not rigid"),
        (lambda x: x + (x[0] < 0.5) * np.eye(3)[:, :1], 1, ValueError, "not rigid"),
        (lambda x: [1 - x[0], x[1], x[2]], 1, ValueError, "reflection"),
        (lambda x: x[0], 1, ValueError, r"shape \(3, n\)"),
        ([1, 0], 2, ValueError, "modulus 1"),
        ([1, 0], np.nan, ValueError, "modulus 1"),
        ([1, 0], "1", TypeError, "number or a scalar Constant"),
    ],
)
def test_refusals(mapping, phase, error, words):
    V = bf.functionspace(create_unit_square(WORLD, 4, 4), ("P", 2))
    with pytest.raises(error, match=words):
        bf.periodicbc(V, mapping, phase)


def test_refused_spaces():
    mesh, turn = quarter(2)
    with pytest.raises(ValueError, match="no DOFs on facets"):
        bf.periodicbc(bf.functionspace(mesh, ("DG", 1)), turn)
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        bf.periodicbc(bf.functionspace(mesh, ("P", 1, (3,))), turn)
    with pytest.raises(TypeError, match="FunctionSpace"):
        bf.periodicbc(mesh, turn)


@pytest.mark.skipif(IS_COMPLEX, reason="needs real scalars")
def test_a_complex_phase_needs_complex_scalars():
    V = bf.functionspace(mesh := shuffled(1), ("P", 1))
    for phase in (1j, fem.Constant(mesh, np.complex128(1j))):
        with pytest.raises(ValueError, match="complex, and this PETSc has real scalars"):
            bf.periodicbc(V, [1], phase)
    assert allowed(V, [bf.periodicbc(V, 1, np.exp(1j * np.pi))])[1] == 5


@pytest.mark.parametrize("n", [2, 3])
def test_faces_must_still_match_after_the_mesh_has_moved(n):
    mesh, periods = skew_cell(n)
    V, x = bf.functionspace(mesh, ("N1curl", 2)), mesh.geometry.x
    bcs, value = lattice_conditions(V, periods, [1] * n), ufl.as_vector([1, 2, 3][:n])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(u, v) * ufl.dx
    problem, A = bf.LinearProblem(a, ufl.inner(value, v) * ufl.dx, bcs), bf.operator(a, bcs)
    x[:] = x * [1.5, 0.7, 1] + [3, 0, 0]
    assert bf.error_norm(problem.solve() - value) < 1e-8
    x[:, 1] += 0.01 * x[:, 0] * np.sin(x[:, 1])
    for use in [problem.solve, lambda: bcs[0].basis(V, bcs)]:
        with pytest.raises(ValueError, match="no longer match"):
            use()
    with pytest.raises(PETSc.Error) as caught:
        A.assemble()
    assert "no longer match" in str(caught.value.__cause__)
