"""The identities of sections 2, 3 and 6, exactly, on seeded random forms."""

import pickle
from fractions import Fraction
from itertools import combinations, permutations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bernstein_forms import exterior as ex

quick = settings(max_examples=60, deadline=None, derandomize=True, database=None)
dimensions = st.integers(1, 5)
rationals = st.fractions(-3, 3, max_denominator=4)


def forms(n, k=None):
    if k is None:
        return st.integers(0, n).flatmap(lambda k: forms(n, k))
    alpha = st.lists(st.integers(0, n), max_size=3).map(lambda v: tuple(map(v.count, range(n + 1))))
    sigma = st.sampled_from(list(combinations(range(n + 1), k)))
    terms = st.dictionaries(st.tuples(alpha, sigma), rationals, min_size=1, max_size=3)
    return terms.map(lambda terms: ex.Form(n, k, terms))


def vectors(n):
    return st.lists(rationals, min_size=n, max_size=n)


@quick
@given(dimensions, st.data())
def test_complexes_and_leibniz_rules(n, data):
    a, b, v = data.draw(forms(n)), data.draw(forms(n)), data.draw(vectors(n))
    assert a.wedge(b) == (-1) ** (a.k * b.k) * b.wedge(a)
    for operator in (ex.Form.d, ex.Form.koszul, lambda f: f.koszul(v), lambda f: f.contract(v)):
        assert operator(operator(a)) == 0
        assert operator(a.wedge(b)) == operator(a).wedge(b) + (-1) ** a.k * a.wedge(operator(b))


@quick
@given(dimensions, st.data())
def test_homotopy_and_cartan_formulas(n, data):
    a, v = data.draw(forms(n, 0)), data.draw(vectors(n))
    a = a.wedge(data.draw(forms(n)))
    assert a.contract(v).d() + a.d().contract(v) == a.directional_derivative(v)
    x = ex.barycentric_coordinates(n)[1:]
    factors = data.draw(st.lists(st.sampled_from(x), max_size=4))
    k = data.draw(st.integers(0, n))
    homogeneous = ex.Form(n, k, {((0,) * (n + 1), tuple(range(k))): 1})
    for factor in factors:
        homogeneous *= factor
    assert homogeneous.koszul().d() + homogeneous.d().koszul() == (len(factors) + k) * homogeneous


@quick
@given(dimensions, st.data())
def test_pullback_commutes_with_d_and_wedge(n, data):
    a, b = data.draw(forms(n)), data.draw(forms(n))
    images = data.draw(st.permutations(range(n + 1)))[: data.draw(st.integers(1, n + 1))]
    assert a.d().pullback(images) == a.pullback(images).d()
    assert a.wedge(b).pullback(images) == a.pullback(images).wedge(b.pullback(images))


@quick
@given(dimensions, st.data())
def test_stokes(n, data):
    a = data.draw(forms(n, n - 1))
    facets = [[v for v in range(n + 1) if v != i] for i in range(n + 1)]
    assert a.d().integrate() == sum(
        (-1) ** i * a.trace(f).integrate() for i, f in enumerate(facets)
    )


@quick
@given(dimensions, st.data())
def test_equal_forms_agree_however_they_are_written(n, data):
    a, point = data.draw(forms(n)), data.draw(vectors(n))
    b = pickle.loads(pickle.dumps(a * sum(ex.barycentric_coordinates(n))))
    assert (a, hash(a), a.degree, a.evaluate(point)) == (b, hash(b), b.degree, b.evaluate(point))
    exact = np.array(a.evaluate(point), dtype=float)
    np.testing.assert_allclose(b.tabulate([point])[0], exact, rtol=1e-9, atol=1e-9)


