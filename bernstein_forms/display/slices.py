"""Pictures of fields on a plane through the mesh."""

from collections.abc import Mapping
from itertools import permutations, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx.mesh import Mesh
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..data.kinds import Data
from ..fem.geometry import bounding_box, mesh_of, num_owned_cells, push_forward
from ..fem.parallel import collectively
from ..fem.types import Array, Expr

PIECES, MAX_PARTS = 250_000, 20
"""Cells are drawn as about so many smaller simplices, with at most so many along an edge."""
CUTS = {
    1: [(0, 1), (0, 2), (0, 3)],
    2: [(0, 2), (0, 3), (1, 3), (0, 2), (1, 3), (1, 2)],
    3: [(0, 3), (1, 3), (2, 3)],
}
"""By the number of a tetrahedron's vertices below a plane, which come first, the edges that hold
the corners of the triangles in it."""


class Plane(NamedTuple):
    """A point, and as rows the two axes of the picture and the normal."""

    origin: Array
    axes: Array


def plot_slice(
    fields: Any,
    path: str | Path | None = None,
    *,
    normal: npt.ArrayLike | None = None,
    origin: npt.ArrayLike | None = None,
) -> Figure | None:
    """Draw fields where a plane cuts their mesh, or on all of a plane mesh. Collective.

    A real scalar is drawn with its sign, and any other field by its magnitude.

    Args:
        fields: A Function or a UFL expression, or a dict from titles to those, for one panel each.
        path: Where the first rank saves the picture.
        normal: That of the plane. By default it is along z, or that of a mesh of triangles.
        origin: A point of the plane. By default it is the middle of the box around the mesh.

    Returns:
        The Matplotlib figure on the first rank, and None on the others.
    """
    panels = fields if isinstance(fields, Mapping) else {getattr(fields, "name", ""): fields}
    meshes = [_checked_mesh(field) for field in panels.values()]
    if not meshes:
        raise ValueError("plot_slice needs at least one field.")
    planes = [_plane(mesh, normal, origin) for mesh in meshes]
    pieces = list(map(_triangles, panels.values(), meshes, planes))
    with collectively(meshes[0].comm):
        if meshes[0].comm.rank > 0:
            return None
        columns = min(len(panels), 3)
        rows = -(-len(panels) // columns)
        figure = Figure((5 * columns, 4.2 * rows), layout="constrained")
        for i, title in enumerate(panels):
            _draw(figure.add_subplot(rows, columns, i + 1, title=title), planes[i], *pieces[i])
        if path is not None:
            figure.savefig(path, dpi=110)
        return figure


def _checked_mesh(field: Expr) -> Mesh:
    is_field = isinstance(field, ufl.core.expr.Expr)
    domains: list[Any] = list(ufl.domain.extract_domains(field)) if is_field else []
    if len(domains) != 1 or domains[0].topological_dimension < 2:
        raise ValueError("plot_slice needs fields on one mesh of triangles or tetrahedra each.")
    return mesh_of(domains[0])


def _plane(mesh: Mesh, normal: Any, origin: Any) -> Plane:
    x, comm = np.asarray(mesh.geometry.x), mesh.comm
    middle = np.mean(bounding_box(mesh), axis=0)
    if normal is None and mesh.topology.dim < mesh.geometry.dim:
        offsets = x - comm.allreduce(x.sum(axis=0)) / comm.allreduce(len(x))
        normal = np.linalg.eigh(comm.allreduce(offsets.T @ offsets))[1][:, 0]
    normal = np.array([0, 0, 1] if normal is None else normal, float)
    origin = middle if origin is None else np.array(origin, float)
    if normal.shape != (3,) or origin.shape != (3,) or not 0 < np.linalg.norm(normal) < np.inf:
        raise ValueError("normal and origin must have three numbers, and normal must not be zero.")
    # The axes are the two coordinate directions that lie best in the plane.
    spanning = np.vstack([normal, np.delete(np.eye(3), np.abs(normal).argmax(), axis=0)])
    frame, triangle = np.linalg.qr(spanning.T)
    return Plane(origin, np.roll((frame * np.sign(triangle.diagonal())).T, -1, axis=0))


def _subdivision(n: int, parts: int) -> tuple[Array, Array]:
    """A lattice on the reference cell, and Kuhn's simplices on it."""
    grid = [p for p in product(range(parts + 1), repeat=n) if list(p) == sorted(p)]
    number, steps = {p: i for i, p in enumerate(grid)}, np.eye(n, dtype=int)
    paths = (np.cumsum([p, *order], axis=0) for p in grid for order in permutations(steps))
    simplices = ([number.get(tuple(p), -1) for p in path.tolist()] for path in paths)
    return np.diff(grid, prepend=0) / parts, np.array([s for s in simplices if min(s) >= 0])


def _triangles(field: Expr, mesh: Mesh, plane: Plane) -> tuple[Array, Array]:
    """On the first rank, places with axes (triangle, corner, 2), and the field's values there."""
    n = mesh.topology.dim
    cells = np.arange(num_owned_cells(mesh), dtype=np.int32)
    if n == 3:
        of_nodes = (mesh.geometry.x - plane.origin) @ plane.axes[2]
        heights = of_nodes[mesh.geometry.dofmaps[0][cells]]
        cells = cells[np.abs(heights).min(axis=1) <= np.ptp(heights, axis=1)]
    parts = (PIECES / max(mesh.comm.allreduce(len(cells)), 1)) ** (1 / n)
    points, simplices = _subdivision(n, int(np.clip(parts, 1, MAX_PARTS)))
    x = (push_forward(mesh, points, cells) - plane.origin) @ plane.axes.T
    values = Data(field, mesh, field.ufl_shape).at(points)(cells)
    data = np.concatenate([x, values], axis=2)[:, simplices].reshape(-1, n + 1, 3 + values.shape[2])
    data = np.concatenate(mesh.comm.gather(_cut(data) if n == 3 else data) or [data[:0]])
    return data[:, :, :2].real + plane.axes[:2] @ plane.origin, data[:, :, 3:]


def _cut(data: Array) -> Array:
    """The triangles where tetrahedra have the height zero. The height is the third number."""
    data = np.take_along_axis(data, np.argsort(data[:, :, 2:3].real, axis=1), axis=1)
    # Faces that lie in the plane count once, also on the boundary.
    heights, parts = data[:, :, 2].real, []
    level = 1e-9 * np.ptp(heights, axis=1, keepdims=True)
    below = (heights < level).sum(axis=1)
    if not ((below > 0) & (below < 4)).any():
        below = (heights < -level).sum(axis=1)
    for count, edges in CUTS.items():
        low, high = (data[below == count][:, ends] for ends in np.transpose(edges))
        share = low[:, :, 2:3].real / (low - high)[:, :, 2:3].real
        parts.append((low + share * (high - low)).reshape(-1, 3, data.shape[2]))
    return np.concatenate(parts)


def _draw(axes: Axes, plane: Plane, x: Array, values: Array) -> None:
    if not len(x):
        raise ValueError("The plane misses the mesh. Give an origin that is inside it.")
    is_signed = values.shape[2] == 1 and not values.imag.any()
    shown = (values.real[:, :, 0] if is_signed else np.linalg.norm(values, axis=2)).mean(axis=1)
    # A singular corner must not take all the colours.
    areas = np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) * np.isfinite(shown)
    finite = np.nan_to_num(shown)
    low, high = np.quantile(finite, [0.001, 0.999], weights=areas, method="inverted_cdf")
    limits: dict[str, Any] = {"cmap": "viridis", "vmin": min(low, 0), "vmax": high}
    if low < 0 < high:
        limits = {"cmap": "RdBu_r", "vmin": -max(high, -low), "vmax": max(high, -low)}
    corners = np.arange(3 * len(shown)).reshape(-1, 3)
    flat = x[..., 0].ravel(), x[..., 1].ravel()
    image = axes.tripcolor(*flat, triangles=corners, facecolors=shown, **limits)
    axes.figure.colorbar(image, ax=axes, shrink=0.8)
    names = ["xyz"[axis.argmax()] + "'" * int(axis.max() < 0.999) for axis in np.abs(plane.axes)]
    sides = np.ptp(x.reshape(-1, 2), axis=0)
    is_slender = sides.max() >= 20 * sides.min()
    axes.set(xlabel=names[0], ylabel=names[1], aspect="auto" if is_slender else 1)
    axes.margins(0)
    axes.locator_params(nbins=5)
