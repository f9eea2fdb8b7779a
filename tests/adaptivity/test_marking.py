"""The marked cells are the fewest that hold the share, on any number of ranks."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem

import bernstein_forms as bf
from meshes import WORLD, shuffled

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


def marked(values, fraction, **options):
    """The marked cells of all ranks, by their numbers in the input."""
    mesh = shuffled(2, 5, **options)
    numbers, eta = (
        mesh.topology.original_cell_index,
        fem.Function(bf.functionspace(mesh, ("DG", 0))),
    )
    eta.x.array[eta.function_space.dofmap.list[:, 0]] = values[numbers]
    cells = bf.mark(eta, fraction)
    assert cells.dtype == np.int32 and (np.diff(cells) > 0).all()
    assert (cells < mesh.topology.index_map(2).size_local).all()
    return np.sort(np.concatenate(mesh.comm.allgather(numbers[cells])))


@pytest.mark.parametrize(
    "options", [{"ghosts": True}, {"idle_rank": True}, {"comm": MPI.COMM_SELF}]
)
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
def test_the_fewest_cells(scale, options):
    values = np.exp(3 * np.random.default_rng(0).normal(size=50))
    order = np.argsort(-values)
    shares = np.cumsum(values[order] ** 2) / (values**2).sum()
    for fraction in (1e-30, 0.5, 0.9, 0.999999):
        expected = np.sort(order[: np.searchsorted(shares, fraction) + 1])
        assert np.array_equal(marked(scale * values, fraction, **options), expected)


def test_equal_indicators_are_marked_only_as_needed():
    assert [len(marked(np.full(50, 0.3), f)) for f in (0, 0.01, 0.5, 0.51, 1)] == [0, 1, 25, 26, 50]


def test_cells_without_error_are_never_marked():
    values = np.zeros(50)
    assert not len(marked(values, 1))
    values[[3, 40]] = 1, 1e-30
    assert marked(values, 1).tolist() == [3, 40]


def test_bad_input():
    mesh = shuffled(2)
    eta = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    for fraction in (-0.1, 50, np.nan, "half"):
        with pytest.raises(ValueError, match="from 0 to 1"):
            bf.mark(eta, fraction)
    with pytest.raises(TypeError, match="Function"):
        bf.mark(eta.x.array)
    with pytest.raises(ValueError, match="one number for each cell"):
        bf.mark(fem.Function(fem.functionspace(mesh, ("P", 1))))
    eta.x.array[: WORLD.rank == 0] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        bf.mark(eta)
