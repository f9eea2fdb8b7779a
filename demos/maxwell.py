"""The Maxwell source problem on the unit square or cube: a convergence study.

    curl curl E + E = f,

with the tangential part of E given on the boundary.
Run it with `python`, or with `mpiexec -n 2 python`.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI

import ufl
from dolfinx import fem, io, mesh
from ufl import curl, dx, inner

import bernstein_forms as bf

SOLVERS: dict[str, dict] = {"direct": {"pc_type": "cholesky"}, "iterative": {"ksp_rtol": 1e-12}}


def solve(
    domain: mesh.Mesh, family: str, degree: int, solver: str
) -> tuple[fem.Function, dict[str, float]]:
    """The discrete field and its errors."""
    V = bf.functionspace(domain, (family, degree))

    x, n = ufl.SpatialCoordinate(domain), domain.topology.dim
    exact = ufl.as_vector([ufl.sin(i + x[i] + 3 * x[(i + 1) % n]) for i in range(n)])
    f = curl(curl(exact)) + exact

    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(curl(E), curl(v)) + inner(E, v)) * dx
    L = inner(f, v) * dx(degree=2 * degree + 2)

    domain.topology.create_connectivity(n - 1, n)
    bc = bf.dirichletbc(V, exact, mesh.exterior_facet_indices(domain.topology))
    E_h = bf.LinearProblem(a, L, [bc], petsc_options=SOLVERS[solver]).solve()

    error, q = E_h - exact, 2 * degree + 4
    return E_h, {
        "L2": bf.error_norm(error, quadrature_degree=q),
        "Hcurl": bf.error_norm(error, curl(error), quadrature_degree=q),
    }


def main(args: argparse.Namespace) -> None:
    comm, study = MPI.COMM_WORLD, bf.ConvergenceStudy()
    create = mesh.create_unit_square if args.dim == 2 else mesh.create_unit_cube
    for degree in args.degree:  # Refuse a bad degree before any work is done.
        bf.element(args.family, ["triangle", "tetrahedron"][args.dim - 2], degree)
    args.out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=args.out).close()
    for degree in args.degree:
        expected = {"L2": degree + (args.family == "N2curl"), "Hcurl": degree}
        for level in range(args.levels or 6 - args.dim):
            domain = create(comm, *[2 ** (level + 4 - args.dim)] * args.dim)
            E, errors = solve(domain, args.family, degree, args.solver)
            study.add(args.family, degree, E.function_space, errors, expected)
    study.write(args.out)
    E.name = "E"
    with io.VTKFile(comm, args.out / "E.pvd", "w") as file:
        file.write_function(bf.to_lagrange(E))
    if comm.rank == 0:
        print(f"\n{study.table()}\n\nThe plot, the table and the last field are in {args.out}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--family", choices=["N1curl", "N2curl"], default="N1curl")
    parser.add_argument("--degree", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--dim", type=int, choices=[2, 3], default=2)
    parser.add_argument("--levels", type=int, choices=range(1, 9), help="meshes: 4 in 2D, 3 in 3D")
    parser.add_argument("--solver", choices=SOLVERS, default="direct")
    parser.add_argument("--out", type=Path, default=Path("out/maxwell"), metavar="DIR")
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
