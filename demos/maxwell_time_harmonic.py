"""A plane wave in a lossy medium, with an impedance boundary. Needs the complex build of PETSc.

    curl curl E - k² ε E = 0 in the unit cube,  (curl E) × n - i k E_t = g on its boundary,

where E_t is the tangential part, and the imaginary part of ε makes the wave decay.
"""

import argparse
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import cross, curl, ds, dx, inner

import bernstein_forms as bf

K, EPSILON = 3.0, 2 + 1j


def solve(domain: mesh.Mesh, family: str, degree: int) -> tuple[fem.Function, dict[str, float]]:
    """The discrete field and its errors."""
    V = bf.functionspace(domain, (family, degree))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    direction, polarisation = ufl.as_vector([1, 2, 2]) / 3, ufl.as_vector([2, 1, -2]) / 3
    exact = polarisation * ufl.exp(1j * K * EPSILON**0.5 * ufl.dot(direction, x))
    g = cross(curl(exact), n) - 1j * K * cross(n, cross(exact, n))

    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(curl(E), curl(v)) - K**2 * EPSILON * inner(E, v)) * dx
    a -= 1j * K * inner(cross(E, n), cross(v, n)) * ds
    L = inner(g, v) * ds(degree=2 * degree + 4)
    # The form is indefinite, so LinearProblem assembles it and calls MUMPS.
    E_h = bf.LinearProblem(a, L).solve()

    error, q = E_h - exact, 2 * degree + 4
    return E_h, {
        "L2": bf.error_norm(error, quadrature_degree=q),
        "Hcurl": bf.error_norm(error, curl(error), quadrature_degree=q),
    }


def main(args: argparse.Namespace) -> None:
    comm, study = MPI.COMM_WORLD, bf.ConvergenceStudy()
    for degree in args.degree:
        expected = {"L2": degree + (args.family == "N2curl"), "Hcurl": degree}
        for level in range(args.levels):
            E, errors = solve(
                mesh.create_unit_cube(comm, *[2 + 2 * level] * 3), args.family, degree
            )
            study.add(args.family, degree, E.function_space, errors, expected)
    study.write(args.out)
    E.name = "E"
    with io.VTKFile(comm, args.out / "E.pvd", "w") as file:
        file.write_function(bf.to_lagrange(E))
    PETSc.Sys.Print(
        f"\n{study.table()}\n\nThe plot, the table and the last field are in {args.out}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--family", choices=["N1curl", "N2curl"], default="N1curl")
    parser.add_argument("--degree", type=int, nargs="+", choices=range(1, 13), default=[2, 3])
    parser.add_argument("--levels", type=int, choices=range(1, 9), default=3)
    parser.add_argument("--out", type=Path, default=Path("out/time_harmonic"), metavar="DIR")
    arguments = parser.parse_args()
    if not np.issubdtype(PETSc.ScalarType, np.complexfloating):
        parser.exit(2, "error: this PETSc is real. `make demo-complex` sets up a complex one.\n")
    main(arguments)
