"""Mixed Poisson on the unit square or cube: a convergence study.

    σ + grad u = 0,  div σ = f,

with u given on the sides x = 0 and x = 1, and the flux σ·n on the others.
Run it with `python`, or with `mpiexec -n 2 python`.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import div, ds, dx, grad, inner

import bernstein_forms as bf

SOLVERS: dict[str, dict] = {"direct": {"pc_type": "lu"}, "iterative": {"ksp_rtol": 1e-12}}


def solve(
    domain: mesh.Mesh, family: str, degree: int, solver: str
) -> tuple[fem.Function, dict[str, float]]:
    """The discrete solution (σ, u) and its errors."""
    cell = domain.basix_cell()
    elements = [bf.element(family, cell, degree), bf.element("DG", cell, degree - 1)]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))

    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    u_exact = ufl.sin(1 + sum((2 + i) * x[i] for i in range(len(x))))
    sigma_exact = -grad(u_exact)
    f = div(sigma_exact)

    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    q = 2 * degree + 2
    a = (inner(sigma, tau) - inner(u, div(tau)) - inner(div(sigma), v)) * dx
    L = -inner(f, v) * dx(degree=q) - inner(u_exact * n, tau) * ds(degree=q)

    dim = domain.topology.dim - 1
    everywhere = mesh.locate_entities_boundary(domain, dim, lambda x: np.full(x.shape[1], True))
    ends = mesh.locate_entities_boundary(domain, dim, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    bc = bf.dirichletbc(W.sub(0), sigma_exact, np.setdiff1d(everywhere, ends))
    w = bf.LinearProblem(a, L, [bc], petsc_options=SOLVERS[solver]).solve()

    sigma_h, u_h = ufl.split(w)
    error = sigma_h - sigma_exact
    return w, {
        "L2": bf.error_norm(error, quadrature_degree=q + 2),
        "Hdiv": bf.error_norm(error, div(error), quadrature_degree=q + 2),
        "scalar": bf.error_norm(u_h - u_exact, quadrature_degree=q + 2),
    }


def main(args: argparse.Namespace) -> None:
    comm, study = MPI.COMM_WORLD, bf.ConvergenceStudy()
    create = mesh.create_unit_square if args.dim == 2 else mesh.create_unit_cube
    for degree in args.degree:  # Refuse a bad degree before any work is done.
        bf.element(args.family, ["triangle", "tetrahedron"][args.dim - 2], degree)
    args.out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=args.out).close()
    for degree in args.degree:
        expected = {"L2": degree + (args.family == "BDM"), "Hdiv": degree, "scalar": degree}
        for level in range(args.levels or 6 - args.dim):
            domain = create(comm, *[2 ** (level + 4 - args.dim)] * args.dim)
            w, errors = solve(domain, args.family, degree, args.solver)
            study.add(args.family, degree, w.function_space, errors, expected)
    study.write(args.out)
    for i, name in enumerate(["sigma", "u"]):
        field = bf.to_lagrange(w.sub(i))
        field.name = name
        with io.VTKFile(comm, args.out / f"{name}.pvd", "w") as file:
            file.write_function(field)
    if comm.rank == 0:
        print(f"\n{study.table()}\n\nThe plot, the table and the last fields are in {args.out}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--family", choices=["RT", "BDM"], default="RT")
    parser.add_argument("--degree", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--dim", type=int, choices=[2, 3], default=2)
    parser.add_argument("--levels", type=int, choices=range(1, 9), help="meshes: 4 in 2D, 3 in 3D")
    parser.add_argument("--solver", choices=SOLVERS, default="direct")
    parser.add_argument("--out", type=Path, default=Path("out/mixed_poisson"), metavar="DIR")
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
