"""bf.interpolate, against DOLFINx's interpolation where that works and exact data elsewhere."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import bernstein_forms as bf
from cases import CASES, PERMUTING
from meshes import WORLD, curved, from_arrays, largest, polynomial, random_function, shuffled

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.mark.parametrize("make", [shuffled, curved])
@pytest.mark.parametrize(("family", "n", "degree"), [*CASES, *PERMUTING])
def test_same_coefficients_as_dolfinx(family, n, degree, make):
    V = bf.functionspace(make(n, idle_rank=n == 2), (family, degree))
    ours, theirs = fem.Function(V), fem.Function(V)
    source = random_function(fem.functionspace(V.mesh, (family, degree + 1)))
    for data in [lambda x: np.sin(polynomial(x, V.value_shape, 1)), source]:
        bf.interpolate(ours, data)
        theirs.interpolate(data)
        theirs.x.scatter_forward()
        assert largest(ours.x.array - theirs.x.array) < 1e-10 * largest(theirs.x.array)


@pytest.mark.parametrize("library", [bf, fem])
@pytest.mark.parametrize(("family", "n", "degree"), [("DG", 2, 1), ("P", 2, 3), ("P", 3, 2)])
def test_symmetric_tensors(family, n, degree, library):
    mesh = shuffled(n)
    s, other = (
        fem.Function(library.functionspace(mesh, (family, degree, (n, n), True))) for _ in "so"
    )
    exact = ufl.sym(polynomial(ufl.SpatialCoordinate(mesh), (n, n), 1))

    def sampled(x):
        entries = polynomial(x, (n, n), 1)
        return (entries.reshape(n, n, -1) + entries.reshape(n, n, -1).transpose(1, 0, 2)) / 2

    bf.interpolate(other, exact)
    for data in [exact, sampled, other]:
        bf.interpolate(s, 0)
        bf.interpolate(s, data)
        assert bf.error_norm(s - exact) < 1e-12
    with pytest.raises(ValueError, match="not symmetric"):
        bf.interpolate(s, np.arange(n * n).reshape(n, n))


@pytest.mark.parametrize("family", ["RT", "BDM", "N1curl"])
def test_a_tilted_surface(family):
    """The two triangles turn the same way, as H(div) needs."""
    plane = np.array([[1.0, 0, 2], [0, 1, -1]])
    mesh = from_arrays(
        np.array([[0, 1, 3], [2, 0, 3]]), np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) @ plane
    )
    u, x = fem.Function(bf.functionspace(mesh, (family, 2))), ufl.SpatialCoordinate(mesh)
    exact = x[1] * ufl.as_vector(plane[0]) + (1 + x[0]) * ufl.as_vector(plane[1])
    for data in [exact, lambda x: plane.T @ np.array([x[1], 1 + x[0]])]:
        bf.interpolate(u, data)
        assert bf.error_norm(u - exact) < 1e-12


@pytest.mark.parametrize("n", [1, 2, 3])
def test_dg0_gets_the_mean_so_that_interpolation_commutes(n):
    mesh = shuffled(n)
    x = ufl.SpatialCoordinate(mesh)
    field, d = (polynomial(x, (n,), 3), ufl.div) if n > 1 else (x[0] ** 3, lambda u: u.dx(0))
    u, q = (
        fem.Function(bf.functionspace(mesh, e)) for e in [("RT" if n > 1 else "P", 1), ("DG", 0)]
    )
    bf.interpolate(u, field)
    bf.interpolate(q, d(field))
    assert bf.error_norm(d(u) - q) < 1e-12


def test_mixed_functions_and_their_parts():
    mesh = shuffled(2)
    parts = [bf.element("RT", "triangle", 3), bf.element("P", "triangle", 3, shape=(2,))]
    parts.append(basix.ufl.element("Regge", "triangle", 2))
    w = fem.Function(bf.functionspace(mesh, basix.ufl.mixed_element(parts)))
    exact = polynomial(ufl.SpatialCoordinate(mesh), (4,), 2)
    exact = ufl.as_vector([*exact, 1, 2, 2, exact[0]])
    bf.interpolate(w, exact)
    assert bf.error_norm(w - exact) < 1e-12
    bf.interpolate(w.sub(1), (7, 8))
    assert bf.error_norm(w - ufl.as_vector([exact[0], exact[1], 7, 8, 1, 2, 2, exact[0]])) < 1e-12


def test_bad_data_leaves_the_function_as_it_was():
    u = fem.Function(bf.functionspace(shuffled(2), ("P", 2)), dtype=np.float64)
    u.x.array[:] = 5
    for data, words in [
        (lambda x: x[0] + (np.nan if WORLD.rank == 0 else 0), "not finite"),
        (1j, "complex"),
        ((1, 2), "shape"),
    ]:
        with pytest.raises(ValueError, match=words):
            bf.interpolate(u, data)
    assert (u.x.array == 5).all()
