"""The theorems of sections 3 to 8: every k up to n = 4, and samples at n = 5."""

import random
from itertools import combinations, product
from math import comb

import pytest

import bernstein_forms as bf
from bernstein_forms import exterior as ex


def spaces(degrees):
    """All spaces up to the given degree for n = 1, ..., 4, and two with n = 5."""
    found = [
        (family, n, k, r)
        for n, top in enumerate(degrees, start=1)
        for family, k, r in product(["P", "P-"], range(n + 1), range(1, top + 1))
    ]
    return pytest.mark.parametrize(
        ("family", "n", "k", "r"), [*found, ("P", 5, 3, 1), ("P-", 5, 2, 1)]
    )


def rank(space, forms):
    entries = {(i, j): c for i, f in enumerate(forms) for j, c in enumerate(space.coordinates(f))}
    return ex.Matrix((len(forms), space.dim), entries).rank()


def random_form(space):
    generator = random.Random(space.dim)
    return space.combine([generator.randint(-3, 3) for _ in range(space.dim)])


@spaces([4, 4, 4, 3])
def test_theorem_6_1_and_the_dimensions(family, n, k, r):
    space = ex.Space(family, n, k, r)
    if family == "P":
        full, inner = comb(r + k, r) * comb(n + r, n - k), comb(r - 1, n - k) * comb(r + k, r)
    else:
        full, inner = comb(r + k - 1, k) * comb(n + r, n - k), comb(n, k) * comb(r + k - 1, n)
    assert len(space.forms) == space.dim == ex.dimension(family, n, k, r) == full
    assert len(space.basis.get(space.simplex, ())) == inner
    for vanishing, size in [(False, full), (True, inner)]:
        basis = ex.barycentric_basis(family, n, k, r, vanishing_trace=vanishing)
        spanning = ex.spanning_set(family, n, k, r, vanishing_trace=vanishing)
        assert len(basis) == rank(space, basis) == rank(space, spanning) == size
        assert set(basis) <= set(spanning)
    assert not any(f.trace(facet) for f in spanning for facet in combinations(range(n + 1), n))


@pytest.mark.parametrize("n", range(1, 5))
def test_constant_forms(n):
    for k in range(n + 1):
        assert len(ex.barycentric_basis("P", n, k, 0)) == comb(n, k)
        assert len(ex.barycentric_basis("P", n, k, 0, vanishing_trace=True)) == (k == n)


@pytest.mark.parametrize(("n", "k", "r"), [(2, 1, 3), (3, 1, 2), (3, 2, 3), (4, 2, 2)])
def test_trimmed_space_is_its_definition(n, k, r):
    space = ex.Space("P-", n, k, r)
    koszul = [form.koszul() for form in ex.barycentric_basis("P", n, k + 1, r - 1)]
    assert rank(space, [*ex.barycentric_basis("P", n, k, r - 1), *koszul]) == space.dim


@pytest.mark.parametrize(("family", "n"), list(product(["P", "P-"], range(1, 5))))
def test_extreme_degrees_are_the_bernstein_polynomials(family, n):
    for k, total in [(0, 1), (n, ex.whitney_form(n, range(n + 1)))]:
        forms = ex.Space(family, n, k, 3).forms
        assert sum(forms) == total
        assert all((form.tabulate([[0.1] * n]) > 0).all() for form in forms)


@pytest.mark.parametrize("extension", [ex.barycentric_extension, ex.dual_extension])
@spaces([3, 3, 2, 2])
def test_extensions_are_consistent_and_decompose(family, n, k, r, extension):
    space = ex.Space(family, n, k, r)
    assert ex.check_consistency(space, extension) is None
    form = random_form(space)
    components = ex.decompose(space, form, extension)
    assert sum(components.values()) == form
    for face, component in components.items():
        assert component == extension(space, component.trace(face))
        others = [g for g in combinations(range(n + 1), n) if not set(face) <= set(g)]
        assert not any(component.trace(g) for g in others)


def naive_extension(space, form):
    """λ^α dλ_σ ↦ λ^α dλ_σ, which opens section 8."""
    terms = {}
    for (alpha, sigma), c in form.terms.items():
        exponents = dict(zip(form.simplex, alpha, strict=True))
        terms[tuple(exponents.get(v, 0) for v in space.simplex), sigma] = c
    return ex.Form(space.simplex, form.k, terms)


