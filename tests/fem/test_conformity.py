"""Traces are continuous, and interpolation is canonical."""

from itertools import pairwise, permutations

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import bernstein_forms as bf
from cases import CASES, PERMUTING
from meshes import (
    from_arrays,
    integral,
    interpolate,
    largest,
    polynomial,
    random_function,
    shuffled,
)

CONFORMING = [case for case in CASES + PERMUTING if case[0] != "DG" and case[1] > 1]


def trace(values, family, normal):
    if family in ("RT", "BDM"):
        return values @ normal
    return values if family == "P" else values - np.outer(values @ normal, normal)


@pytest.mark.parametrize("scaling", ["bernstein", "monomial"])
@pytest.mark.parametrize(("family", "n", "degree"), [*CONFORMING, ("N2curl", 3, 7), ("RT", 3, 6)])
def test_traces_agree_for_every_vertex_order(family, n, degree, scaling):
    points = np.vstack([np.zeros(n), np.eye(n), np.linspace(0.8, 1.1, n)])
    on_facet = np.zeros((10, 3))
    on_facet[:, :n] = np.random.default_rng(0).dirichlet(np.ones(n), 10)
    normal = np.ones(n) / np.sqrt(n)
    for order in permutations(range(1, n + 2)):
        mesh = from_arrays(np.array([range(n + 1), order]), points, MPI.COMM_SELF)
        element = bf.element(family, mesh.basix_cell(), degree, scaling=scaling)
        u = random_function(bf.functionspace(mesh, element))
        a, b = (trace(u.eval(on_facet, np.full(10, cell)), family, normal) for cell in (0, 1))
        assert abs(a - b).max() < 1e-11 * abs(a).max()


@pytest.mark.parallel
@pytest.mark.parametrize(("family", "n", "degree"), CONFORMING)
def test_no_jumps_across_ranks(family, n, degree):
    mesh = shuffled(n, ghosts=True)
    u, normal = (
        random_function(bf.functionspace(mesh, (family, degree))),
        ufl.FacetNormal(mesh)("+"),
    )
    jump = ufl.jump(u)
    if family != "P":
        flux = ufl.dot(jump, normal)
        jump = flux if family in ("RT", "BDM") else jump - flux * normal
    assert abs(integral(ufl.inner(jump, jump) * ufl.dS)) < 1e-22


def complexes(n, r):
    """The steps (source, d, target) of both complexes, which end in degree r - 1."""
    trimmed = {1: [], 2: [["N1curl"], ["RT"]], 3: [["N1curl", "RT"]]}[n] or [[]]
    for middle in trimmed:
        full = [{"N1curl": "N2curl", "RT": "BDM"}[family] for family in middle]
        chains = [
            [*((family, r) for family in ["P", *middle]), ("DG", r - 1)],
            [(family, r - 1 + n - k) for k, family in enumerate(["P", *full, "DG"])],
        ]
        yield from dict.fromkeys(step for chain in chains for step in pairwise(chain))


def d(u, source, target):
    if source == "P" and target == "DG":
        return u.dx(0)
    if source == "P" and target.endswith("curl"):
        return ufl.grad(u)
    return ufl.div(u) if source in ("RT", "BDM") else ufl.curl(u)


STEPS = [(n, *step) for n, r in [(1, 3), (2, 3), (3, 2)] for step in complexes(n, r)]


@pytest.mark.parallel
@pytest.mark.parametrize(("n", "source", "target"), [*STEPS, (3, ("N1curl", 4), ("RT", 4))])
def test_interpolation_commutes_with_d(n, source, target):
    """Also checks the matrix of d, whose column space the two sides are compared in."""
    mesh = shuffled(n)
    V, W = bf.functionspace(mesh, source), bf.functionspace(mesh, target)
    u = polynomial(ufl.SpatialCoordinate(mesh), V.value_shape, source[1] + 2)
    interpolant = interpolate(V, u)
    left = interpolate(W, d(interpolant, source[0], target[0]))
    right = interpolate(W, d(u, source[0], target[0]))
    product = fem.Function(W)
    bf.exterior_derivative(V, W).mult(interpolant.x.petsc_vec, product.x.petsc_vec)
    product.x.scatter_forward()
    scale = largest(right.x.array)
    assert largest(left.x.array - right.x.array) < 1e-11 * scale
    assert largest(product.x.array - right.x.array) < 1e-11 * scale
