"""Periodic cells, their conditions, and measures of how periodic a field is."""

import numpy as np
from dolfinx import geometry

import bernstein_forms as bf
from meshes import WORLD, cube_arrays, from_arrays
from problems import IS_COMPLEX

SKEW = np.array([[1.0, 0, 0], [0.3, 0.9, 0], [0.2, -0.25, 1.1]])
"""Its rows are the periods of a lattice."""


def phases(*angles):
    """exp(i angle) with complex scalars, and else the nearer of 1 and -1."""
    return [np.exp(1j * t) if IS_COMPLEX else np.sign(np.cos(t)) for t in angles]


def uneven_cube(n, size):
    """The shuffled unit cube, with the same mesh on all faces, and its inner points moved."""
    cells, points = cube_arrays(n, size, jitter=0)
    is_inside = (points % 1 > 0).all(axis=1, keepdims=True)
    jitter = np.random.default_rng(3).uniform(-0.1, 0.1, points.shape) / size
    return cells, points + 0.2 * points * (1 - points) + is_inside * jitter


def skew_cell(n, size=2, curved=False, **options):
    """A shuffled mesh of the lattice's cell, and its periods. Its faces may be wavy."""

    def warp(x):
        waves = 0.03 * curved * np.sin(2 * np.pi * np.roll(x, 1, axis=1) + 1)
        return (x + waves) @ SKEW[:n, :n]

    return from_arrays(*uneven_cube(n, size), degree=1 + curved, warp=warp, **options), SKEW[:n, :n]


def rotation(n, angle=np.pi / 2):
    turn = np.eye(3)
    turn[:2, :2] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    return turn[:n, :n]


def quarter(n, size=2, tilt=False, **options):
    """The unit cube, as a quarter of a body around its third axis, and the turn of one face onto
    the other. With `tilt` that axis is skew, and away from the origin."""
    axes = np.linalg.qr(SKEW.T + 0.4)[0] if tilt else np.eye(3)
    origin = tilt * np.array([0.5, -1, 2])
    mesh = from_arrays(
        *uneven_cube(n, size), warp=lambda x: x @ axes[:n, :n].T + origin[:n], **options
    )
    return mesh, lambda x: axes @ rotation(3) @ axes.T @ (x - origin[:, None]) + origin[:, None]


def lattice_conditions(V, periods, factors):
    return [
        bf.periodicbc(V, period, factor) for period, factor in zip(periods, factors, strict=False)
    ]


def at(u, points):
    """The values of a Function at points of shape (point, n), on all ranks."""
    mesh, points = u.function_space.mesh, np.pad(points, [(0, 0), (0, 3 - points.shape[1])])
    mesh.topology.create_entity_permutations()
    tree = geometry.bb_tree(mesh, mesh.topology.dim, padding=1e-9)
    near = geometry.compute_collisions_points(tree, points)
    cells = geometry.compute_colliding_cells(mesh, near, points)
    found = np.diff(cells.offsets) > 0
    values = np.zeros((len(points), u.function_space.value_size), u.dtype)
    if found.any():
        own = u.eval(points[found], cells.array[cells.offsets[:-1][found]])
        values[found] = own.reshape(found.sum(), -1)
    return WORLD.allreduce(values) / WORLD.allreduce(1 * found)[:, None]


def on_face(n, axis):
    """Seeded points of the unit cube's face where one coordinate is 0."""
    return np.random.default_rng(axis).uniform(0.02, 0.98, (25, n)) * (np.arange(n) != axis)


def trace(family, values, normal):
    """The part of some values that a family keeps continuous across a face."""
    if family == "P":
        return values
    across = np.outer(values @ normal, normal) / (normal @ normal)
    return values - across if family.endswith("curl") else across