def test_naive_extension_fails():
    space = ex.Space("P", 2, 1, 2)
    l1, l2 = ex.barycentric_coordinates((1, 2))
    zero = l1 * l2 * (l1.d() + l2.d())
    assert zero == 0
    assert naive_extension(space, zero) != 0
    assert ex.barycentric_extension(space, zero) == 0
    counterexample = ex.check_consistency(space, naive_extension)
    assert "not well defined" in counterexample.reason
    assert counterexample.left != counterexample.right


def test_each_kind_of_fault_is_found():
    def with_bubble(space, form):  # Linear, and an extension, but only on triangles.
        extra = ex.barycentric_coordinates(space.simplex)[-1]
        if space.n == 2 and len(form.simplex) == 1 and form.simplex[0] != space.simplex[-1]:
            return ex.barycentric_extension(space, form) + form.integrate() * extra
        return ex.barycentric_extension(space, form)

    def doubled(space, form):
        return 2 * ex.barycentric_extension(space, form)

    def too_high(space, form):
        return ex.barycentric_extension(space, form) * ex.barycentric_coordinates(space.simplex)[0]

    space = ex.Space("P", 2, 0, 2)
    for extension, words in [(with_bubble, "commute"), (doubled, "inverse"), (too_high, "not in")]:
        assert words in ex.check_consistency(space, extension).reason
    with pytest.raises(ValueError, match="not consistent"):
        ex.decompose(space, random_form(space), doubled)


@spaces([3, 3, 3, 2])
def test_basis_is_extended_and_vanishes_on_the_opposite_face(family, n, k, r):
    space = ex.Space(family, n, k, r)
    for face, forms in space.basis.items():
        opposite = [v for v in range(n + 1) if v not in face]
        for form in forms:
            assert ex.barycentric_extension(space, form.trace(face)) == form
            if opposite:
                assert ex.vanishes_to_order(form, opposite, r, plus=family == "P")
                assert not ex.vanishes_to_order(form, opposite, r + 1)


def test_order_r_plus_is_stronger():
    _, l1, l2 = ex.barycentric_coordinates(2)
    form = l1 * l2 * (l1.d() + l2.d())
    assert ex.vanishes_to_order(form, [0], 2)
    assert not ex.vanishes_to_order(form, [0], 2, plus=True)
    assert ex.psi_form(2, (1, 2), (0, 1, 1), [2]) == (l2 - l1).d() / 2


@spaces([4, 4, 3, 3])
def test_corollary_5_2(family, n, k, r):
    """On every face, the moments pair without degeneracy with the forms of vanishing trace."""
    space = ex.Space(family, n, k, r)
    moments = ex.degrees_of_freedom(space)
    assert {f: len(m) for f, m in moments.items()} == {f: len(b) for f, b in space.basis.items()}
    for face in (face for face in moments if face == tuple(range(len(face)))):
        forms = space.basis[face]
        pairing = {(i, j): m(f) for i, m in enumerate(moments[face]) for j, f in enumerate(forms)}
        assert ex.Matrix((len(forms),) * 2, pairing).rank() == len(forms)


def test_dual_extension_has_no_other_moments():
    space = ex.Space("P", 3, 1, 3)
    form = random_form(space.on((0, 2, 3)))
    extended = ex.dual_extension(space, form)
    for face, moments in ex.degrees_of_freedom(space).items():
        assert [m(extended) for m in moments] == [m(form) if 1 not in face else 0 for m in moments]


def test_coordinates():
    space = ex.Space("P-", 2, 1, 2)
    l0, l1, l2 = ex.barycentric_coordinates(2)
    form = l0 * l1.d() * (l0 + l1 + l2) ** 3
    assert space.combine(space.coordinates(form)) == form
    for outside in (l0**2 * l1.d(), l0**3 * l1.d(), l0):
        assert outside not in space
        with pytest.raises(ValueError, match="not in P_2"):
            space.coordinates(outside)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (("Q", 2, 1, 1), ValueError, '"P" or "P-"'),
        (("P", 2, 3, 1), ValueError, "0 to 2"),
        (("P", 2, 1, 0), ValueError, "r >= 1"),
        (("P-", 2, 2, 0), ValueError, "r >= 1"),
        (("P", 2, 1, 1.5), TypeError, "integer"),
        (("P", -1, 0, 1), ValueError, "0 or more"),
        (("P", 30, 15, 1), ValueError, "too large"),
        (("P", 30, 1, 2), ValueError, "too large"),
        (("P", 10**12, 1, 10**12), ValueError, "too large"),
    ],
)
def test_bad_requests(arguments, error, words):
    with pytest.raises(error, match=words):
        bf.basis(*arguments)
