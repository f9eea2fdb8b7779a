"""Adaptive refinement beside uniform refinement, on domains with re-entrant corners.

The fields are singular at such a corner, so on uniform meshes a high degree gains nothing. The loop

    solve, estimate, mark, refine

finds the corner by itself, and gives the full rate back. There are two problems:

    a mode of a cavity:  curl curl E = λ ε E,  with E × n = 0 on the walls,
    mixed Poisson:       σ / ε + grad u = 0,  div σ = 1,  with u = 0 on the walls.
"""

import argparse

from mpi4py import MPI  # noqa: F401

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from ufl import curl, div, dx, inner

import bernstein_forms as bf
from support import command, corners, groups, reports

Solved = tuple[fem.Function, fem.Function, float]
"""A solution, its error indicators, and its eigenvalue or its energy."""


def cavity(data: MeshData, args: argparse.Namespace) -> Solved:
    V = bf.functionspace(data.mesh, ("N1curl", args.degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    epsilon = groups.material(data, dict(args.epsilon))
    a, m = inner(curl(u), curl(v)) * dx, inner(epsilon * u, v) * dx
    bcs = [bf.dirichletbc(V, 0, groups.outside(data.mesh))]
    if len(modes := bf.eigenmodes(a, m, bcs, count=args.mode)) < args.mode:
        raise ValueError("The mesh is too coarse to have that mode. Raise the degree.")
    value, E = modes[-1]
    return E, bf.error_indicators(ufl.action(a - value * m, E), E, bcs), value


def mixed_poisson(data: MeshData, args: argparse.Namespace) -> Solved:
    cell = data.mesh.basix_cell()
    elements = [bf.element("RT", cell, args.degree), bf.element("DG", cell, args.degree - 1)]
    W = fem.functionspace(data.mesh, basix.ufl.mixed_element(elements))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    epsilon = groups.material(data, dict(args.epsilon))
    a = (inner(sigma / epsilon, tau) - inner(u, div(tau)) - inner(div(sigma), v)) * dx
    L = -inner(1, v) * dx
    w = bf.LinearProblem(a, L).solve()
    flux, _ = ufl.split(w)
    energy = bf.integrate(inner(flux / epsilon, flux) * dx).real
    return w, bf.error_indicators(ufl.action(a, w) - L, w), energy


def converge(
    data: MeshData, args: argparse.Namespace, study: bf.ConvergenceStudy, kind: str
) -> fem.Function:
    """Refine for as long as the unknowns stay within their limit, and give the last solution."""
    solve = cavity if args.problem == "cavity" else mixed_poisson
    while True:
        u, indicators, value = solve(data, args)
        corners.record(study, kind, u.function_space, indicators, value, args)
        cells = bf.mark(indicators, args.fraction) if kind == "adaptive" else None
        data = bf.refine(data, cells)
        if not corners.is_within_limit(data.mesh, u.function_space, args):
            return u


def main(args: argparse.Namespace) -> None:
    data, study = corners.load(args), bf.ConvergenceStudy(against="dofs")
    u = converge(data, args, study, "adaptive")
    converge(data, args, study, "uniform")
    study.write(args.out)
    reports.draw_mesh(u.function_space.mesh, args.out / "mesh.png")
    command.say(f"\n{study.table()}\n\nThe errors and the last mesh are drawn in {args.out}.")


if __name__ == "__main__":
    parser = command.parser_for(__doc__, "adaptive")
    corners.add_options(parser)
    command.run(main, parser)
