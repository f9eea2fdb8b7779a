"""The cavities whose modes are known, and the options that describe a user's own."""

import argparse
from collections.abc import Sequence
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import mesh
from dolfinx.io.gmsh import MeshData

import bernstein_forms as bf

from . import MESHES, command
from .groups import read_filled

# M. Dauge's benchmark values, as other codes quote them. The thick L's first is R. Jones's.
PUBLISHED: dict[str, list[float]] = {
    "square": [1, 1, 2, 4, 4, 5, 5, 8, 9, 9],
    "L-shape": [1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979],
    "thick-L": [9.63972384402, 11.3452262252, 13.4036357679, 15.1972519265, 19.5093282458],
    "fichera": [3.220, 5.880, 5.880],
}
SOLVERS: dict[str | None, dict] = {
    "direct": {"pc_type": "cholesky"},
    "iterative": {"ksp_type": "cg"},
}


class Cavity(NamedTuple):
    data: MeshData
    epsilon: dict[str, float]
    known: list[float]
    """Its lowest eigenvalues, if they are known."""
    degree: int


def add_options(parser: argparse.ArgumentParser) -> None:
    domains = [*PUBLISHED, "slab"]
    parser.add_argument("--domain", nargs="+", choices=domains, default=domains)
    command.add_by_group(parser, "--mu", "the relative permeability")
    command.add_by_group(parser, "--loss-tangent", "tan δ", may_vanish=True)
    parser.add_argument(
        "--conductivity", type=command.positive, metavar="S/M", help="of the outer walls"
    )
    parser.add_argument(
        "--wall", nargs="+", action="extend", default=[], metavar="GROUP", help="inner conductors"
    )
    parser.add_argument(
        "--unit", choices=command.METRES, help="of the mesh, to get frequencies in Hz"
    )
    parser.add_argument("--near", type=float, metavar="HZ", help="in place of the lowest modes")
    parser.add_argument("--family", choices=["N1curl", "N2curl"], default="N1curl")
    parser.add_argument("--degree", type=int, help="default: 6 in 2D, 7 for thick-L, and else 4")
    parser.add_argument("--modes", type=int, metavar="COUNT")
    parser.add_argument("--solver", choices=["direct", "iterative"], help="default: by the size")


def check_options(args: argparse.Namespace) -> None:
    command.require_counts(args, "modes")
    if args.near is not None and not (args.unit and 0 < args.near < np.inf):
        raise ValueError("--near needs a positive frequency, and --unit.")
    if args.conductivity and not args.unit:
        raise ValueError("--conductivity needs --unit.")
    if is_lossy(args) and not command.IS_COMPLEX:
        raise ValueError(f"Losses are complex, and {command.REAL}")
    names = {name for name, _ in args.epsilon + args.mu + args.loss_tangent} - {command.ALL}
    if not args.mesh and args.domain != ["slab"] and (names or args.wall):
        raise ValueError("Materials and walls need groups: give --mesh FILE or --domain slab.")


def is_lossy(args: argparse.Namespace) -> bool:
    return bool(args.loss_tangent or args.conductivity)


def solver_options(args: argparse.Namespace) -> dict | None:
    if args.solver == "iterative" and is_lossy(args):
        return {"ksp_type": "gmres"}
    return SOLVERS.get(args.solver)


def load(name: str, args: argparse.Namespace) -> Cavity:
    """The user's mesh, or else a known cavity."""
    if args.mesh:
        data, known = read_filled(args.mesh), []
    elif name == "slab":
        data, known = bf.read_mesh_data(MESHES / "slab.msh"), slab_modes(2.1)
    else:
        domain = thick_l() if name == "thick-L" else benchmark_mesh(name)
        data, known = MeshData(domain, None, None, None, None, {}), PUBLISHED[name]
    epsilon = ({"teflon": 2.1} if name == "slab" and not args.mesh else {}) | dict(args.epsilon)
    is_changed = args.epsilon or args.mu or args.wall or args.near or is_lossy(args)
    usual = 7 if name == "thick-L" and not args.mesh else 6 if data.mesh.topology.dim == 2 else 4
    degree = usual if args.degree is None else args.degree
    return Cavity(data, epsilon, [] if is_changed else known, degree)


