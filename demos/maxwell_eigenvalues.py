"""The modes of a cavity with perfectly conducting walls.

    curl (curl E / μ) = λ ε E,  with E × n = 0 on the walls.

ε and μ are relative, so λ is the square of the wavenumber in vacuum. Every gradient has λ = 0, and
`eigenmodes` leaves those out.
"""

import argparse
import csv
import logging
from pathlib import Path
from tempfile import TemporaryFile
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.io.gmsh import MeshData
from ufl import curl, inner

import bernstein_forms as bf

SOLVERS: dict[str | None, dict] = {
    "direct": {"pc_type": "cholesky"},
    "iterative": {"ksp_type": "cg"},
}
METRES = {"m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254}
LIGHT = 299_792_458
say = PETSc.Sys.Print


class Cavity(NamedTuple):
    data: MeshData
    epsilon: dict[str, float]
    mu: dict[str, float]
    walls: list[str]
    """The groups that conduct, besides the boundary."""
    known: list[float]
    degree: int


def cavity_modes(cavity: Cavity, args: argparse.Namespace) -> list[tuple[float, fem.Function]]:
    """The lowest eigenvalues, or those near a frequency, with their fields."""
    data, domain, n = cavity.data, cavity.data.mesh, cavity.data.mesh.topology.dim
    V = bf.functionspace(domain, (args.family, cavity.degree))
    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(degree=2 * cavity.degree + 2 * (domain.geometry.cmaps[0].degree - 1))
    a = inner(curl(E) / material(data, cavity.mu), curl(v)) * dx
    m = inner(material(data, cavity.epsilon) * E, v) * dx

    domain.topology.create_connectivity(n - 1, n)
    walls = [members(data, name, n - 1) for name in cavity.walls]
    bc = bf.dirichletbc(
        V, 0, np.concatenate([mesh.exterior_facet_indices(domain.topology), *walls])
    )
    count = args.modes or len(cavity.known) or 6
    target = args.near and (2 * np.pi * args.near * METRES[args.unit] / LIGHT) ** 2
    return bf.eigenmodes(
        a, m, [bc], count=count, target=target, petsc_options=SOLVERS.get(args.solver)
    )


def material(data: MeshData, values: dict[str, float]) -> fem.Function:
    """A value on each of some groups of cells, and one elsewhere."""
    c = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    c.x.array[:] = 1
    for name, value in values.items():
        c.x.array[members(data, name, data.mesh.topology.dim)] = value
    return c


def members(data: MeshData, name: str, dim: int) -> np.ndarray:
    """The cells or facets of a group, which is given by its name or its number."""
    tags = data.cell_tags if dim == data.mesh.topology.dim else data.facet_tags
    present = set().union(
        *data.mesh.comm.allgather([] if tags is None else np.unique(tags.values).tolist())
    )
    groups = {
        key: tag for key, (d, tag) in data.physical_groups.items() if d == dim and tag in present
    }
    groups = {str(tag): tag for tag in sorted(present)} | groups
    if name not in groups:
        raise ValueError(
            f'No group of dimension {dim} is called "{name}". There are {list(groups)}.'
        )
    return tags.find(groups[name])


# M. Dauge's benchmark values, as other codes quote them. The thick L's first is R. Jones's.
PUBLISHED: dict[str, list[float]] = {
    "square": [1, 1, 2, 4, 4, 5, 5, 8, 9, 9],
    "L-shape": [1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979],
    "thick-L": [9.63972384402, 11.3452262252, 13.4036357679, 15.1972519265, 19.5093282458],
    "fichera": [3.220, 5.880, 5.880],
}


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
    n, counts = len(lines), [len(axis) - 1 for axis in lines]
    create = mesh.create_rectangle if n == 2 else mesh.create_box
    grid = create(MPI.COMM_WORLD, [np.zeros(n), np.array(counts, float)], counts)
    for i, axis in enumerate(lines):
        grid.geometry.x[:, i] = np.take(axis, np.rint(grid.geometry.x[:, i]).astype(int))
    cells = np.arange(len(grid.geometry.dofmaps[0]), dtype=np.int32)
    kept = (mesh.compute_midpoints(grid, n, cells)[:, : removed or n] > 0).any(axis=1)
    domain = mesh.create_submesh(grid, n, cells[kept])[0]
    for level in range(1, 15 if name == "L-shape" else 0):
        domain.topology.create_entities(1)
        near = mesh.locate_entities(domain, 1, lambda x, r=0.5**level: abs(x).max(axis=0) <= r)
        domain = mesh.refine(domain, near)[0]
    return domain


def load(name: str, args: argparse.Namespace) -> Cavity:
    if args.mesh:
        data, known = bf.read_mesh_data(args.mesh), []
        check_is_filled(data.mesh, args.mesh)
    elif name == "slab":
        data = bf.read_mesh_data(Path(__file__).with_name("meshes") / "slab.msh")
        known = slab_modes(2.1)
    else:
        domain = thick_l() if name == "thick-L" else benchmark_mesh(name)
        data, known = MeshData(domain, None, None, None, None, {}), PUBLISHED[name]
    epsilon = ({"teflon": 2.1} if name == "slab" and not args.mesh else {}) | dict(args.epsilon)
    is_changed = args.epsilon or args.mu or args.wall or args.near
    usual = 7 if name == "thick-L" and not args.mesh else 6 if data.mesh.topology.dim == 2 else 4
    degree = usual if args.degree is None else args.degree
    return Cavity(data, epsilon, dict(args.mu), args.wall, [] if is_changed else known, degree)


def check_is_filled(domain: mesh.Mesh, path: Path) -> None:
    """Triangles will do if they lie in one plane, whichever that is."""
    x, n = (
        np.vstack(domain.comm.allgather(domain.geometry.x * (domain.topology.dim < 3))),
        domain.topology.dim,
    )
    if n == 1 or np.linalg.matrix_rank(x - x[0], rtol=1e-7) > n:
        raise ValueError(
            f"{path} holds only lines or a surface. Gmsh saves only physical groups, if there are "
            "any, so the volume may have none: add a Physical Volume, and mesh with gmsh -3."
        )


def save(modes: list[tuple[float, fem.Function]], name: str, out: Path) -> None:
    domain, plain = modes[0][1].function_space.mesh, name.replace(".", "_dot_")
    for i, (_, E) in enumerate(modes, start=1):
        E.name = f"mode_{i}"
    # DOLFINx would cut the names of the pieces at the first dot.
    with io.VTKFile(domain.comm, out / f"{plain}.pvd", "w") as file:
        file.write_function([bf.to_lagrange(E) for _, E in modes])
    if domain.comm.rank == 0:
        (out / f"{plain}.pvd").replace(out / f"{name}.pvd")
    # The plane is across the shortest side, and off the middle, where many modes vanish.
    ends = np.vstack(domain.comm.allgather(domain.geometry.x))
    origin = 0.57 * ends.max(axis=0) + 0.43 * ends.min(axis=0)
    normal = (
        np.eye(3)[2 - np.ptp(ends, axis=0)[::-1].argmin()] if domain.topology.dim == 3 else None
    )
    panels = {f"|E| for λ = {value:.6g}, mode {i + 1}": E for i, (value, E) in enumerate(modes[:6])}
    bf.plot_slice(panels, out / f"{name}.png", normal=normal, origin=origin)


def main(args: argparse.Namespace) -> None:
    if args.modes is not None and args.modes < 1:
        raise ValueError(f"--modes must be at least 1, got {args.modes}.")
    if args.near is not None and not (args.unit and 0 < args.near < np.inf):
        raise ValueError("--near needs a positive frequency, and --unit.")
    if not args.mesh and args.domain != ["slab"] and (args.epsilon or args.mu or args.wall):
        raise ValueError("Materials and walls need groups: give --mesh FILE or --domain slab.")
    args.out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=args.out).close()
    rows: list[list] = [
        ["domain", "mode", "eigenvalue", "published"] + ["frequency_hz"] * bool(args.unit)
    ]
    for name in [args.mesh.stem] if args.mesh else args.domain:
        cavity = load(name, args)
        say(f"\n{name}: {args.family} of degree {cavity.degree}")
        if not (modes := cavity_modes(cavity, args)):
            raise ValueError(
                "The mesh is too coarse to have a mode. Refine it or raise the degree."
            )
        say(
            f"{'computed':>18}"
            + f"{'Hz':>16}" * bool(args.unit)
            + f"{'published':>18}{'difference':>12}" * bool(cavity.known)
        )
        for i, (value, _) in enumerate(modes):
            known = cavity.known[i] if i < len(cavity.known) else None
            hertz = [LIGHT * value**0.5 / (2 * np.pi * METRES[args.unit])] if args.unit else []
            line = f"{value:18.12g}" + "".join(f"{f:16.8e}" for f in hertz)
            say(line + (f"{known:18.12g}{value - known:12.1e}" if known else ""))
            rows.append([name, i + 1, value, known, *hertz])
        save(modes, name, args.out)
    if MPI.COMM_WORLD.rank == 0:
        with open(args.out / "eigenvalues.csv", "w", newline="", encoding="utf-8") as table:
            csv.writer(table).writerows(rows)
    say(f"\nThe values, the fields and their pictures are in {args.out}.")


