"""A permeable sphere in a uniform magnetic field, in SI units.

    curl (curl A / μ) = 0,  with the tangential part of A = B0 × x / 2 on the boundary.

Any gradient can be added to A, so the matrix is singular. No gauge is needed all the same.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.io.gmsh import MeshData
from ufl import cross, curl, inner

import bernstein_forms as bf

MU_0, B_0 = 4e-7 * np.pi, 1.0
say = PETSc.Sys.Print


def solve(data: MeshData, sphere: int, mu_r: float, degree: int) -> fem.Function:
    """The vector potential."""
    domain = data.mesh
    mu = fem.Function(fem.functionspace(domain, ("DG", 0)))
    mu.x.array[:] = MU_0
    mu.x.array[data.cell_tags.find(sphere)] *= mu_r

    V = bf.functionspace(domain, ("N1curl", degree))
    A, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = inner(curl(A) / mu, curl(v)) * ufl.dx
    L = inner(fem.Constant(domain, np.zeros(3, PETSc.ScalarType)), v) * ufl.dx

    domain.topology.create_connectivity(2, 3)
    uniform = cross(ufl.as_vector([0, 0, B_0]), ufl.SpatialCoordinate(domain)) / 2
    bc = bf.dirichletbc(V, uniform, mesh.exterior_facet_indices(domain.topology))
    problem = bf.LinearProblem(a, L, [bc], petsc_options={"ksp_rtol": 1e-8})
    say(f"{problem.x.size:,} unknowns get the {problem.method} method.")
    problem.solver.setMonitor(lambda _, i, r: i % 10 or say(f"  iteration {i:3}: residual {r:.1e}"))
    return problem.solve()


def main(args: argparse.Namespace) -> None:
    args.out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=args.out).close()
    data = bf.read_mesh_data(args.mesh)
    volumes = {name: tag for name, (dim, tag) in data.physical_groups.items() if dim == 3}
    if args.group not in volumes or data.cell_tags is None:
        raise ValueError(f'{args.mesh} has no volume "{args.group}". It has {list(volumes)}.')
    A = solve(data, volumes[args.group], args.mu, args.degree)

    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    inside = dx(volumes[args.group])
    volume = bf.integrate(1 * inside).real
    found, share = (
        bf.integrate(curl(A)[2] * inside).real / volume,
        volume / bf.integrate(1 * dx).real,
    )
    # Inside, B is uniform. Outside it gains a dipole's field, which the boundary reflects.
    exact = 3 * args.mu * B_0 / (args.mu + 2 + 2 * (args.mu - 1) * share)
    say(f"B in the sphere: {found:.6f} T. In a spherical boundary the formula gives {exact:.6f} T.")
    say(f"relative difference: {abs(found / exact - 1):.1e}")

    B = fem.Function(fem.functionspace(data.mesh, ("DG", max(args.degree - 1, 1), (3,))), name="B")
    bf.interpolate(B, curl(A))
    with io.VTKFile(MPI.COMM_WORLD, args.out / "B.pvd", "w") as file:
        file.write_function(bf.to_lagrange(B))
    bf.plot_slice({"|B| in T": curl(A)}, args.out / "B.png", normal=(0, 1, 0))
    say(f"The field and its picture are in {args.out}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    default = Path(__file__).with_name("meshes") / "sphere.msh"
    parser.add_argument("--mesh", type=Path, default=default, metavar="FILE")
    parser.add_argument("--group", default="sphere", help="the name of the permeable volume")
    parser.add_argument("--mu", type=float, default=1000, help="its relative permeability")
    parser.add_argument("--degree", type=int, choices=range(1, 11), default=3)
    parser.add_argument("--out", type=Path, default=Path("out/magnetostatics"), metavar="DIR")
    arguments = parser.parse_args()
    if not 0 < arguments.mu < np.inf:
        parser.error("--mu must be positive.")
    try:
        main(arguments)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
