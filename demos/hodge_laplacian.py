"""The Hodge Laplacian for 1-forms on an annulus, and the harmonic form that the hole makes.

    σ = -div u,  grad σ + curl curl u = λ u,  with u·n = 0 and curl u = 0 on the boundary.

There is one zero eigenvalue for each hole. Its field is dθ = (-y, x) / r², up to a factor.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI
from petsc4py import PETSc

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import curl, dx, grad, inner

import bernstein_forms as bf


def lowest_modes(domain: mesh.Mesh, degree: int) -> tuple[list[float], fem.Function]:
    """The four lowest eigenvalues, and the (σ, u) of the first."""
    elements = [bf.element(family, "triangle", degree) for family in ("P", "N1curl")]
    W = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (inner(u, grad(tau)) - inner(sigma, tau) + inner(grad(sigma), v)) * dx
    a += inner(curl(u), curl(v)) * dx
    m = inner(u, v) * dx

    # `eigenmodes` leaves out the fields with λ = 0, so we raise all values by 1.
    modes = bf.eigenmodes(a + m, m, count=4)
    return [value - 1 for value, _ in modes], modes[0][1]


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
    parser.add_argument("--out", type=Path, default=Path("out/hodge_laplacian"), metavar="DIR")
    try:
        main(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