def group_value(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name or not 0 < float(value) < np.inf:
        raise argparse.ArgumentTypeError(f"expected GROUP=VALUE with a positive value, got {text}")
    return name, float(value)


if __name__ == "__main__":
    parser, domains = (
        argparse.ArgumentParser(description=__doc__.splitlines()[0]),
        [*PUBLISHED, "slab"],
    )
    parser.add_argument("--domain", nargs="+", choices=domains, default=domains)
    parser.add_argument("--mesh", type=Path, metavar="FILE", help="your own mesh")
    for flag in ("--epsilon", "--mu"):
        parser.add_argument(
            flag, type=group_value, nargs="+", action="extend", default=[], metavar="GROUP=VALUE"
        )
    parser.add_argument(
        "--wall", nargs="+", action="extend", default=[], metavar="GROUP", help="inner conductors"
    )
    parser.add_argument("--unit", choices=METRES, help="of the mesh, to get frequencies in Hz")
    parser.add_argument("--near", type=float, metavar="HZ", help="in place of the lowest modes")
    parser.add_argument("--family", choices=["N1curl", "N2curl"], default="N1curl")
    parser.add_argument("--degree", type=int, help="default: 6 in 2D, 7 for thick-L, and else 4")
    parser.add_argument("--modes", type=int, metavar="COUNT")
    parser.add_argument("--solver", choices=["direct", "iterative"], help="default: by the size")
    parser.add_argument("--out", type=Path, default=Path("out/eigenvalues"), metavar="DIR")
    if MPI.COMM_WORLD.rank == 0:
        logging.basicConfig(format="  %(message)s")
        logging.getLogger("bernstein_forms").setLevel(logging.INFO)
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
