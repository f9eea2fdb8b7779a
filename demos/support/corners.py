"""The options of the adaptive demo, its coarse meshes, and the errors that it reports."""

import argparse

import numpy as np
from dolfinx import fem, la, mesh
from dolfinx.io.gmsh import MeshData

import bernstein_forms as bf

from . import command
from .cavities import PUBLISHED, notched_box
from .groups import read_filled

SIDE = [-1, -0.5, 0, 0.5, 1]
BOXES = {"L-shape": ([SIDE] * 2, 2), "thick-L": ([SIDE, SIDE, SIDE[2:]], 2)}
L_ENERGY = 0.2140758026865
"""The integral of |grad u|² on the L, from an adaptive loop in "P" of degree 7."""


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--problem", choices=["cavity", "poisson"], default="cavity")
    parser.add_argument("--domain", choices=BOXES, default="L-shape")
    parser.add_argument("--degree", type=int, help="default: 4 in 2D, and 3 in 3D")
    parser.add_argument("--mode", type=int, help="default: 2 for thick-L, and else 1")
    parser.add_argument("--fraction", type=command.positive, default=0.7, help="for bf.mark")
    parser.add_argument(
        "--unknowns", type=int, metavar="LIMIT", help="default: 12000 in 2D, and 200000 in 3D"
    )


def load(args: argparse.Namespace) -> MeshData:
    """The first mesh. The options that depend on it get their defaults."""
    command.require_counts(args, "degree", "mode", "unknowns")
    if args.fraction > 1:
        raise ValueError(f"--fraction must be at most 1, got {args.fraction}.")
    if args.mesh:
        data = read_filled(args.mesh)
    else:
        data = MeshData(notched_box(*BOXES[args.domain]), None, None, None, None, {})
    is_plane = data.mesh.topology.dim == 2
    args.degree = args.degree or (4 if is_plane else 3)
    args.unknowns = args.unknowns or (12_000 if is_plane else 200_000)
    args.mode = args.mode or 1 + (args.domain == "thick-L" and not args.mesh)
    return data


def is_within_limit(finer: mesh.Mesh, V: fem.FunctionSpace, args: argparse.Namespace) -> bool:
    """Whether a finer mesh gives the element of a space more unknowns, and not too many."""
    spaces = V, fem.functionspace(finer, V.ufl_element())
    before, after = (W.dofmap.index_map.size_global for W in spaces)
    return bool(before < after <= args.unknowns)


def record(
    study: bf.ConvergenceStudy,
    kind: str,
    V: fem.FunctionSpace,
    indicators: fem.Function,
    value: float,
    args: argparse.Namespace,
) -> None:
    """Add the estimate of the energy error, and the true error if the exact value is known."""
    errors, rate = {"estimated": la.norm(indicators.x)}, args.degree / V.mesh.topology.dim
    known = [] if args.mesh or args.epsilon else PUBLISHED[args.domain]
    if known and args.problem == "cavity" and args.mode <= len(known):
        errors["eigenvalue"] = abs(value - known[args.mode - 1])
    elif known and args.problem == "poisson" and args.domain == "L-shape":
        errors["flux"] = np.sqrt(abs(value - L_ENERGY))  # The error is orthogonal to the flux.
    else:
        command.say(f"{'Eigenvalue' if args.problem == 'cavity' else 'Energy'}: {value:.12g}")
    expected = {"estimated": rate, "flux": rate, "eigenvalue": 2 * rate}
    # Along an edge in 3D, the full rate would need stretched cells.
    has_full_rate = kind == "adaptive" and V.mesh.topology.dim == 2
    study.add(kind, args.degree, V, errors, expected if has_full_rate else None)
