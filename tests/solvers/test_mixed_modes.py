"""The modes of systems, against formulas and published values."""

from functools import partial
from itertools import product

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_submesh, locate_entities
from ufl import curl, div, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.fem import vectors
from meshes import boundary, largest, shuffled
from problems import DERIVATIVES, IS_COMPLEX, Fields, by_cell, constant

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]
KINDS = ["mixed", "parts", "blocks"]


def values(*problem, **options):
    return np.array([value for value, _ in bf.eigenmodes(*problem, **options)])


def walls(fields, count=2):
    return [bf.dirichletbc(V, 0, boundary(fields.spaces[0].mesh)) for V in fields.places[:count]]


def box(*sides, size=4):
    mesh = shuffled(len(sides), size, jitter=0)
    mesh.geometry.x[:, : len(sides)] *= sides
    return mesh


def guide(mesh, k2, kind="mixed", degree=5, nu=1):
    """The form of Lee, Sun and Cendes, whose values are -β²."""
    fields = Fields(mesh, [("N1curl", degree), ("P", degree)], kind)
    (e, p), (v, q) = fields.u, fields.v
    a = {(0, 0): nu * inner(curl(e), curl(v)) - k2 * inner(e, v)}
    m = {(0, 0): nu * inner(e, v), (0, 1): nu * inner(grad(p), v), (1, 0): nu * inner(e, grad(q))}
    m[1, 1] = nu * inner(grad(p), grad(q)) - k2 * inner(p, q)
    return fields.form(a), fields.form(m), walls(fields)


CUTOFFS = np.pi**2 / 4 * np.array([1, 4, 4, 5, 5, 8, 8, 9])
"""Those of a guide of 2 by 1: TE10, TE20, TE01, TE11, TM11, TE21, TM21 and TE30."""


@pytest.mark.parametrize("kind", KINDS)
def test_an_empty_guide(kind):
    mesh = box(2, 1)
    problem = guide(mesh, k2 := constant(mesh, 0), kind)
    for k2.value in (1e-6, 1e4, 9):
        found = values(*problem, count=8)
        assert found.dtype == float and found + k2.value == pytest.approx(CUTOFFS, rel=1e-5)
    for target, first in [(-1e9, 0), (0, 1), (12, 5)]:
        found = values(*problem, count=3, target=target)
        assert found + 9 == pytest.approx(CUTOFFS[first : first + 3], rel=1e-5)
    ((_, mode),) = bf.eigenmodes(*problem, count=1)
    assert isinstance(mode, fem.Function if kind == "mixed" else list)
    (e, p), x = ufl.split(mode) if kind == "mixed" else mode, ufl.SpatialCoordinate(mesh)
    assert abs(bf.integrate(e[1] * ufl.sin(np.pi * x[0] / 2) * dx)) == pytest.approx(1)
    assert bf.error_norm(p) < 1e-7


def test_a_guide_in_built_in_elements_needs_a_target():
    a, m, _ = guide(mesh := box(2, 1), constant(mesh, 9), "parts", 3)
    spaces = [fem.functionspace(mesh, (family, 3)) for family in ("N1curl", "P")]
    built_in = {u: ufl.Argument(spaces[u.part()], u.number(), u.part()) for u in m.arguments()}
    problem = [ufl.replace(form, built_in) for form in (a, m)]
    with pytest.raises(ValueError, match="target"):
        bf.eigenmodes(*problem)
    assert values(*problem, target=-9) == pytest.approx(values(a, m))


def test_the_axial_field_of_a_tm_mode():
    """For the cutoff k_c, its transverse field is e = β² grad p / k_c²."""
    modes = bf.eigenmodes(*guide(mesh := box(2, 1), constant(mesh, 30), "blocks"), count=5)
    value, (e, p) = max(modes, key=lambda mode: bf.error_norm(mode[1][1]))
    assert bf.error_norm(e + float(value / CUTOFFS[4]) * grad(p)) < 1e-5 < bf.error_norm(p)


