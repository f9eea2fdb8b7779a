"""Tables, files of fields, and pictures. Only the first rank writes a table or a plot."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem, io, mesh
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

import bernstein_forms as bf

from .command import LIGHT, METRES, say
from .groups import outside

IS_FIRST = MPI.COMM_WORLD.rank == 0
FORMATS = {
    "eigenvalue": "18.12g",
    "frequency_hz": "16.8e",
    "q": "12.6g",
    "published": "18.12g",
    "difference": "12.1e",
}


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    if IS_FIRST:
        with open(path, "w", newline="", encoding="utf-8") as file:
            table = csv.DictWriter(file, list(rows[0]))
            table.writeheader()
            table.writerows(rows)


def mode_rows(name: str, values: list[Any], known: list[float], unit: str | None) -> list[dict]:
    """Print the eigenvalues of a cavity, and give their rows for the table."""
    rows: list[dict] = []
    for i, value in enumerate(values):
        k, published = complex(value) ** 0.5, known[i] if i < len(known) else None
        row = {"domain": name, "mode": i + 1, "eigenvalue": value.real, "published": published}
        if unit:
            row["frequency_hz"] = LIGHT * k.real / (2 * np.pi * METRES[unit])
        if isinstance(value, complex):
            row["q"] = abs(k) / (2 * k.imag) if k.imag else np.inf
        figures = row | {"difference": published and value - published}
        shown = {
            key: format(figures[key], style)
            for key, style in FORMATS.items()
            if figures.get(key) is not None
        }
        if not rows:
            titles = {"eigenvalue": "computed", "frequency_hz": "Hz", "q": "Q"}
            say("".join(titles.get(key, key).rjust(len(text)) for key, text in shown.items()))
        say("".join(shown.values()))
        rows.append(row)
    return rows


def save_modes(modes: list[tuple[Any, fem.Function]], name: str, out: Path) -> None:
    fields = {f"mode_{i}": E for i, (_, E) in enumerate(modes, start=1)}
    titles = [
        f"|E| for λ = {value.real:.6g}, mode {i}" for i, (value, _) in enumerate(modes, start=1)
    ]
    save_fields(fields, titles[:6], name, out)


def save_fields(
    fields: Mapping[str, fem.Function], titles: list[str], name: str, out: Path
) -> None:
    """Write all for ParaView, and draw as many as there are titles."""
    domain, plain = next(iter(fields.values())).function_space.mesh, name.replace(".", "_dot_")
    for label, field in fields.items():
        field.name = label
    # DOLFINx would cut the names of the pieces at the first dot.
    with io.VTKFile(domain.comm, out / f"{plain}.pvd", "w") as file:
        file.write_function([bf.to_lagrange(field) for field in fields.values()])
    if IS_FIRST:
        (out / f"{plain}.pvd").replace(out / f"{name}.pvd")
    # The plane is across the shortest side, and off the middle, where many modes vanish.
    ends = np.vstack(domain.comm.allgather(domain.geometry.x))
    origin = 0.57 * ends.max(axis=0) + 0.43 * ends.min(axis=0)
    normal = (
        np.eye(3)[2 - np.ptp(ends, axis=0)[::-1].argmin()] if domain.topology.dim == 3 else None
    )
    panels = dict(zip(titles, fields.values(), strict=False))
    bf.plot_slice(panels, out / f"{name}.png", normal=normal, origin=origin)


def draw_mesh(domain: mesh.Mesh, path: Path) -> None:
    """The edges of a plane mesh, or the boundary of a solid one."""
    is_solid = domain.topology.dim == 3
    dim = 2 if is_solid else 1
    domain.topology.create_entity_permutations()
    domain.topology.create_connectivity(dim, domain.topology.dim)
    shown = outside(domain) if is_solid else np.arange(domain.topology.index_map(1).size_local)
    own = domain.geometry.x[mesh.entities_to_geometry(domain, dim, shown.astype(np.int32))]
    parts = domain.comm.gather(own)
    if not IS_FIRST:
        return
    x, figure = np.concatenate(parts), Figure((4.2, 4), layout="constrained")
    if is_solid:
        normals = np.cross(x[:, 1] - x[:, 0], x[:, 2] - x[:, 0])
        light = np.abs(normals @ [0.3, 0.6, 0.74]) / np.linalg.norm(normals, axis=1)
        axes = figure.add_subplot(projection="3d", azim=-125)
        faces = Poly3DCollection(x[:, :3], edgecolor="k", linewidth=0.2)
        faces.set_facecolor(np.outer(0.6 + 0.4 * light, np.ones(3)).clip(max=1))
        axes.add_collection3d(faces)
        axes.set_aspect("equal")
    else:  # An edge lists its ends first, and then the nodes between them.
        widest = np.sort(np.argsort(np.ptp(x, axis=(0, 1)))[1:])
        lines = x[:, [0, *range(2, x.shape[1]), 1]][:, :, widest]
        axes = figure.add_subplot(aspect=1)
        axes.add_collection(LineCollection(list(lines), color="k", linewidth=0.4))
        axes.autoscale()
    axes.locator_params(nbins=4)
    axes.set_title("The last mesh")
    figure.savefig(path, dpi=110)


def draw_bands(
    path: Path,
    ks: np.ndarray,
    corners: Mapping[int, str],
    bands: np.ndarray,
    gaps: list[tuple[float, float]],
    title: str,
) -> None:
    """The bands have the axes (k, band), and `corners` names some of the k."""
    if not IS_FIRST:
        return
    figure = Figure((6, 4), layout="constrained")
    axes, along = figure.subplots(), np.cumsum([0, *np.linalg.norm(np.diff(ks, axis=0), axis=1)])
    axes.plot(along, bands, ".-", color="C0", markersize=4)
    for low, high in gaps:
        axes.axhspan(low, high, color="C1", alpha=0.25, linewidth=0)
        if high - low > 0.04 * bands.max():
            label = f"gap from {low:.4f} to {high:.4f}"
            axes.text(along[-1] / 2, (low + high) / 2, label, ha="center", va="center")
    axes.set_xticks(along[list(corners)], list(corners.values()))
    axes.grid(axis="x")
    axes.set(xlim=(0, along[-1]), ylim=0, ylabel="frequency in c / a", title=title)
    figure.savefig(path, dpi=120)


def save_network(out: Path, hertz: np.ndarray, S: np.ndarray, exact: np.ndarray | None) -> None:
    """A table, a plot and a Touchstone file. S has the axes (frequency, out, in)."""
    names = {f"S{i + 1}{j + 1}": (i, j) for i, j in np.ndindex(S.shape[1:])}
    parts = {"real": S.real, "imag": S.imag}
    columns = {
        f"{name}_{key}": part[:, i, j]
        for name, (i, j) in names.items()
        for key, part in parts.items()
    }
    rows = [
        {"frequency_hz": f} | {key: c[i] for key, c in columns.items()} for i, f in enumerate(hertz)
    ]
    write_table(out / "s_parameters.csv", rows)
    if not IS_FIRST:
        return
    figure = Figure((9, 3.6), layout="constrained")
    views = {
        "magnitude in dB": lambda s: 20 * np.log10(abs(s)),
        "phase in degrees": lambda s: np.angle(s, deg=True),
    }
    for axes, (label, view) in zip(figure.subplots(1, 2), views.items(), strict=True):
        style = "o-" if exact is None else "o"
        for i in range(S.shape[1]):
            axes.plot(hertz / 1e9, view(S[:, i, 0]), style, markersize=4, label=f"S{i + 1}1")
        if exact is not None:
            axes.plot(hertz / 1e9, view(exact[:, :, 0]), "k", linewidth=0.8, label=["formula", "_"])
        axes.set(xlabel="GHz", ylabel=label)
        axes.grid()
    figure.axes[0].legend()
    figure.savefig(out / "s_parameters.png", dpi=120)
    try:
        import skrf
    except ImportError:
        say("For a Touchstone file, install scikit-rf.")
        return
    remark = "Power waves of each port's TE10 mode. The reference of 50 ohms is nominal."
    network = skrf.Network(frequency=skrf.Frequency.from_f(hertz, unit="Hz"), s=S, comments=remark)
    network.write_touchstone(str(out / f"device.s{S.shape[1]}p"))
