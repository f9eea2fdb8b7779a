"""An obstacle problem whose high-order solution stays above the obstacle everywhere.

    Minimise ∫ |grad u|²/2 - f u over u ≥ 0, on the square (-1, 1)².

PETSc's variational-inequality solver bounds the coefficients. Bernstein coefficients bound the
function. Lagrange coefficients are its values at the nodes, and it dips below zero in between.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import dx, grad, inner

import bernstein_forms as bf

OPTIONS = {"snes_type": "vinewtonrsls", "snes_max_it": 200, "snes_rtol": 1e-12}


def solve(V: fem.FunctionSpace) -> tuple[fem.Function, float]:
    """The solution and its L2 error. The exact one touches the obstacle on a disc of radius 1/2."""
    x = ufl.SpatialCoordinate(V.mesh)
    gap = ufl.max_value(inner(x, x) - 0.25, 0)
    exact, f = gap**2, -2 - 16 * gap

    u, v = fem.Function(V), ufl.TestFunction(V)
    F = inner(grad(u), grad(v)) * dx - inner(f, v) * dx

    V.mesh.topology.create_connectivity(1, 2)
    bc = bf.dirichletbc(V, exact, mesh.exterior_facet_indices(V.mesh.topology))
    problem = bf.NonlinearProblem(F, u, bcs=[bc], petsc_options=OPTIONS)
    lower, upper = fem.Function(V), fem.Function(V)
    upper.x.array[:] = PETSc.INFINITY
    problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
    u.x.array[:] = 1
    problem.solve()
    return u, bf.error_norm(u - exact)


def main(args: argparse.Namespace) -> None:
    if args.cells < 1:
        raise ValueError(f"--cells must be at least 1, got {args.cells}.")
    args.out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=args.out).close()
    corners = [np.array([-1.0, -1.0]), np.array([1.0, 1.0])]
    domain = mesh.create_rectangle(MPI.COMM_WORLD, corners, [args.cells] * 2)
    bernstein = bf.functionspace(domain, ("P", args.degree))
    lagrange = fem.functionspace(domain, ("P", args.degree))
    for name, V in [("Bernstein", bernstein), ("Lagrange", lagrange)]:
        u, error = solve(V)
        # The same polynomial in the Bernstein basis, which gives its minimum over whole cells.
        same = fem.Function(bernstein, name="u")
        same.interpolate(u)
        lowest = bf.bounds(same, subdivisions=8)[0]
        PETSc.Sys.Print(f"{name:9}  minimum {lowest:10.3e}  L2 error {error:.3e}")
        with io.VTKFile(domain.comm, args.out / f"{name.lower()}.pvd", "w") as file:
            file.write_function(bf.to_lagrange(same))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--degree", type=int, choices=range(1, 11), default=4)
    parser.add_argument("--cells", type=int, default=12, help="squares along a side")
    parser.add_argument("--out", type=Path, default=Path("out/obstacle"), metavar="DIR")
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
