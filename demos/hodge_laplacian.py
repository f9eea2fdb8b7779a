"""The Hodge Laplacian for k-forms, and the harmonic fields that holes make.

    σ = δu,  dσ + δdu = f,

where d is grad, curl or div, and δ its adjoint. The kernel is the harmonic fields: one for each
tunnel if k = 1, and one for each void if k = 2. The source problem is solved in a cube with one of
each, and the eigenvalue problem on an annulus, whose harmonic field is dθ = (-y, x) / r².
"""

import argparse
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import curl, div, dx, grad, inner

import bernstein_forms as bf

FAMILIES, DERIVATIVES = ["P", "N1curl", "RT"], [grad, curl, div]


def hodge(k: int, trial: Any, test: Any) -> Any:
    """The integrand of the weak form. Its boundary conditions are natural."""
    (sigma, u), (tau, v), (d, next_d) = trial, test, DERIVATIVES[k - 1 : k + 1]
    return inner(u, d(tau)) - inner(sigma, tau) + inner(d(sigma), v) + inner(next_d(u), next_d(v))


def solve(domain: mesh.Mesh, k: int, degree: int) -> tuple[fem.Function, dict[str, float]]:
    """The harmonic field, and the errors for a smooth solution."""
    Q, V = (bf.functionspace(domain, (family, degree)) for family in FAMILIES[k - 1 : k + 1])
    W, x = ufl.MixedFunctionSpace(Q, V), ufl.SpatialCoordinate(domain)
    (tau, v), (d, next_d) = ufl.TestFunctions(W), DERIVATIVES[k - 1 : k + 1]
    u = ufl.as_vector([ufl.sin(2 * x[i] + 3 * x[(i + 1) % 3]) for i in range(3)])
    sigma, fine = -div(u) if k == 1 else curl(u), dx(degree=2 * degree + 4)

    # The source must have no harmonic part, and the solution gets none.
    (h,) = bf.harmonic_forms(V)
    parts = [
        fem.Constant(domain, PETSc.ScalarType(bf.integrate(inner(w, h) * fine)))
        for w in (d(sigma), u)
    ]
    L = (hodge(k, (sigma, u), (tau, v)) - parts[0] * inner(h, v)) * fine
    problem = bf.LinearProblem(hodge(k, ufl.TrialFunctions(W), (tau, v)) * dx, L)
    sigma_h, u_h = problem.solve()

    PETSc.Sys.Print(f"{problem.method} method, {problem.solver.its} iterations")
    errors = {"dsigma": d(sigma_h - sigma), "u": u_h - u + parts[1] * h, "du": next_d(u_h - u)}
    return h, {
        name: bf.error_norm(e, quadrature_degree=2 * degree + 4) for name, e in errors.items()
    }


def lowest_modes(domain: mesh.Mesh, degree: int) -> tuple[list[float], fem.Function]:
    """The four lowest eigenvalues for k = 1, and the (σ, u) of the first."""
    elements = [bf.element(family, "triangle", degree) for family in FAMILIES[:2]]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a, m = hodge(1, (sigma, u), (tau, v)) * dx, inner(u, v) * dx

    # `eigenmodes` leaves out the fields with λ = 0, so we raise all values by 1.
    modes = bf.eigenmodes(a + m, m, count=4)
    return [value - 1 for value, _ in modes], modes[0][1]


def holed_cube(level: int) -> mesh.Mesh:
    """5³ blocks, less a column along z and one block inside."""
    cube = mesh.create_unit_cube(MPI.COMM_WORLD, *[5 * level] * 3)
    cells = np.arange(cube.topology.index_map(3).size_local, dtype=np.int32)
    blocks = np.floor(5 * mesh.compute_midpoints(cube, 3, cells))
    is_cut = (blocks[:, :2] == 1).all(axis=1) | (blocks == (3, 3, 2)).all(axis=1)
    return mesh.create_submesh(cube, 3, cells[~is_cut])[0]


def annulus(rings: int, sectors: int, degree: int) -> mesh.Mesh:
    """The annulus 1 < r < 2, in curved triangles."""
    i, j = np.divmod(np.arange((rings + 1) * sectors), sectors)
    z = (1 + i / rings) * np.exp(2j * np.pi * j / sectors)
    here, ahead = np.arange(rings * sectors), (i * sectors + (j + 1) % sectors)[i < rings]
    cells = np.hstack([[here, here + sectors, ahead + sectors], [here, ahead, ahead + sectors]]).T
    mine = slice(None if MPI.COMM_WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", "triangle", 1, shape=(2,))
    polygon = mesh.create_mesh(MPI.COMM_WORLD, cells[mine], element, np.c_[z.real, z.imag][mine])
    curved = fem.coordinate_element(
        mesh.CellType.triangle, degree, basix.LagrangeVariant.equispaced
    )
    domain = fem.interpolate_geometry(polygon, curved)
    x, half = domain.geometry.x, np.pi / sectors
    x *= np.cos(np.arctan2(x[:, 1:2], x[:, :1]) % (2 * half) - half) / np.cos(half)
    return domain


def main(args: argparse.Namespace) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=args.out).close()
    study, fields = bf.ConvergenceStudy(), {}
    for k, title in [(1, "k = 1: around the tunnel"), (2, "k = 2: out of the void")]:
        for level in range(1, args.levels + 1):
            fields[title], errors = solve(holed_cube(level), k, args.degree)
            V = fields[title].function_space
            study.add(FAMILIES[k], args.degree, V, errors, dict.fromkeys(errors, args.degree))
    study.write(args.out)
    bf.plot_slice(fields, args.out / "harmonic_fields.png", origin=(0.5, 0.5, 0.51))
    PETSc.Sys.Print(f"\n{study.table()}\n")

    domain = annulus(4, 32, args.degree)
    eigenvalues, w = lowest_modes(domain, args.degree)
    x, u = ufl.SpatialCoordinate(domain), ufl.split(w)[1]
    # The mode has norm 1, with either sign, and the norm of dθ is the root of 2π log 2.
    exact = ufl.perp(x) / inner(x, x) / np.sqrt(2 * np.pi * np.log(2))
    overlap = bf.integrate(inner(u, exact) * dx(degree=8))
    w.x.array[:] *= abs(overlap) / overlap
    distance = bf.error_norm(u - exact, quadrature_degree=2 * args.degree + 2)
    PETSc.Sys.Print("lowest eigenvalues:", *(f"{value:.3e}" for value in eigenvalues))
    PETSc.Sys.Print(f"harmonic forms: {sum(abs(value) < 1e-8 for value in eigenvalues)}")
    PETSc.Sys.Print(f"L2 distance from dθ: {distance:.3e}")
    field = bf.to_lagrange(w.sub(1))
    field.name = "harmonic_form"
    with io.VTKFile(domain.comm, args.out / "harmonic_form.pvd", "w") as file:
        file.write_function(field)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--degree", type=int, choices=range(1, 7), default=3)
    parser.add_argument("--levels", type=int, choices=range(1, 5), default=2)
    parser.add_argument("--out", type=Path, default=Path("out/hodge_laplacian"), metavar="DIR")
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
