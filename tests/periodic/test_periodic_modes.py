"""The modes of periodic cells, against plane waves and against whole bodies."""

from itertools import product

import numpy as np
import pytest
from dolfinx.mesh import (
    compute_midpoints,
    create_rectangle,
    locate_entities,
    locate_entities_boundary,
)
from ufl import dx, inner

import bernstein_forms as bf
from bernstein_forms.solvers.modes import davidson
from cells import at, lattice_conditions, on_face, phases, quarter, skew_cell, trace, uneven_cube
from meshes import WORLD, boundary, from_arrays
from problems import DERIVATIVES, IS_COMPLEX, arguments

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")


def cavity(mesh, family, degree):
    (V, u, v), d = arguments(mesh, family, degree), DERIVATIVES[family]
    return V, inner(d(u), d(v)) * dx, inner(u, v) * dx


def values(*problem, **options):
    return np.array([value for value, _ in bf.eigenmodes(*problem, **options)])


def plane_waves(periods, factors, copies=1):
    """|k + G|² for the reciprocal lattice, without 0."""
    turns = np.array(list(product(range(-3, 4), repeat=len(periods))))
    k = np.linalg.solve(periods, (np.angle(factors) + 2 * np.pi * turns).T)
    return np.sort((k**2).sum(axis=0)[k.any(axis=0)]).repeat(copies)


@pytest.mark.parametrize("angles", [(0, 0, 0), (2.5, 0.7, -1.9)])
@pytest.mark.parametrize(
    ("family", "n", "degree", "size"), [("P", 1, 9, 2), ("N2curl", 2, 8, 2), ("N1curl", 3, 5, 2)]
)
def test_an_empty_lattice(family, n, degree, size, angles):
    (mesh, periods), factors = skew_cell(n, size), phases(*angles[:n])
    V, a, m = cavity(mesh, family, degree)
    modes = bf.eigenmodes(a, m, lattice_conditions(V, periods, factors), count=4)
    expected = plane_waves(periods, factors, copies=1 + (n == 3))[:4]
    assert [value for value, _ in modes] == pytest.approx(expected, rel={3: 2e-4}.get(n, 1e-7))
    points, normal = on_face(n, 0) @ periods, np.linalg.inv(periods)[:, 0]
    here, there = (trace(family, at(modes[-1][1], points + k * periods[0]), normal) for k in (0, 1))
    assert np.abs(there - factors[0] * here).max() < 1e-9 < 0.01 * np.abs(here).max()


@needs_complex
@pytest.mark.parametrize("loss", [1, 1 - 0.01j])
@pytest.mark.parametrize("angle", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize(("family", "n"), [("P", 2), ("N1curl", 3)])
def test_close_to_phase_one_the_constant_fields_are_modes(family, n, angle, loss):
    (mesh, periods), factors = skew_cell(n), phases(angle, -2 * angle, 0)[:n]
    V, a, m = cavity(mesh, family, 4)
    found = values(a, loss * m, lattice_conditions(V, periods, factors), count=3) * loss
    expected = plane_waves(periods, factors, copies=n - 1)
    assert found[: n - 1] == pytest.approx(expected[: n - 1], rel=1e-6, abs=0)
    assert found[2] == pytest.approx(expected[2], rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("angles", [(0, 0, 0), (2.5, 0.7, -1.9), (0.03, 0, 0)])
def test_davidsons_method(angles, monkeypatch, caplog):
    """Degree 1 does not resolve these modes, so the method must get far from its guesses."""
    (mesh, periods), factors = skew_cell(3), phases(*angles)
    V, a, m = cavity(mesh, "N1curl", 4)
    expected = values(a, m, bcs := lattice_conditions(V, periods, factors), count=4)
    monkeypatch.setitem(davidson.MAX_DIRECT, 3, 4000)
    with caplog.at_level("INFO", "bernstein_forms"):
        assert values(a, m, bcs, count=4) == pytest.approx(expected, rel=1e-7)
    assert "Davidson's method has found" in caplog.text


@pytest.mark.parametrize(("family", "degree"), [("P", 4), ("N1curl", 3)])
def test_the_sectors_together_have_the_modes_of_the_whole(family, degree):
    """The whole is four turned copies of the sector's mesh, so the values agree to round-off."""
    cells, points = uneven_cube(2, 2)
    turned = np.concatenate([(points @ [1, 1j]) * 1j**k for k in range(4)]).round(12)
    unique, numbers = np.unique(turned, return_inverse=True)
    copies = np.vstack([numbers[cells + k * len(points)] for k in range(4)])
    V, a, m = cavity(
        from_arrays(copies, np.column_stack([unique.real, unique.imag])), family, degree
    )
    whole = values(a, m, [bf.dirichletbc(V, 0, boundary(V.mesh))], count=12)
    mesh, turn = quarter(2)
    V, a, m = cavity(mesh, family, degree)
    walls = [locate_entities_boundary(mesh, 1, lambda x, i=i: x[i] == 1) for i in range(2)]
    wall = bf.dirichletbc(V, 0, np.concatenate(walls))
    factors = [1, -1, 1j, -1j] if IS_COMPLEX else [1, -1]
    found = np.sort([values(a, m, [wall, bf.periodicbc(V, turn, f)]) for f in factors], axis=None)
    if IS_COMPLEX:
        assert found[:12] == pytest.approx(whole, rel=1e-9)
    else:
        assert np.abs(found[:5, None] / whole - 1).min(axis=1).max() < 1e-9


@pytest.mark.parametrize("options", [{}, {"ksp_type": "cg"}])
@pytest.mark.parametrize("angles", [(0, 0), (2.5, 0), (0, 2.5)])
def test_floating_strips_and_wires_leave_no_static_mode(angles, options):
    """Ten strips float, and one more runs through all cells. A dense solve gives the values."""
    mesh = create_rectangle(WORLD, [np.zeros(2), np.array([12.0, 5])], [12, 5])
    V, a, m = cavity(mesh, "N1curl", 1)
    mesh.topology.create_connectivity(1, 2)
    edges = locate_entities(mesh, 1, lambda x: x[0] >= 0)
    x, y, _ = compute_midpoints(mesh, 1, edges).round(9).T
    strips = edges[(y == 4) | (y == 1.5) & np.isin(x, range(1, 11))]
    bcs = [bf.dirichletbc(V, 0, strips), *lattice_conditions(V, np.diag([12, 5]), phases(*angles))]
    A, M = (
        bf.assemble_matrix(form, bcs, diag=diag).convert("dense") for form, diag in [(a, 0), (m, 1)]
    )
    A, M = (np.vstack(WORLD.allgather(matrix.getDenseArray().copy())) for matrix in (A, M))
    dense = np.sort(np.linalg.eigvals(np.linalg.solve(M, A)).real)
    assert values(a, m, bcs, petsc_options=options) == pytest.approx(
        dense[dense > 1e-9][:6], rel=1e-8
    )
