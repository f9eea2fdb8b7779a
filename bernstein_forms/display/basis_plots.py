"""Pictures of a basis, grouped by face."""

from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..elements.definition import proxy_matrix
from ..exterior import Form
from ..exterior.indices import Face, multi_indices
from .basis_tables import latex_name, named_space

Array = npt.NDArray[np.float64]

MAX_PANELS = 200
MAX_COLUMNS = 8
ACCENT = "#d95f02"
# Where the reference vertices are drawn. The tetrahedron is in a parallel projection.
CORNERS = {
    1: np.array([[0.0, 0.0], [1.0, 0.0]]),
    2: np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]),
    3: np.array([[0.38, 0.36], [0.0, 0.0], [1.05, 0.2], [0.38, 1.05]]),
}


def plot_basis(
    family: str,
    cell: Any,
    degree: int,
    *,
    form_degree: int | None = None,
    proxy: str | None = None,
    scaling: str = "bernstein",
    path: str | Path | None = None,
) -> Figure:
    """Draw each basis function on the reference cell: shading for scalars, arrows for vectors.

    The arguments are those of `element`. Each panel marks its face and has its own scale.
    The Matplotlib figure is returned, and saved if a `path` is given.
    """
    space, derivative = named_space(family, cell, degree, form_degree, scaling)
    n, k = space.n, space.k
    if n not in CORNERS:
        raise ValueError(f"Pictures need an interval, a triangle or a tetrahedron, got n = {n}.")
    if space.dim > MAX_PANELS:
        raise ValueError(f"{space.dim} functions are too many to draw: the limit is {MAX_PANELS}.")
    valid = [name for name, degree in [("curl", 1), ("div", n - 1)] if 0 < k == degree < n]
    valid = [name for name in valid if derivative in (None, name)]
    if proxy is not None and proxy not in valid:
        raise ValueError(f"The proxy of this space is {' or '.join(valid) or None}, not {proxy!r}.")
    signs = proxy_matrix(n, k, proxy or next(iter(valid), None)).toarray(float)

    rows = _layout(space.basis)
    columns = max(map(len, rows))
    figure = Figure(figsize=(max(2.0 * columns, 4), 2.15 * len(rows) + 0.4), layout="constrained")
    figure.suptitle(f"{family}, degree {degree}: ${latex_name(space)}$")
    grid = figure.add_gridspec(len(rows), columns)
    for i, row in enumerate(rows):
        for j, (face, form) in enumerate(row):
            _panel(figure.add_subplot(grid[i, j]), face, form, signs)
    if path is not None:
        figure.savefig(path, dpi=100)
    return figure


def _layout(basis: dict[Face, tuple[Form, ...]]) -> list[list[tuple[Face, Form]]]:
    """Rows of panels. Faces of one dimension share a row as long as they fit in whole."""
    rows: list[list[tuple[Face, Form]]] = []
    for face, forms in basis.items():
        panels = [(face, form) for form in forms]
        if rows and len(rows[-1][0][0]) == len(face) and len(rows[-1] + panels) <= MAX_COLUMNS:
            rows[-1] += panels
        else:
            rows += [panels[i : i + MAX_COLUMNS] for i in range(0, len(panels), MAX_COLUMNS)]
    return rows


def _panel(axes: Axes, face: Face, form: Form, signs: Array) -> None:
    n, corners = form.n, CORNERS[form.n]
    is_vector = len(signs) > 1
    steps = {1: 60, 2: 8 if is_vector else 40, 3: 5 if is_vector else 14}[n]
    weights = np.array(multi_indices(n + 1, steps)) / steps
    values = form.tabulate(weights[:, 1:]) @ signs.T
    sizes = np.linalg.norm(values, axis=1)
    values, sizes = values / (sizes.max() or 1), sizes / (sizes.max() or 1)
    x, y = (weights @ corners).T
    if is_vector:
        drawn = values @ (corners[1:] - corners[0])
        u, v = drawn.T * (0.11 * n) / (np.linalg.norm(drawn, axis=1).max() or 1)
        shown = sizes > 0.04
        arrows = [array[shown] for array in (x, y, u, v, sizes)]
        true_length: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1}
        axes.quiver(
            *arrows, cmap="Blues", clim=(-0.6, 1), pivot="mid", zorder=3, width=0.011, **true_length
        )
    elif n == 1:
        axes.fill_between(x, values[:, 0], color="#6baed6")
    elif n == 2:
        axes.tripcolor(x, y, values[:, 0], shading="gouraud", cmap="Blues", vmin=0, vmax=1)
    else:
        order = np.argsort(sizes)
        axes.scatter(
            x[order], y[order], 40 * sizes[order], sizes[order], cmap="Blues", vmin=0, lw=0
        )
    for edge in combinations(range(n + 1), 2):
        own = set(edge) <= set(face)
        axes.plot(*corners[list(edge)].T, color=ACCENT if own else "0.6", lw=1.6 if own else 0.8)
    axes.plot(*corners[list(face)].T, "o", color=ACCENT, ms=4)
    for vertex, corner in enumerate(corners):
        axes.text(corner[0] - 0.11, corner[1] - 0.09, str(vertex), fontsize=8, color="0.35")
    axes.set_title(f"{list(face)}\n${form.latex()}$", fontsize=10)
    axes.set(xlim=(-0.17, 1.17), ylim=(-0.17, 1.17), aspect="equal")
    axes.set_axis_off()
