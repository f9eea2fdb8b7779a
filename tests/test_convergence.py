"""Rates against the size of the cells and against the number of unknowns."""

import pytest

import bernstein_forms as bf
from meshes import shuffled

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(("against", "rate"), [("h", 3), ("dofs", 1.5)])
def test_rates(against, rate, shared_path):
    study = bf.ConvergenceStudy(against=against)
    for size in (2, 4, 4):
        V = bf.functionspace(shuffled(2, size, jitter=0), ("DG", 2))
        study.add("DG", 2, V, {"L2": size**-3.0}, {"L2": rate})
    assert [row.rate for row in study.rows] == [None, pytest.approx(rate), None]
    assert f"{rate:.2f}" in study.table()
    study.write(shared_path)
    assert (shared_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


def test_an_unknown_measure():
    with pytest.raises(ValueError, match='"h" or "dofs"'):
        bf.ConvergenceStudy(against="cells")
