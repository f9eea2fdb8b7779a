"""Eigenmodes against exact values, and against LAPACK on DOLFINx's own matrices."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities
from ufl import ds, dx, inner

import bernstein_forms as bf
from bernstein_forms.solvers.problems import pencil
from meshes import boundary, shuffled
from problems import DERIVATIVES, arguments, by_cell, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


def cavity(mesh, family, degree, epsilon=1, mu=1, walls=boundary):
    (V, u, v), d = arguments(mesh, family, degree), DERIVATIVES[family]
    bcs = [bf.dirichletbc(V, 0, walls(mesh))] if walls else []
    return inner(d(u) / mu, d(v)) * dx, epsilon * inner(u, v) * dx, bcs


def values(*problem, **options):
    return np.array([value for value, _ in bf.eigenmodes(*problem, **options)])


def dense_values(a, m, bcs):
    """All that are not zero, on one rank."""
    free = np.ones(a.arguments()[0].ufl_function_space().dofmap.index_map.size_local, bool)
    for bc in bcs:
        free[bc.dof_indices()[0]] = False
    options = {"form_compiler_options": bf.FORM_COMPILER_OPTIONS}
    A, M = (fem.assemble_matrix(fem.form(f, **options)).to_dense()[free][:, free] for f in (a, m))
    inverse = np.linalg.inv(np.linalg.cholesky(M))
    found = np.linalg.eigvalsh(inverse @ A @ inverse.conj().T)
    return found[found > 1e-7]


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


def test_a_potential_well_needs_a_target():
    mesh = shuffled(2)
    a, m, bcs = cavity(mesh, "P", 5)
    with pytest.raises(ValueError, match="target"):
        bf.eigenmodes(a - 100 * m, m, bcs)
    found = values(a - 100 * m, m, bcs, count=3, target=-100)
    assert found + 100 == pytest.approx(np.pi**2 * np.array([2, 5, 5]), rel=1e-4)


def test_bad_input():
    mesh = shuffled(2)
    a, m, bcs = cavity(mesh, "P", 2)
    v, u = a.arguments()
    curl_curl, mass, _ = cavity(mesh, "N1curl", 2, epsilon=1 + ufl.SpatialCoordinate(mesh)[0])
    cases = [
        ((curl_curl + inner(*mass.arguments()[::-1]) * dx, mass), {}, "vanish on gradients"),
        ((m, a), {}, "swapped"),
        ((a, -m), {}, "positive"),
        ((a + inner(u.dx(0), v) * dx, m), {}, "Hermitian"),
        ((a, cavity(mesh, "P", 3)[1]), {}, "same"),
        (cavity(mesh, "RT", 2), {}, r"H\(curl\)"),
        ((a, m, bcs), {"count": 0}, "count"),
        ((a, m, bcs), {"target": np.nan}, "target"),
    ]
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        cases.append(((a + 1j * inner(u, v) * ds, m), {}, "Hermitian"))
    for problem, options, words in cases:
        with pytest.raises(ValueError, match=words):
            bf.eigenmodes(*problem, **options)
    with pytest.raises(RuntimeError, match="DIVERGED"):
        bf.eigenmodes(*cavity(mesh, "P", 4), petsc_options={"ksp_type": "cg", "ksp_max_it": 1})