@pytest.mark.parametrize("tangent", [0, 1e-12, 0.05] if IS_COMPLEX else [0])
def test_a_half_filled_guide_in_si_units(tangent):
    """WR-90 at 10 GHz. In a mode with E along y, sines from the two walls meet smoothly."""
    width, mu, k, epsilon = 0.02286, 4e-7 * np.pi, 209.585, 2.1 - 2.1j * tangent if tangent else 2.1
    mesh = box(width, 0.01016)
    k2 = by_cell(mesh, lambda x: k**2 / mu * np.where(x[0] < width / 2, epsilon, 1))
    (found,) = values(*guide(mesh, k2, degree=6, nu=constant(mesh, 1 / mu)), count=1)

    def mismatch(value):
        t = np.sqrt(k**2 * np.array([epsilon, 1]) + value + 0j)
        return (t / np.tan(t * width / 2)).sum()

    exact = -1.2 * k**2
    for _ in range(20):
        exact -= mismatch(exact) / (mismatch(exact + 1) - mismatch(exact))
    assert (found.real, found.imag) == pytest.approx((exact.real, exact.imag), rel=1e-4, abs=0)
    assert found == pytest.approx(exact, rel=1e-8)


def frame():
    """A square with a square hole."""
    square = shuffled(2, 5, jitter=0)
    hole = locate_entities(square, 2, lambda x: (abs(x[:2] - 0.5) < 0.11).all(axis=0))
    return create_submesh(
        square, 2, np.setdiff1d(np.arange(len(square.geometry.dofmaps[0])), hole).astype(np.int32)
    )[0]


def test_a_coaxial_line_down_to_low_frequencies():
    problem = guide(mesh := frame(), k2 := constant(mesh, 0), degree=2)
    for k2.value in (4, 1e-4, 1e-8, 1e-12):
        assert values(*problem, count=1) == pytest.approx(-k2.value, rel=1e-7, abs=0)


def test_a_lossless_guide_with_complex_modes():
    """A rod of high permittivity has them, in conjugate pairs. For those, m(u, u) = 0."""
    mesh = box(2, 2, size=10)
    k2 = by_cell(mesh, lambda x: 0.49 * np.where((abs(x[:2] - 1) < 0.4).all(axis=0), 37.6, 1))
    a, m, bcs = guide(mesh, k2, degree=2)
    modes = bf.eigenmodes(a, m, bcs, count=5)
    assert [type(value) for value, _ in modes] == [float, *[complex] * 4]
    A, M = (bf.assemble_matrix(form, bcs) for form in (a, m))
    for value, mode in modes[1:]:
        x = mode.x.array[: A.getLocalSize()[0]]
        Ax, Mx = (vectors.by_parts(partial(vectors.product, matrix), x) for matrix in (A, M))
        assert abs(value.imag) > 1 and largest(Ax - value * Mx) < 1e-8 * largest(Ax)


@pytest.mark.parametrize(("kind", "sign"), list(zip(KINDS, [1, -1, 1e-9], strict=True)))
def test_stokes(kind, sign):
    """Those of the unit square are also the buckling loads of a clamped plate."""
    fields = Fields(mesh := box(1e-4, 1e-4), [("P", 7, (2,)), ("P", 6)], kind)
    (u, p), (v, q) = fields.u, fields.v
    a = {(0, 0): 1e-3 * inner(grad(u), grad(v)), (0, 1): -inner(p, div(v))}
    a[1, 0], m = constant(mesh, sign) * inner(div(u), q), {(0, 0): 1e3 * inner(u, v)}
    modes = bf.eigenmodes(fields.form(a), fields.form(m), walls(fields, 1), count=2)
    assert [value / 100 for value, _ in modes] == pytest.approx([52.344691, 92.12439], rel=1e-6)
    flows = [fields.split(mode)[0] for _, mode in modes]
    gram = [[bf.integrate(1e3 * inner(x, y) * dx) for x in flows] for y in flows]
    np.testing.assert_allclose(gram, np.eye(2), atol=1e-9)


@pytest.mark.parametrize("signs", list(product([1, -1], repeat=2)))
def test_the_mixed_laplacian_with_any_signs(signs):
    fields = Fields(mesh := shuffled(2), [("RT", 6), ("DG", 5)], "parts")
    (s, u), (t, v), (first, second) = fields.u, fields.v, (constant(mesh, sign) for sign in signs)
    a = (inner(s, t) - inner(u, div(t)) + first * inner(div(s), v)) * dx
    for bcs, expected in [([], [2, 5, 5]), (walls(fields, 1), [1, 1, 2])]:
        found = values(a, second * inner(u, v) * dx, bcs, count=3) / np.pi**2
        assert found.dtype == float
        assert found == pytest.approx(np.sort(np.prod(signs) * np.array(expected)), rel=1e-6)


