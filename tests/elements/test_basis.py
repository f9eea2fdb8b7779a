"""What Basix tabulates is the paper's basis, on the right entities, in the released order."""

import hashlib
import pickle
from pathlib import Path

import basix
import numpy as np
import pytest

import bernstein_forms as bf
from bernstein_forms.elements.orientation import entity_transformations, transformation
from cases import CASES, CELLS, FAMILIES, PERMUTING, paper_space, reference_points, twins

DATA = Path(__file__).parents[1] / "data"


def proxy(values, family):
    """Components dx_I as the vector that DOLFINx sees."""
    if family in ("RT", "BDM"):
        return values[:, ::-1] * [1, -1, 1][: values.shape[1]]
    return values


def check_basis(family, n, degree, tolerance, **options):
    element = bf.element(family, CELLS[n], degree, **options)
    name, k = paper_space(family, n)
    basis = bf.basis(name, n, k, degree, scaling=options.get("scaling", "bernstein"))
    points = reference_points(n).astype(element.dtype)
    table = element.basix_element.tabulate(0, points)[0]
    for faces, dofs in zip(basix.topology(element.cell_type), element.entity_dofs, strict=True):
        for face, indices in zip(faces, dofs, strict=True):
            for index, form in zip(indices, basis.get(tuple(face), ()), strict=True):
                assert abs(table[:, index] - proxy(form.tabulate(points), family)).max() < tolerance


@pytest.mark.parametrize("scaling", ["bernstein", "monomial"])
@pytest.mark.parametrize(("family", "n"), [case[:2] for case in CASES])
def test_tabulation_is_the_basis(family, n, scaling):
    top = 7 if (family, scaling) == ("P", "monomial") else 10
    for degree in [1, 2, 3, 5, top]:
        check_basis(family, n, degree, 1e-10, scaling=scaling)
    for degree in [1, 4, 6]:
        check_basis(family, n, degree, 1e-5, scaling=scaling, dtype=np.float32)


@pytest.mark.parametrize(
    ("family", "n", "degree"),
    [("P", 1, 15), ("DG", 2, 15), ("N1curl", 2, 15), ("BDM", 2, 15), ("DG", 3, 12), ("RT", 3, 12)],
)
@pytest.mark.slow
def test_highest_degree(family, n, degree):
    check_basis(family, n, degree, 1e-10)
    with pytest.raises(ValueError, match=f"up to degree {degree}"):
        bf.element(family, CELLS[n], degree + 1)


@pytest.mark.parametrize(("family", "n", "degree"), [*CASES, ("DG", 2, 0), ("RT", 3, 1)])
def test_same_space_as_the_built_in_element(family, n, degree):
    ours, theirs = twins(family, n, degree)
    for name in ["num_entity_dofs", "sobolev_space", "map_type", "reference_value_shape"]:
        assert getattr(ours, name) == getattr(theirs, name)
    for name in ["degree", "embedded_subdegree", "embedded_superdegree", "discontinuous"]:
        assert getattr(ours, name) == getattr(theirs, name)
    a, b = (e.basix_element.coefficient_matrix for e in (ours, theirs))
    assert np.linalg.matrix_rank(np.vstack([a, b]), tol=1e-9) == ours.dim == theirs.dim


@pytest.mark.parametrize("family", ["N1curl", "BDM"])
def test_discontinuous_element_keeps_the_basis(family):
    whole, broken = (bf.element(family, "tetrahedron", 3, discontinuous=d) for d in (False, True))
    points = reference_points(3)
    np.testing.assert_allclose(broken.tabulate(0, points), whole.tabulate(0, points), atol=1e-12)
    assert broken.num_entity_dofs[3] == [whole.dim]
    assert broken.sobolev_space.name == "L2"


@pytest.mark.parametrize("scaling", ["bernstein", "monomial"])
@pytest.mark.parametrize(("family", "n", "degree"), [c for c in CASES + PERMUTING if c[1] > 1])
def test_exact_renumbering_is_what_basix_computes(family, n, degree, scaling):
    element = bf.element(family, CELLS[n], degree, scaling=scaling)
    for dim in range(1, n):
        computed = element.basix_element.entity_transformations()[CELLS[dim]]
        exact = [T.toarray(float) for T in entity_transformations(element.definition, dim)]
        np.testing.assert_allclose(computed, exact, atol=1e-12)
    for bits in [0b101, 0b110011_011_100_101_010][: n - 1]:
        computed = np.eye(element.dim)
        element.basix_element.T_apply(computed.reshape(-1), element.dim, bits)
        T, inverse = (transformation(element.definition, bits, i) for i in (False, True))
        np.testing.assert_allclose(computed, T.toarray(float), atol=1e-12)
        np.testing.assert_array_equal((T @ inverse).toarray(float), np.eye(element.dim))


def released_basis():
    """One line for each element: a digest of the exact value of every function at a point."""
    lines = []
    for family, n, _ in CASES:
        for scaling in ("bernstein", "monomial"):
            for degree in range(family != "DG", 7):
                name, k = paper_space(family, n)
                basis = bf.basis(name, n, k, degree, scaling=scaling)
                faces = [tuple(f) for row in basix.topology(basix.CellType[CELLS[n]]) for f in row]
                forms = [form for face in faces for form in basis.get(face, ())]
                values = [str(c) for form in forms for c in form.evaluate([2, -5, 11][:n])]
                digest = hashlib.sha256(" ".join(values).encode()).hexdigest()[:16]
                lines.append(f"{family} {CELLS[n]} {degree} {scaling} {digest}")
    return lines


def test_order_sign_and_scale_are_those_of_format_1():
    """Users have stored coefficients. A change here needs a new format and a migration."""
    assert released_basis() == (DATA / "bases-format-1.txt").read_text().splitlines()
    assert [str(form) for form in bf.basis("P-", 2, 1, 3)[0, 1, 2]] == [
        *["2 λ0 λ2 φ01", "2 λ1 λ2 φ01", "λ2^2 φ01"],
        *["2 λ0 λ1 φ02", "λ1^2 φ02", "2 λ1 λ2 φ02"],
    ]


def stored_elements():
    return [
        *(bf.element(family, "triangle", 2) for family in FAMILIES),
        bf.element("RT", "tetrahedron", 2, scaling="monomial", discontinuous=True, dtype="float32"),
        bf.element("P", "interval", 3, shape=(3,)),
        bf.element("DG", "triangle", 0, shape=(2, 2), symmetry=True),
    ]


def test_pickles_of_format_1_open():
    assert pickle.loads((DATA / "elements-format-1.pickle").read_bytes()) == stored_elements()