def slab_modes(epsilon: float) -> list[float]:
    """The two lowest of slab.msh, with E along y. Sines from the two walls meet smoothly."""
    k = np.linspace(0.11, 0.3, 200_000)
    values = []
    for beta in np.pi / 30 * np.array([1, 2]):
        p, q = np.sqrt(epsilon * k**2 - beta**2 + 0j), np.sqrt(k**2 - beta**2 + 0j)
        gap = (np.sin(5 * p) / p * np.cos(15 * q) + np.cos(5 * p) * np.sin(15 * q) / q).real
        i = np.flatnonzero(gap[:-1] * gap[1:] < 0)[0]
        values.append(float(k[i] - gap[i] * (k[1] - k[0]) / (gap[i + 1] - gap[i])) ** 2)
    return values


def thick_l() -> mesh.Mesh:
    """Prisms on rings that shrink towards the re-entrant edge, where the modes are singular."""
    outline = np.array([(0, -1), (1, -1), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0)])
    plane = np.vstack([*(outline * r for r in (1, 0.4, 0.1, 0.02, 4e-3, 8e-4, 1.6e-4)), (0, 0)])
    triangles = [(i, i + 1, 49) for i in range(42, 48)]
    for i in (7 * ring + sector for ring in range(6) for sector in range(6)):
        triangles += [(i, i + 1, i + 7), (i + 1, i + 7, i + 8)]
    cells = [[*t[: i + 1], *np.add(t[i:], len(plane))] for t in triangles for i in range(3)]
    points = np.vstack([np.column_stack([plane, np.full(len(plane), z)]) for z in (0.0, 1.0)])
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", "tetrahedron", 1, shape=(3,))
    return mesh.create_mesh(MPI.COMM_WORLD, np.array(cells)[mine], element, points[mine])


def benchmark_mesh(name: str) -> mesh.Mesh:
    """A box less a corner, graded towards the re-entrant edges, where the modes are singular."""

    def graded(*lines: float) -> list[float]:
        return sorted({sign * x for x in (0, *lines, 1) for sign in (-1, 1)})

    lines, removed = {
        "square": ([np.linspace(0, np.pi, 7).tolist()] * 2, 0),
        "L-shape": ([graded(0.5)] * 2, 2),
        "fichera": ([graded(0.04, 0.25)] * 3, 3),
    }[name]
    domain = notched_box(lines, removed)
    for level in range(1, 15 if name == "L-shape" else 0):
        domain.topology.create_entities(1)
        near = mesh.locate_entities(domain, 1, lambda x, r=0.5**level: abs(x).max(axis=0) <= r)
        domain = mesh.refine(domain, near)[0]
    return domain


def notched_box(lines: Sequence[Sequence[float]], removed: int) -> mesh.Mesh:
    """A grid on some lines, less the cells whose first `removed` coordinates are all negative."""
    n, counts = len(lines), [len(axis) - 1 for axis in lines]
    create = mesh.create_rectangle if n == 2 else mesh.create_box
    grid = create(MPI.COMM_WORLD, [np.zeros(n), np.array(counts, float)], counts)
    for i, axis in enumerate(lines):
        grid.geometry.x[:, i] = np.take(axis, np.rint(grid.geometry.x[:, i]).astype(int))
    cells = np.arange(len(grid.geometry.dofmaps[0]), dtype=np.int32)
    kept = (mesh.compute_midpoints(grid, n, cells)[:, : removed or n] > 0).any(axis=1)
    return mesh.create_submesh(grid, n, cells[kept])[0]
