"""Photonic crystals: their cells, their periods, and paths through their Brillouin zones."""

import argparse
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from dolfinx.io.gmsh import MeshData

from . import MESHES, command
from .groups import read_filled

CELLS = {"square": "square_rods", "triangular": "triangular_rods", "cubic": "cubic_balls"}
TRIANGULAR = np.array([1, 0, 0.5, 0.75**0.5])
PUBLISHED = {"square": (0.2826, 0.4193), "triangular": (0.2751, 0.4463)}
"""The first gap for TM in c/a, from MPB, to about 1%."""
OFFSET = 1e-3
"""A path ends so far short of Γ, as a share of its leg. At Γ itself the lowest bands are static."""


class Crystal(NamedTuple):
    name: str
    data: MeshData
    periods: np.ndarray
    """Its rows are the translations. Those beyond the first n are sums of those."""
    epsilon: dict[str, float]
    published: tuple[float, float] | None


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--lattice", choices=CELLS, default="square", help="our cell, or the kind of yours"
    )
    parser.add_argument(
        "--periods",
        type=float,
        nargs="+",
        metavar="X",
        help="the translations, one after the other. Default: by --lattice and the mesh's size",
    )
    parser.add_argument(
        "--path",
        nargs="+",
        metavar="NAME=K,K",
        help="corners in the reciprocal basis, such as G=0,0 X=0.5,0. Default: by the periods",
    )
    parser.add_argument(
        "--wall", nargs="+", action="extend", default=[], metavar="GROUP", help="conductors"
    )
    parser.add_argument("--polarisation", choices=["TM", "TE"], default="TM", help="in 2D")
    parser.add_argument("--degree", type=int, help="default: 4 in 2D, and 3 in 3D")
    parser.add_argument("--bands", type=int, default=6)
    parser.add_argument("--points", type=int, help="on each leg. Default: 8 in 2D, and 4 in 3D")


def load(args: argparse.Namespace) -> Crystal:
    """The user's cell, or else one of ours with ε = 12."""
    command.require_counts(args, "bands", "points")
    data = read_filled(path := args.mesh or MESHES / f"{CELLS[args.lattice]}.msh")
    n, x = data.mesh.topology.dim, np.vstack(data.mesh.comm.allgather(data.mesh.geometry.x))
    if data.mesh.geometry.dim > n:
        raise ValueError("A plane cell must lie in the plane z = 0.")
    sides = np.ptp(x, axis=0)[:n]
    is_rhombus = args.lattice == "triangular" and n == 2
    usual = TRIANGULAR * sides[1] / TRIANGULAR[-1] if is_rhombus else np.diag(sides)
    periods = np.ravel(args.periods or usual)
    is_whole = len(periods) % n == 0 and len(periods) >= n * n
    if not is_whole or np.linalg.matrix_rank(periods[: n * n].reshape(n, n)) < n:
        raise ValueError(f"--periods needs {n} independent vectors of {n} numbers each, or more.")
    is_changed = args.mesh or args.epsilon or args.wall or args.periods or args.path
    is_known = not is_changed and args.polarisation == "TM" and args.bands > 1
    epsilon = ({} if args.mesh else {"dielectric": 12.0}) | dict(args.epsilon)
    published = PUBLISHED.get(args.lattice) if is_known else None
    return Crystal(path.stem, data, periods.reshape(-1, n), epsilon, published)


def k_path(periods: np.ndarray, args: argparse.Namespace) -> tuple[np.ndarray, dict[int, str]]:
    """The wave vectors, and the names of the corners among them."""
    n = periods.shape[1]
    names, corners = zip(*(_given(args.path, n) if args.path else _usual(periods[:n])), strict=True)
    count = args.points or {2: 8, 3: 4}[n]
    legs = [np.linspace(a, b, count, endpoint=False) for a, b in pairwise(corners)]
    shares = np.vstack([*legs, corners[-1]])
    for i in np.flatnonzero(~shares.any(axis=1)):
        shares[i] = OFFSET * count * shares[i - 1 if i else 1]
    ks = 2 * np.pi * np.linalg.solve(periods[:n], shares.T).T
    return ks, {count * i: name for i, name in enumerate(names)}


def gaps_of(bands: np.ndarray) -> list[tuple[float, float]]:
    """The frequencies between two bands that stay more than 1% apart on the whole path."""
    edges = zip(bands.max(axis=0), bands.min(axis=0)[1:], strict=False)
    return [(low, high) for low, high in edges if high > 1.01 * low]


def _usual(periods: np.ndarray) -> list[tuple[str, list[float]]]:
    gamma = "Γ", [0.0] * len(periods)
    if len(periods) == 3:
        return [gamma, ("X", [0.5, 0, 0]), ("M", [0.5, 0.5, 0]), gamma, ("R", [0.5] * 3)]
    cosine = periods[0] @ periods[1] / (periods[0] @ periods[0])
    if np.allclose([abs(cosine), np.divide(*np.linalg.norm(periods, axis=1))], [0.5, 1], 1e-3):
        return [gamma, ("M", [0.5, 0]), ("K", [2 / 3 if cosine > 0 else 1 / 3, 1 / 3]), gamma]
    return [gamma, ("X", [0.5, 0]), ("M", [0.5, 0.5]), gamma]


def _given(texts: list[str], n: int) -> list[tuple[str, list[float]]]:
    parts = [text.rpartition("=") for text in texts]
    corners = [(name, [float(k) for k in shares.split(",")]) for name, _, shares in parts]
    if len(corners) < 2 or any(len(k) != n or not np.isfinite(k).all() for _, k in corners):
        raise ValueError(f"--path needs two corners or more, each with {n} numbers.")
    return corners
