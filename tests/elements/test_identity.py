"""Names, equality, pickling and refusals."""

import pickle
import subprocess
import sys

import basix
import basix.ufl
import numpy as np
import pytest
import ufl

import bernstein_forms as bf
from bernstein_forms.elements.ufl_elements import restore


def variants():
    return [
        bf.element("P", "triangle", 2),
        bf.element("P", "triangle", 3),
        bf.element("P", "tetrahedron", 2),
        bf.element("P", "triangle", 2, scaling="monomial"),
        bf.element("P", "triangle", 2, dtype=np.float32),
        bf.element("P", "triangle", 2, shape=(2,)),
        bf.element("P", "triangle", 2, shape=(2, 2)),
        bf.element("P", "triangle", 2, shape=(2, 2), symmetry=True),
        bf.element("DG", "triangle", 2),
        bf.element("DG", "triangle", 0),
        bf.element("RT", "triangle", 2),
        bf.element("RT", "triangle", 2, discontinuous=True),
        bf.element("N1curl", "triangle", 2),
    ]


def test_elements_are_their_definitions():
    first, second = variants(), variants()
    assert len({repr(e) for e in first}) == len(set(first + second)) == len(first)
    for i, a in enumerate(first):
        assert [a == b for b in second] == [i == j for j in range(len(second))]
        assert eval(repr(a), {"bernstein_forms": bf}) == pickle.loads(pickle.dumps(a)) == a
    assert repr(first[-1]) == "bernstein_forms.element('N1curl', 'triangle', 2)"
    assert basix.ufl.element("P", "triangle", 2) != first[0]
    mixed = basix.ufl.mixed_element([first[5], first[10]])
    assert pickle.loads(pickle.dumps(mixed)) == mixed


def test_a_later_format_is_refused():
    with pytest.raises(ValueError, match="format 2"):
        restore(2, {}, None, False)


@pytest.mark.parametrize(
    ("family", "cell", "options", "name", "degree"),
    [
        ("Lagrange", basix.CellType.triangle, {}, "P", 2),
        ("P-", ufl.triangle, {"form_degree": 0}, "P", 2),
        ("P-", "triangle", {"form_degree": 1}, "N1curl", 2),
        ("P-", "triangle", {"form_degree": 1, "proxy": "div"}, "RT", 2),
        ("P", "triangle", {"form_degree": 1, "proxy": "curl"}, "N2curl", 2),
        ("P", "tetrahedron", {"form_degree": 2}, "BDM", 2),
        ("P-", "tetrahedron", {"form_degree": 3}, "DG", 1),
        ("P", "interval", {"form_degree": 1}, "DG", 2),
        ("P", "triangle", {"discontinuous": True}, "DG", 2),
        ("Discontinuous Lagrange", "triangle", {}, "DG", 2),
        ("Nedelec 2nd kind H(div)", "triangle", {"shape": (2,)}, "BDM", 2),
        (basix.ElementFamily.N1E, "triangle", {}, "N1curl", 2),
    ],
)
def test_other_names(family, cell, options, name, degree):
    assert bf.element(family, cell, np.int64(2), **options) == bf.element(name, cell, degree)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "words"),
    [
        (("P", "quadrilateral", 1), {}, ValueError, "quadrilateral.*interval, triangle, tetra"),
        (("N1curl", "triangle", 0), {}, ValueError, "degree >= 1"),
        (("P", "triangle", 0), {}, ValueError, "degree >= 1"),
        (("P", "triangle", 1), {"form_degree": 3}, ValueError, "0 to 2"),
        (("N1crul", "triangle", 1), {}, ValueError, 'Did you mean "N1curl".*BDM'),
        (("P", "triangle", 2.5), {}, TypeError, "integer"),
        (("P", "triangle", True), {}, TypeError, "integer"),
        (("P", "triangle", -1), {}, ValueError, "0 or more"),
        (("RT", "triangle", 10**9), {}, ValueError, "up to degree 15"),
        (("P", "tetrahedron", 11), {}, ValueError, "up to degree 10"),
        (("P", "tetrahedron", 9), {"scaling": "monomial"}, ValueError, "up to degree 8"),
        (("P", "triangle", 7), {"dtype": np.float32}, ValueError, "up to degree 6"),
        (("P", "triangle", 1), {"dtype": complex}, ValueError, "float32 or float64"),
        (("P", "triangle", 1), {"scaling": "unit"}, ValueError, "monomial"),
        (("P-", "triangle", 1), {}, ValueError, "form_degree"),
        (("RT", "interval", 1), {}, ValueError, "triangle"),
        (("RT", "triangle", 1), {"proxy": "curl"}, ValueError, '"div"'),
        (("P", "tetrahedron", 1), {"form_degree": 1, "proxy": "div"}, ValueError, "triangles"),
        (("RT", "tetrahedron", 1), {"form_degree": 1}, ValueError, "form_degree 2"),
        (("RT", "triangle", 1), {"shape": (3,)}, ValueError, "mixed_element"),
        (("P", "triangle", 1), {"shape": 2}, ValueError, "tuple"),
        (("P", "triangle", 1), {"shape": (2,), "symmetry": True}, ValueError, "square"),
    ],
)
def test_bad_requests(arguments, options, error, words):
    with pytest.raises(error, match=words):
        bf.element(*arguments, **options)


def test_the_lower_layers_need_neither_dolfinx_nor_mpi():
    script = """
import sys
sys.modules["dolfinx"] = sys.modules["mpi4py"] = sys.modules["petsc4py"] = None
import bernstein_forms as bf
bf.basis("P", 4, 2, 2), bf.element("RT", "triangle", 2), bf.basis_table("RT", "triangle", 2)
bf.functionspace
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "bernstein_forms.functionspace needs DOLFINx 0.11" in result.stderr


@pytest.mark.parametrize("family", ["P", "DG", "N1curl", "BDM", "Discontinuous RT"])
def test_the_family_name_makes_the_element_again(family):
    element = bf.element(family, "triangle", 2)
    assert bf.element(element.family_name, "triangle", element.degree) == element
