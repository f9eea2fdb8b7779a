"""The basis of the closed fields, against the ranks of dense matrices."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import pytest
import ufl
from dolfinx import fem

import bernstein_forms as bf
from bernstein_forms.fem.closed import (
    CONTRAST,
    closed_basis,
    levels_of,
    rigid_motions,
)
from bernstein_forms.fem.cohomology import FIXED, pieces
from bernstein_forms.fem.dofs import cell_dofs, constrained
from bernstein_forms.fem.spaces import space_of
from meshes import boundary, cube_arrays, from_arrays, largest


def sponge(n, seed, comm):
    """Some of the cubes of a grid, so that there are holes, tunnels and loose parts."""
    cells, points = cube_arrays(n, size := 8 - n - (n == 3))
    is_kept = np.random.default_rng(seed).random([size] * n) < 0.75
    cells = cells[is_kept[*(size * points[cells].mean(axis=1)).astype(int).T]]
    used, cells = np.unique(cells, return_inverse=True)
    return from_arrays(cells.reshape(-1, n + 1), points[used], comm)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("family", "n", "degree"), [("N1curl", 2, 2), ("BDM", 2, 1), ("N1curl", 3, 1)]
)
def test_it_is_a_basis_that_follows_the_levels(family, n, degree, seed):
    mesh, rng = sponge(n, seed, MPI.COMM_SELF), np.random.default_rng(seed)
    V, d = bf.functionspace(mesh, (family, degree)), ufl.curl if "curl" in family else ufl.div
    K = bf.assemble_matrix(ufl.inner(d(ufl.TrialFunction(V)), d(ufl.TestFunction(V))) * ufl.dx)[
        :, :
    ]
    levels, dofs = np.full(len(K), 3), cell_dofs(V)
    for level in (2, 1):
        levels[dofs[rng.random(len(dofs)) < 0.05]] = level
    levels[constrained(V, [bf.dirichletbc(V, 0, boundary(mesh)[:: 9 * seed + 1])])] = 0
    Q = space_of(V.mesh, V.ufl_element().definition.potential)
    others, derivative, is_free, _ = closed_basis(V, Q, levels)
    Z = np.hstack(
        [derivative[:, :][:, is_free], *[others[:, :] for _ in range(others.size[1] > 0)]]
    )
    assert abs(K @ Z).max() < 1e-10
    assert np.linalg.matrix_rank(Z) == Z.shape[1]
    for level in range(3):
        is_open = levels > level
        nullity = is_open.sum() - np.linalg.matrix_rank(K[is_open][:, is_open], hermitian=True)
        assert (~Z[~is_open].any(axis=0)).sum() == nullity


@pytest.mark.parallel
@pytest.mark.parametrize("ratio", [10, CONTRAST / 2, CONTRAST, 2 * CONTRAST, CONTRAST**2, 1e24])
def test_a_level_does_not_end_amid_the_estimates_for_one_material(ratio):
    comm = MPI.COMM_WORLD
    beta = np.c_[[1, 1 / ratio, 0, 1]] * np.random.default_rng(comm.rank).uniform(0.5, 2, (4, 200))
    levels = levels_of(comm, beta.ravel(), np.repeat([False, False, False, True], 200))
    levels = np.hstack(comm.allgather(levels.reshape(beta.shape)))
    assert (levels == levels[:, :1]).all()
    metal, other, air, fixed = levels[:, 0]
    assert FIXED == fixed < metal <= other < air
    assert metal == other if ratio < CONTRAST else metal < other or ratio < CONTRAST**2


@pytest.mark.parallel
def test_pieces():
    cells, points = cube_arrays(2, 4)
    count = len(points)
    mesh = from_arrays(
        np.vstack([cells + i * count for i in range(3)]),
        np.vstack([points + 2 * i for i in range(3)]),
        idle_rank=True,
    )
    labels, found = pieces(mesh)
    places = (mesh.geometry.x[mesh.geometry.dofmaps[0][:, 0], 0] // 2).astype(int)
    assert (
        found == len(set().union(*mesh.comm.allgather(set(zip(labels, places, strict=True))))) == 3
    )


@pytest.mark.parallel
@pytest.mark.parametrize("length", [1e-6, 1e3])
@pytest.mark.parametrize(
    ("zero_coordinates", "components", "count"),
    [
        pytest.param([], [], 6, id="free"),
        pytest.param([0, 1, 2], [0, 1, 2], 3, id="pivot"),
        pytest.param([0, 1], [0, 1, 2], 1, id="hinge"),
        pytest.param([2], [2], 3, id="rollers"),
        pytest.param([2], [0, 1, 2], 0, id="clamp"),
    ],
)
def test_rigid_motions_of_a_held_body_and_a_loose_one(zero_coordinates, components, count, length):
    cells, points = cube_arrays(3, 2, jitter=0)
    mesh = from_arrays(
        np.vstack([cells, cells + len(points)]), length * np.vstack([points, points + 2])
    )
    V = bf.functionspace(mesh, ("P", 3, (3,)))
    x = bf.domain_points(V)[: V.dofmap.index_map.size_local] / length
    is_held = (abs(x[:, zero_coordinates]) < 1e-9).all(axis=1)
    fixed = np.outer(is_held, np.isin(range(3), components)).ravel()
    motions = rigid_motions(V, fixed, with_rotations=True).others
    assert motions.size[1] == count + 6
    Z = motions.convert("dense", PETSc.Mat()).getDenseArray()
    assert np.linalg.matrix_rank(mesh.comm.allreduce(Z.T @ Z)) == count + 6
    u = fem.Function(V)
    for column in Z.T:
        u.x.array[: len(column)] = column
        u.x.scatter_forward()
        assert largest(column[fixed]) == 0
        assert bf.error_norm(ufl.sym(ufl.grad(u))) < 1e-12 * bf.error_norm(u) / length