def hodge(mesh, elements, kind="mixed"):
    fields = Fields(mesh, elements, kind)
    (s, u), (t, v), (d, e) = fields.u, fields.v, (DERIVATIVES[family] for family, _ in elements)
    a = {(0, 0): inner(s, t), (0, 1): -inner(u, d(t)), (1, 0): inner(d(s), v)}
    a |= {} if elements[1][0] == "DG" else {(1, 1): inner(e(u), e(v))}
    return fields.form(a), fields.form({(1, 1): inner(u, v)})


@pytest.mark.parametrize(
    ("k", "expected"), [(1, [1, 1, 1, 2, 2, 2, 2, 2, 2]), (2, [2, 2, 2, 3, 3, 3]), (3, [3, 6, 6])]
)
def test_the_hodge_laplacian_of_a_cube(k, expected):
    elements = [("P", 4), ("N1curl", 4), ("RT", 4), ("DG", 3)][k - 1 : k + 1]
    found = values(*hodge(shuffled(3, 2), elements, KINDS[k - 1]), count=len(expected))
    assert found / np.pi**2 == pytest.approx(expected, rel=5e-3)


def test_a_harmonic_field_is_static_unless_the_form_lifts_it():
    a, m = hodge(frame(), [("P", 2), ("N1curl", 2)])
    lifted = values(a + m, m, count=4) - 1
    assert abs(lifted[0]) < 1e-10
    assert values(a, m, count=3) == pytest.approx(lifted[1:], rel=1e-9)


def test_maxwell_with_a_multiplier_and_as_two_fields():
    """Kikuchi's form has the values ω². That in E and B has ±ω, and very many static fields."""
    fields = Fields(mesh := shuffled(2), [("N1curl", 5), ("P", 5)], "parts")
    (u, p), (v, q), expected = fields.u, fields.v, np.pi**2 * np.array([1, 1, 2])
    a = (inner(curl(u), curl(v)) + inner(grad(p), v) + inner(u, grad(q))) * dx
    assert values(a, inner(u, v) * dx, walls(fields), count=3) == pytest.approx(expected)
    fields = Fields(mesh, [("N1curl", 5), ("DG", 4)], "parts")
    (E, B), (v, q) = fields.u, fields.v
    a, m = (inner(B, curl(v)) + inner(curl(E), q)) * dx, (inner(E, v) + inner(B, q)) * dx
    assert values(a, m, walls(fields, 1), count=3, target=1.5) == pytest.approx(expected**0.5)


@pytest.mark.parametrize(("target", "expected"), [(None, [-1, 1]), (0.1, [1, 1])])
def test_a_wave_equation_of_first_order(target, expected):
    """With w = λ u, the constant u and the constant w are a Jordan chain."""
    fields = Fields(shuffled(2, 6), [("P", 5), ("P", 5)], "mixed")
    (u, w), (v, z) = fields.u, fields.v
    a = fields.form({(0, 0): inner(grad(u), grad(v)), (1, 1): inner(w, z)})
    m = fields.form({(0, 1): inner(w, v), (1, 0): inner(u, z)})
    assert values(a, m, count=2, target=target) / np.pi == pytest.approx(expected)


@pytest.mark.skipif(not IS_COMPLEX, reason="needs complex scalars")
def test_damping_in_one_field():
    a, m = hodge(shuffled(2), [("RT", 6), ("DG", 5)])
    omega = 0.05j + np.sqrt(np.pi**2 * np.array([2, 5, 5]) - 0.05**2)
    assert values(a, m, count=3, damping=0.1 * m) == pytest.approx(omega**2, rel=1e-6)


def test_a_small_space_gives_its_finite_values():
    """It has 18 velocities, and 9 pressures of which the constant one is idle."""
    fields = Fields(shuffled(2, 2), [("P", 2, (2,)), ("P", 1)], "parts")
    (u, p), (v, q) = fields.u, fields.v
    a = (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    with pytest.warns(RuntimeWarning, match="only 10 modes"):
        assert values(a, inner(u, v) * dx, walls(fields, 1), count=30).max() < 1e3
