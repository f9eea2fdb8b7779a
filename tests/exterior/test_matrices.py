"""The exact local and global matrices."""

from fractions import Fraction
from itertools import pairwise, permutations, product

import basix
import numpy as np
import pytest

from bernstein_forms import exterior as ex


def de_rham(make, family, n, r):
    """The complex of constant degree ("P-"), or of falling degree ("P") down to r - 1."""
    return [make(family, k, r if family == "P-" else r - 1 + n - k) for k in range(n + 1)]


def betti_numbers(spaces, derivative):
    matrices = [derivative(a, b) for a, b in pairwise(spaces)]
    assert not any((b @ a).entries for a, b in pairwise(matrices))
    ranks = [0, *(matrix.rank() for matrix in matrices), 0]
    return [space.dim - ranks[k] - ranks[k + 1] for k, space in enumerate(spaces)]


@pytest.mark.parametrize("family", ["P", "P-"])
@pytest.mark.parametrize(("n", "r"), [*product([1, 2, 3], [1, 2, 3]), (4, 1), (4, 2), (5, 1)])
def test_complexes_are_exact(family, n, r):
    spaces = de_rham(lambda family, k, r: ex.Space(family, n, k, r), family, n, r)
    assert betti_numbers(spaces, ex.derivative_matrix) == [1] + [0] * n


def cubes(corners):
    """Kuhn's triangulation of unit cubes, with vertices numbered as they come."""
    numbers, cells = {}, []
    for corner in corners:
        for axes in permutations(range(len(corner))):
            path = np.cumsum([corner, *np.eye(len(corner), dtype=int)[list(axes)]], axis=0)
            cells.append([numbers.setdefault(tuple(p), len(numbers)) for p in path])
    return cells


RING = [corner for corner in product(range(3), repeat=2) if corner != (1, 1)]
# All but one facet of the boundary of a 5-simplex are a ball; all of them are the 4-sphere.
SPHERE = [[v for v in range(6) if v != skipped] for skipped in range(6)]


@pytest.mark.parametrize(
    ("cells", "family", "r", "expected"),
    [
        (cubes(RING), "P-", 3, [1, 1, 0]),
        (cubes(RING), "P", 2, [1, 1, 0]),
        (cubes([(*c, 0) for c in RING]), "P-", 2, [1, 1, 0, 0]),
        (cubes([(*c, 0) for c in RING]), "P", 1, [1, 1, 0, 0]),
        (cubes([(*c, 0, 0) for c in RING]), "P-", 1, [1, 1, 0, 0, 0]),
        (SPHERE, "P-", 3, [1, 0, 0, 0, 1]),
        (SPHERE, "P", 1, [1, 0, 0, 0, 1]),
        (SPHERE[1:], "P-", 2, [1, 0, 0, 0, 0]),
    ],
)
def test_betti_numbers(cells, family, r, expected):
    n = len(expected) - 1
    spaces = de_rham(lambda family, k, r: ex.GlobalSpace(family, cells, k, r), family, n, r)
    assert betti_numbers(spaces, ex.GlobalSpace.derivative_matrix) == expected


@pytest.mark.parametrize("family", ["P", "P-"])
def test_global_forms_have_single_valued_traces(family):
    cells = [(7, 0, 3, 5, 2), (3, 9, 0, 5, 7)]
    space, target = (ex.GlobalSpace(family, cells, k, 2) for k in (1, 2))
    coordinates = [(i * i) % 7 - 3 for i in range(space.dim)]
    pieces = space.combine(coordinates)
    a, b = (piece.trace((0, 3, 5, 7)) for piece in pieces.values())
    assert a == b != 0
    derivative = target.combine(space.derivative_matrix(target) @ coordinates)
    assert derivative == {cell: piece.d() for cell, piece in pieces.items()}
    index = space.faces[0, 2][1]
    single = space.combine([int(i == index) for i in range(space.dim)])
    assert space.basis_form(index) == {cell: piece for cell, piece in single.items() if piece}


@pytest.mark.parametrize(("n", "k"), [(2, 0), (2, 1), (2, 2), (3, 2), (4, 2)])
def test_inclusions(n, k):
    chain = [ex.Space(family, n, k, r) for r in (1, 2, 3) for family in ("P-", "P")]
    for source, target in product(chain, repeat=2):
        if all(form in target for form in source.forms):
            column = ex.inclusion_matrix(source, target).toarray()[:, -1]
            assert target.combine(column) == source.forms[-1]
        else:
            with pytest.raises(ValueError, match="not a subspace"):
                ex.inclusion_matrix(source, target)


@pytest.mark.parametrize("family", ["P", "P-"])
def test_renumbering_is_a_representation_that_keeps_faces_apart(family):
    space = ex.Space(family, 3, 1, 3)
    owner = [face for face, forms in space.basis.items() for _ in forms]
    p, q = (1, 2, 3, 0), (0, 2, 1, 3)
    first, second = ex.renumbering_matrix(space, p), ex.renumbering_matrix(space, q)
    assert second @ first == ex.renumbering_matrix(space, [p[i] for i in q])
    assert all({p[v] for v in owner[i]} == set(owner[j]) for i, j in first.entries)


@pytest.mark.parametrize(("family", "k"), list(product(["P", "P-"], range(4))))
def test_mass_matrix_against_quadrature(family, k):
    vertices = [(0, 0, 1), (2, Fraction(1, 2), 0), (0, -1, 1), (1, 1, 3)]
    J = (np.array(vertices[1:], dtype=float) - vertices[0]).T
    K, det = np.linalg.inv(J), np.linalg.det(J)
    flip = np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]])
    push = [np.eye(1), K.T, J @ flip / det, np.eye(1) / det][k]
    space = ex.Space(family, 3, k, 2)
    points, weights = basix.make_quadrature(basix.CellType.tetrahedron, 4)
    values = np.array([form.tabulate(points) @ push.T for form in space.forms])
    expected = abs(det) * np.einsum("iqc,jqc,q->ij", values, values, weights)
    np.testing.assert_allclose(ex.mass_matrix(space, vertices).toarray(float), expected, atol=1e-13)


def test_bad_matrices():
    P3, N2 = ex.Space("P", 2, 0, 3), ex.Space("P-", 2, 1, 2)
    for action, words in [
        (lambda: ex.derivative_matrix(P3, N2), "degree 2"),
        (lambda: ex.derivative_matrix(P3, P3), "1-forms"),
        (lambda: ex.renumbering_matrix(P3, (0, 1, 1)), "permutation"),
        (lambda: ex.mass_matrix(P3, [(0, 0), (1, 1), (2, 2)]), "volume zero"),
        (lambda: ex.GlobalSpace("P", [(0, 1, 2), (0, 1)], 0, 1), "one size"),
        (lambda: ex.GlobalSpace("P", [(0, 1, 2), (2, 1, 0)], 0, 1), "twice"),
    ]:
        with pytest.raises(ValueError, match=words):
            action()
