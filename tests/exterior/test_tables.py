"""Tables 9.1 to 9.4 of the paper, which agree with its formulas up to positive factors."""

from itertools import combinations

import pytest

import bernstein_forms as bf
from bernstein_forms import exterior as ex

# Entries are "monomial: form", where "ij" is a Whitney form, "di" is dλ_i, "d2j-i" is
# d(2λ_j - λ_i) and ^ is the wedge. Lists go by face: edge, triangle, tetrahedron.
WHITNEY_1 = {
    1: [":ij", "", ""],
    2: ["i:ij j:ij", "k:ij j:ik", ""],
    3: ["ii:ij jj:ij ij:ij", "ik:ij jk:ij kk:ij ij:ik jj:ik kj:ik", "kl:ij jl:ik jk:il"],
}
WHITNEY_2 = {
    1: ["", ":ijk", ""],
    2: ["", "i:ijk j:ijk k:ijk", "l:ijk k:ijl j:ikl"],
    3: [
        "",
        "ii:ijk jj:ijk kk:ijk ij:ijk ik:ijk jk:ijk",
        "il:ijk jl:ijk kl:ijk ll:ijk ik:ijl jk:ijl kk:ijl lk:ijl ij:ikl jj:ikl kj:ikl lj:ikl",
    ],
}
EDGE = {
    1: "i:dj j:di",
    2: "ii:dj jj:di ij:dj-i",
    3: "iii:dj jjj:di iij:d2j-i ijj:dj-2i",
}
FULL_TRIANGLE = {
    1: [EDGE[1], ""],
    2: [EDGE[2], "ij:dk ik:dj jk:di"],
    3: [EDGE[3], "iij:dk jij:dk kij:dk iik:dj jik:dj kik:dj jjk:di kjk:di"],
}
FULL_1 = {
    1: [EDGE[1], "", ""],
    2: [EDGE[2], "ij:dk ik:dj jk:di", ""],
    3: [
        EDGE[3],
        "iij:dk jij:dk ijk:d2k-i-j iik:dj kik:dj ijk:d2j-i-k jjk:di kjk:di",
        "ijk:dl ijl:dk ikl:dj jkl:di",
    ],
}
FULL_2 = {
    1: ["", "k:di^dj j:di^dk i:dj^dk", ""],
    2: [
        "",
        "kk:di^dj jk:di^dk-j jj:di^dk ij:dj-i^dk ii:dj^dk ik:dj^dk-i",
        "kl:di^dj jl:di^dk jk:di^dl il:dj^dk ik:dj^dl ij:dk^dl",
    ],
    3: [
        "",
        "kkk:di^dj jjj:di^dk iii:dj^dk jjk:di^d2k-j jkk:di^dk-2j iij:d2j-i^dk iik:dj^d2k-i "
        "ijj:dj-2i^dk ikk:dj^dk-2i ijk:d2j-i-k^d2k-i-j",
        "kkl:di^dj lkl:di^dj jjl:di^dk kjl:di^dk ljl:di^dk jjk:di^dl kjk:di^dl ljk:di^dl "
        "iil:dj^dk jil:dj^dk kil:dj^dk lil:dj^dk iik:dj^dl jik:dj^dl kik:dj^dl lik:dj^dl "
        "iij:dk^dl jij:dk^dl kij:dk^dl lij:dk^dl",
    ],
}
TABLES = [
    ("P-", 2, 1, WHITNEY_1),
    ("P", 2, 1, FULL_TRIANGLE),
    ("P-", 3, 1, WHITNEY_1),
    ("P-", 3, 2, WHITNEY_2),
    ("P", 3, 1, FULL_1),
    ("P", 3, 2, FULL_2),
]


def parse(entry, n, face):
    vertex = dict(zip("ijkl", face, strict=False))
    coordinates = ex.barycentric_coordinates(n)
    monomial, rest = entry.split(":")
    form = coordinates[0] ** 0
    for letter in monomial:
        form *= coordinates[vertex[letter]]
    if not rest.startswith("d"):
        return form * ex.whitney_form(n, [vertex[letter] for letter in rest])
    for factor in rest.split("^"):
        first, *others = (
            int(t[:-1] or 1) * coordinates[vertex[t[-1]]] for t in factor[1:].split("-")
        )
        form = form.wedge((first - sum(others)).d())
    return form


@pytest.mark.parametrize("scaling", ["bernstein", "monomial"])
@pytest.mark.parametrize("r", [1, 2, 3])
@pytest.mark.parametrize(("family", "n", "k", "table"), TABLES)
def test_table(family, n, k, table, r, scaling):
    space = ex.Space(family, n, k, r, scaling=scaling)
    basis = bf.basis(family, n, k, r, scaling=scaling)
    for dim in range(1, n + 1):
        for face in combinations(range(n + 1), dim + 1):
            matches = []
            for entry in table[r][dim - 1].split():
                coordinates = space.coordinates(parse(entry, n, face))
                ((index, factor),) = [(i, c) for i, c in enumerate(coordinates) if c]
                assert factor > 0
                matches.append(space.forms[index])
            assert len(matches) == len(set(matches))
            assert set(matches) == set(basis.get(face, ()))
