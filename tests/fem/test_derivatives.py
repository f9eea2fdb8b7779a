"""The matrices of d and of inclusion."""

from itertools import pairwise

import numpy as np
import pytest
import ufl
from dolfinx import fem

import bernstein_forms as bf
from meshes import curved, interpolate, largest, random_function, shuffled, surface, values

pytestmark = pytest.mark.parallel


def apply(matrix, u, W):
    w = fem.Function(W)
    matrix.mult(u.x.petsc_vec, w.x.petsc_vec)
    w.x.scatter_forward()
    return w


@pytest.mark.parametrize("options", [{}, {"ghosts": True}, {"idle_rank": True}], ids=str)
@pytest.mark.parametrize(
    "chain",
    [
        [("P", 4), ("N1curl", 4), ("RT", 4), ("DG", 3)],
        [("P", 5), ("N2curl", 4), ("BDM", 3), ("DG", 2)],
        [("P", 2), ("N2curl", 1), ("RT", 1), ("DG", 0)],
    ],
)
def test_dd_vanishes_and_no_round_off_is_stored(chain, options):
    mesh = shuffled(3, **options)
    spaces = [bf.functionspace(mesh, element) for element in chain]
    matrices = [bf.exterior_derivative(V, W) for V, W in pairwise(spaces)]
    for first, second in pairwise(matrices):
        assert (second @ first).norm() < 1e-15 * first.norm() * second.norm()
    for matrix in matrices:
        assert matrix.norm() > 1
        assert np.abs(matrix.getValuesCSR()[2]).min(initial=1) > 1e-3


@pytest.mark.parametrize(
    ("make", "source", "target", "d"),
    [
        (lambda: curved(3), ("N1curl", 2), ("BDM", 2), ufl.curl),
        (lambda: curved(2), ("P", 3), ("N2curl", 2), ufl.grad),
        (lambda: shuffled(2, degree=2), ("RT", 2), ("DG", 2), ufl.div),
        (lambda: shuffled(2), ("DG", 3), ("Discontinuous N1curl", 3), ufl.grad),
        (lambda: shuffled(2, idle_rank=True), ("Discontinuous N2curl", 2), ("DG", 1), ufl.curl),
        (surface, ("P", 2), ("N1curl", 2), ufl.grad),
        (surface, ("RT", 2), ("DG", 1), ufl.div),
    ],
)
def test_d_on_other_meshes_and_spaces(make, source, target, d):
    mesh = make()
    V, W = bf.functionspace(mesh, source), bf.functionspace(mesh, target)
    u = random_function(V)
    error = apply(bf.exterior_derivative(V, W), u, W) - d(u)
    assert bf.error_norm(error, quadrature_degree=5) < 1e-12 * bf.error_norm(
        d(u), quadrature_degree=5
    )


@pytest.mark.parametrize("n", [2, 3])
@pytest.mark.parametrize(
    "chain",
    [
        [("P", 1), ("P", 4), ("DG", 4), ("DG", 5)],
        [("P", 1, (2,)), ("P", 3, (2,)), ("DG", 3, (2,))],
        [("N1curl", 1), ("N2curl", 1), ("N1curl", 3), ("N2curl", 3), ("Discontinuous N1curl", 4)],
        [("RT", 1), ("BDM", 1), ("RT", 2), ("BDM", 3), ("RT", 4)],
    ],
)
def test_inclusion_keeps_the_field(chain, n):
    mesh = shuffled(n, idle_rank=True)
    for V, W in pairwise(bf.functionspace(mesh, element) for element in chain):
        u = random_function(V)
        assert largest(values(apply(bf.inclusion(V, W), u, W)) - values(u)) < 1e-12


def test_scalings_convert():
    mesh = shuffled(2)
    V = bf.functionspace(mesh, bf.element("P", "triangle", 4, scaling="monomial"))
    W = bf.functionspace(mesh, ("P", 4))
    u = random_function(V)
    assert largest(apply(bf.inclusion(V, W), u, W).x.array - interpolate(W, u).x.array) < 1e-12


@pytest.mark.parametrize(
    ("function", "make", "source", "target", "words"),
    [
        ("exterior_derivative", lambda: curved(2), ("RT", 2), ("DG", 1), "curved"),
        ("exterior_derivative", surface, ("N1curl", 2), ("DG", 1), "orientation"),
        ("exterior_derivative", lambda: shuffled(2), ("P", 3), ("N1curl", 2), "degree 2"),
        ("exterior_derivative", lambda: shuffled(3), ("P", 1), ("RT", 1), "1-forms"),
        ("exterior_derivative", lambda: shuffled(2), ("DG", 1), ("N1curl", 1), "discontinuous"),
        ("exterior_derivative", lambda: shuffled(2), ("P", 1, (2,)), ("N1curl", 1), "shape"),
        ("inclusion", lambda: shuffled(2), ("N2curl", 2), ("N1curl", 2), "not a subspace"),
        ("inclusion", lambda: shuffled(2), ("RT", 1), ("N1curl", 2), "not a subspace"),
        ("inclusion", lambda: shuffled(2), ("P", 3), ("DG", 2), "not a subspace"),
    ],
)
def test_refusals(function, make, source, target, words):
    mesh = make()
    with pytest.raises(ValueError, match=words):
        getattr(bf, function)(bf.functionspace(mesh, source), bf.functionspace(mesh, target))


def test_foreign_spaces_are_refused():
    V = bf.functionspace(shuffled(2), ("P", 1, (2,)))
    for other, words in [
        (fem.functionspace(V.mesh, ("P", 2)), "built-in"),
        (bf.functionspace(shuffled(2), ("P", 2, (2,))), "same mesh"),
        (V.sub(0), "subspace"),
    ]:
        with pytest.raises(ValueError, match=words):
            bf.inclusion(V, other)
