"""Folded cells and coincident nodes."""

import basix
import meshio
import numpy as np
import pytest
import ufl

import bernstein_forms as bf
from bernstein_forms.reading.folds import folded_cells
from cases import CELLS
from meshes import WORLD, cube_arrays

pytestmark = pytest.mark.filterwarnings("error")


def lagrange(n, degree):
    cell, variant = basix.CellType[CELLS[n]], basix.LagrangeVariant.equispaced
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)


def folded(n, degree, x):
    nodes = np.arange(x[..., 0].size).reshape(x.shape[:2])
    return folded_cells(n, degree, nodes, x.reshape(-1, x.shape[2])).tolist()


@pytest.mark.parametrize(("n", "degree"), [(1, 3), (2, 2), (2, 5), (3, 2), (3, 3)])
def test_random_cells_against_dense_samples_from_basix(n, degree):
    element, rng = lagrange(n, degree), np.random.default_rng(0)
    noise = rng.normal(size=(200, *element.points.shape)) * rng.random((200, 1, 1))
    x = (element.points + 1.2 / degree**2 / n**0.5 * noise) @ rng.normal(size=(200, n, n))
    samples = basix.create_lattice(element.cell_type, 120 // n, basix.LatticeType.equispaced, True)
    gradients = element.tabulate(1, samples)[1:, :, :, 0]
    values = np.linalg.det(np.tensordot(x, gradients, (1, 2)).transpose(0, 3, 1, 2))
    least = (values / values.mean(axis=1, keepdims=True)).min(axis=1)
    is_clear = (least < -1e-6) | (least > 0.02)
    assert 10 < (least < 0).sum() < 190
    assert folded(n, degree, x[is_clear]) == np.flatnonzero(least[is_clear] < 0).tolist()


@pytest.mark.parametrize("n", [2, 3])
def test_a_fold_between_the_nodes_and_a_near_miss(n):
    """det J is (x - 0.3)² + gap, in the plane or on a surface, in any units."""
    x = np.array([lagrange(n, 3).points] * 2)
    x[:, :, 0] = (x[:, :, 0] - 0.3) ** 3 / 3 + [[1e-4], [-1e-4]] * x[:, :, 0]
    for scale in (1, 1e-9):
        assert folded(n, 3, scale * x @ np.eye(n, 3)[:, ::-1]) == [1]


@pytest.mark.parallel
def test_a_folded_mesh_is_refused_and_a_quarter_point_cell_is_not(shared_path):
    def read(middle):
        points = [[0, 0], [1, 0], [0, 1], [middle, 0], [0.5, 0.5], [0, 0.5]]
        if WORLD.rank == 0:
            meshio.Mesh(points, [("triangle6", [range(6)])]).write(shared_path / "a.xdmf")
        return bf.read_mesh(shared_path / "a.xdmf")

    assert bf.integrate(1 * ufl.dx(read(0.25))) == pytest.approx(0.5)
    with pytest.raises(ValueError, match=r"1 of 1 curved cells fold.*near \(.*HighOrderOptimize"):
        read(0.24)


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1, 1e-9])
def test_parts_that_touch_without_being_joined(scale, shared_path):
    cells, points = cube_arrays(2, 3, jitter=0)
    both = (
        np.vstack([points, points + np.array([1 + 1e-14, 0])]),
        np.vstack([cells, cells + len(points)]),
    )
    if WORLD.rank == 0:
        meshio.Mesh(scale * both[0], [("triangle", both[1])]).write(shared_path / "a.xdmf")
    with pytest.warns(RuntimeWarning, match="4 coincident nodes"):
        assert bf.integrate(
            1 * ufl.dx(bf.read_mesh(shared_path / "a.xdmf"))
        ) / scale**2 == pytest.approx(2)
