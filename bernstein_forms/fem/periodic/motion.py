"""Rigid motions, from a translation vector or from a function of points."""

from typing import Any, NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ..geometry import bounding_box
from ..parallel import collectively
from ..types import Array
from ..vectors import random_vector

RIGID = 1e-6
"""The relative distortion that passes as round-off, as of a rotation in single precision."""
PROBES = 40


class Motion(NamedTuple):
    """x ↦ rotation x + shift, in the mesh's own coordinates."""

    rotation: Array
    shift: Array

    def __call__(self, points: Array) -> Array:
        """The images of points, whose last axis has the coordinates."""
        return points @ self.rotation.T + self.shift

    def inverse(self) -> "Motion":
        """The way back."""
        return Motion(self.rotation.T, -self.shift @ self.rotation)

    @property
    def is_translation(self) -> bool:
        """Whether it turns nothing."""
        return np.array_equal(self.rotation, np.eye(len(self.shift)))


def rigid_motion(mesh: Mesh, mapping: Any) -> Motion:
    """The motion that a vector or a callable stands for, or an error on all ranks. Collective."""
    gdim, (low, high) = mesh.geometry.dim, bounding_box(mesh)
    with collectively(mesh.comm):
        if callable(mapping):
            # Points inside the box around the mesh, and on its faces.
            places = np.clip(random_vector(3 * PROBES).reshape(-1, 3) / 2 + 0.5, 0, 1)
            sizes = np.where(high > low, high - low, (high - low).max()) * (np.arange(3) < gdim)
            motion = _fitted(mapping, low + places * sizes, gdim)
        else:
            motion = Motion(np.eye(gdim), _translation(mapping, gdim))
    found: Motion = mesh.comm.bcast(motion)
    return found


def _translation(mapping: Any, gdim: int) -> Array:
    vector = np.atleast_1d(mapping)
    if vector.dtype.kind not in "iuf" or vector.ndim != 1:
        raise TypeError(
            "mapping must be a translation vector, or a callable on points of shape (3, n), "
            f"got {mapping!r}."
        )
    if not gdim <= len(vector) <= 3 or vector[gdim:].any() or not np.isfinite(vector).all():
        raise ValueError(f"A translation of this mesh is {gdim} finite numbers, got {mapping!r}.")
    return vector[:gdim].astype(float)


def _fitted(mapping: Any, points: Array, gdim: int) -> Motion:
    """The motion nearest to a callable on some points, by Kabsch's method, if it is that one."""
    images = np.asarray(mapping(points.T.copy()), float).T
    if images.shape not in [(len(points), 3), (len(points), gdim)] or not np.isfinite(images).all():
        raise ValueError("mapping must take points of shape (3, n) to finite points of that shape.")
    images = np.pad(images, [(0, 0), (0, 3 - images.shape[1])])
    x, y = (p[:, :gdim] - p[:, :gdim].mean(axis=0) for p in (points, images))
    left, _, right = np.linalg.svd(y.T @ x)
    size = np.abs(x).max()
    noise = 100 * np.finfo(float).eps * np.abs([points, images]).max()
    rotation = np.eye(gdim) if np.abs(y - x).max() <= noise else left @ right
    misfit = max(np.abs(x @ rotation.T - y).max(), np.abs(images[:, gdim:]).max(initial=0))
    if misfit > RIGID * size + noise:
        raise ValueError(
            f"mapping is not rigid: it is up to {misfit:.3g} off the nearest translation or "
            "rotation of the mesh. It must move all points alike, and not only those of one face."
        )
    if np.linalg.det(rotation) < 0:
        raise ValueError(
            "mapping is a reflection, and not a rigid motion. For a period, add it to x, as in "
            "x[0] + 1. For a mirror plane, use a Dirichlet condition or none."
        )
    return Motion(rotation, (images[:, :gdim] - points[:, :gdim] @ rotation.T).mean(axis=0))
