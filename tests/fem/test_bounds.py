"""Domain points, guaranteed bounds, and approximation that keeps bounds."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem

import bernstein_forms as bf
from cases import CASES, CELLS
from meshes import WORLD, curved, largest, random_function, shuffled, surface, values

pytestmark = pytest.mark.parallel


def sampled_range(u):
    samples = np.linalg.norm(values(u), axis=1) if u.ufl_shape else values(u)
    everywhere = np.concatenate(WORLD.allgather(samples.ravel()))
    return everywhere.min(), everywhere.max()


@pytest.mark.parametrize("element", [("P", 4), ("DG", 2), ("DG", 0), ("P", 3, (2,))])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_coefficients_of_a_coordinate_are_the_domain_points(n, element):
    V = bf.functionspace(shuffled(n, idle_rank=True), element)
    u = fem.Function(V)
    for axis in range(n):
        u.interpolate(lambda x, axis=axis: np.tile(x[axis], (V.dofmap.bs, 1)))
        assert largest(u.x.array[:: V.dofmap.bs] - bf.domain_points(V)[:, axis]) < 1e-12


@pytest.mark.parametrize("scaling", ["bernstein", "monomial"])
@pytest.mark.parametrize(("family", "n", "degree"), CASES)
def test_bounds_hold_and_tighten(family, n, degree, scaling):
    element = bf.element(family, CELLS[n], degree, scaling=scaling)
    u = random_function(bf.functionspace(shuffled(n, idle_rank=True), element))
    low, high = sampled_range(u)
    lowers, uppers = zip(*(bf.bounds(u, level) for level in (0, 1, 3)), strict=True)
    assert lowers[0] <= lowers[1] <= lowers[2] <= low < high <= uppers[2] <= uppers[1] <= uppers[0]


@pytest.mark.parametrize("n", [1, 2, 3])
def test_bounds_converge_to_the_true_range(n):
    mesh = shuffled(n)
    u = fem.Function(bf.functionspace(mesh, ("P", 2)))
    u.interpolate(lambda x: 1 - ((x[:n] - 0.37) ** 2).sum(axis=0))
    assert bf.bounds(u)[1] > 1 + 1e-4
    assert bf.bounds(u, 16) == pytest.approx((1 - n * 0.63**2, 1), abs=1e-9)
    if n > 1:
        for family in ["N2curl", "BDM"]:
            v = fem.Function(bf.functionspace(mesh, (family, 2)))
            v.interpolate(lambda x: np.outer([3, 4, 0][:n], 2 - ((x[:n] - 0.37) ** 2).sum(axis=0)))
            assert bf.bounds(v, 16) == pytest.approx((10 - 5 * n * 0.63**2, 10), abs=1e-8)


def test_parts_tensors_surfaces_and_complex_fields():
    mesh = shuffled(2)
    parts = [bf.element("RT", "triangle", 2), bf.element("P", "triangle", 3, shape=(2,))]
    w = fem.Function(bf.functionspace(mesh, basix.ufl.mixed_element(parts)))
    w.sub(1).interpolate(lambda x: [3 * x[0], 4 * x[0]])
    assert bf.bounds(w.sub(0)) == (0, 0)
    assert bf.bounds(w.sub(1)) == pytest.approx((0, 5), abs=1e-11)
    assert bf.bounds(w.sub(1).sub(0)) == pytest.approx((0, 3), abs=1e-11)
    tensor = fem.Function(bf.functionspace(mesh, ("DG", 1, (2, 2), True)))
    tensor.x.array[:] = 1
    assert bf.bounds(tensor) == pytest.approx((2, 2))
    wave = fem.Function(bf.functionspace(mesh, ("N1curl", 1)), dtype=np.complex128)
    wave.interpolate(lambda x: [3 + 0 * x[0], 4j + 0 * x[0]])
    assert bf.bounds(wave) == pytest.approx((5, 5))
    for family in ["N1curl", "RT"]:
        u = random_function(bf.functionspace(surface(), (family, 1)))
        high = sampled_range(bf.to_lagrange(u))[1]
        assert high <= bf.bounds(u)[1] < 1.5 * high


@pytest.mark.parametrize("scaling", ["bernstein", "monomial"])
def test_approximation_keeps_the_bounds_that_interpolation_breaks(scaling):
    mesh = curved(2)
    V = bf.functionspace(mesh, bf.element("P", "triangle", 3, scaling=scaling))
    step = ufl.conditional(ufl.real(ufl.SpatialCoordinate(mesh)[0]) > 0.5, 1.0, 0.0)
    u = fem.Function(V)
    u.interpolate(lambda x: x[0] > 0.5)
    assert sampled_range(u)[0] < -0.01
    for data in [step, lambda x: x[0] > 0.5]:
        for limits in [None, (0, 1)]:
            kept = bf.approximate(V, data, limits)
            assert bf.bounds(kept) == pytest.approx((0, 1), abs=1e-13)
            assert bf.error_norm(kept - step, quadrature_degree=8) < 0.25


def test_orders_of_approximation():
    errors = []
    for size in (8, 16):
        V = bf.functionspace(shuffled(2, size, jitter=0), ("P", 3))
        data = ufl.exp(ufl.SpatialCoordinate(V.mesh)[0])
        errors.append([bf.error_norm(bf.approximate(V, data, c) - data) for c in (None, (0, 3))])
    assert np.log2(np.divide(*errors)) == pytest.approx([2, 4], abs=0.1)


def test_refusals():
    mesh = curved(2)
    edge, scalar = bf.functionspace(mesh, ("N1curl", 1)), bf.functionspace(mesh, ("P", 1))
    broken = fem.Function(scalar)
    broken.x.array[: WORLD.rank == 0] = np.nan
    for action, words in [
        (lambda: bf.bounds(fem.Function(edge)), "affine"),
        (lambda: bf.bounds(fem.Function(fem.functionspace(mesh, ("P", 2)))), "built-in"),
        (lambda: bf.bounds(broken), "not finite"),
        (lambda: bf.bounds(random_function(scalar, dtype=np.complex128)), "complex"),
        (lambda: bf.domain_points(edge), "domain points"),
        (lambda: bf.approximate(edge, 0), "scalar"),
        (lambda: bf.approximate(scalar, 0, (1, 0)), "lower <= upper"),
    ]:
        with pytest.raises(ValueError, match=words):
            action()