def test_known_values():
    l0, l1, l2 = ex.barycentric_coordinates(2)
    assert l0 + l1 + l2 == 1
    assert hash(l0 + l1 + l2) == hash(1)
    assert l0 != l1
    assert (l0 + l1 + l2).degree == 0
    assert (l0 * l1**2 * l1.d().wedge(l2.d())).integrate() == Fraction(2, 120)
    # φ_12 = x dy - y dx
    assert ex.whitney_form(2, (1, 2)).evaluate([Fraction(1, 3), 2]) == (-2, Fraction(1, 3))
    assert l1.pullback([1, 2, 0]) == l0


@pytest.mark.parametrize("n", range(1, 6))
def test_whitney_identities(n):
    vertices, coordinates = range(n + 1), ex.barycentric_coordinates(n)
    for k in range(n):
        for sigma in combinations(vertices, k + 1):
            phi, d_sigma = (
                ex.whitney_form(n, sigma),
                ex.Form(n, k + 1, {((0,) * (n + 1), sigma): 1}),
            )
            at_origin = zip(combinations(vertices[1:], k), phi.evaluate([0] * n), strict=True)
            phi_0 = ex.Form(n, k, {((0,) * (n + 1), index): c for index, c in at_origin})
            assert d_sigma.koszul() == phi - phi_0  # (6.4)
            assert phi.d() == (k + 1) * d_sigma
            others = [coordinates[j] for j in vertices if j not in sigma]
            assert sum(x * d_sigma - x.d().wedge(phi) for x in others) == d_sigma  # (6.6)
            for face in combinations(vertices, k + 1):
                assert bool(phi.trace(face)) == (face == sigma)
        for sigma in combinations(vertices, k + 2):
            terms = [coordinates[j] * ex.whitney_form(n, set(sigma) - {j}) for j in sigma]
            assert sum((-1) ** i * term for i, term in enumerate(terms)) == 0  # (6.5)


def test_integrals_change_sign_with_the_orientation():
    volume = ex.whitney_form(3, range(4))
    for images in permutations(range(4)):
        sign = round(np.linalg.det(np.eye(4)[list(images)]))
        assert volume.pullback(images).integrate() == Fraction(sign, 6)


def test_printing():
    l0, l1, l2 = ex.barycentric_coordinates(2)
    assert str(l0**2 * l1.d().wedge(l2.d()) / 2 - l1 * l0.d().wedge(l2.d())) == (
        "1/2 λ0^2 dλ1∧dλ2 - λ1 dλ0∧dλ2"
    )
    assert str(l0.d() + l1.d() + l2.d()) == "0"
    assert str(1 - l0) == "-λ0 + 1"
    form = ex.basis("P", 2, 1, 3, scaling="monomial")[0, 1][2]
    assert str(form) == "1/3 λ0^2 λ1 d(2λ1 - λ0)"
    assert form._repr_latex_() == (
        r"$\frac{1}{3}\,\lambda_{0}^{2}\,\lambda_{1}\,d(2\lambda_{1} - \lambda_{0})$"
    )
    assert ex.whitney_form(10, (1, 10)).latex() == r"\phi_{1,10}"


def test_bad_operations():
    l0, l1, _ = ex.barycentric_coordinates(2)
    for action, error, words in [
        (lambda: l0 + l1.d(), ValueError, "0-form and a 1-form"),
        (lambda: l0 * 0.1, TypeError, "Fraction"),
        (lambda: l0.d() * l1.d(), TypeError, "wedge"),
        (lambda: l0 + l0.trace((0, 1)), ValueError, "different simplices"),
        (lambda: l0.trace((0, 3)), ValueError, "not a face"),
        (lambda: l0.pullback([0, 0, 1]), ValueError, "distinct"),
        (l0.integrate, ValueError, "trace"),
        (lambda: l0.tabulate([0.1, 0.2]), ValueError, "shape"),
        (lambda: ex.Form(2, 1, {((1, 0), (1,)): 1}), ValueError, "3 exponents"),
        (lambda: setattr(l0, "k", 1), AttributeError, "k"),
    ]:
        with pytest.raises(error, match=words):
            action()
