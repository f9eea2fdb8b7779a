"""The modes of a cavity with perfectly conducting walls, by SLEPc.

    curl curl E = λ E,  with E × n = 0 on the boundary.

Every gradient has λ = 0. To leave those out, the mass matrix M is replaced by M less its part on
the gradients, and the largest μ = 1 / (λ + s) of M E = μ (curl curl + s) E are computed.
"""

import argparse
import csv
from pathlib import Path

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from ufl import curl, grad, inner

import bernstein_forms as bf

Mode = tuple[float, fem.Function]


def cavity_modes(
    domain: mesh.Mesh, family: str, degree: int, count: int, solver: str
) -> list[Mode]:
    """The lowest non-zero eigenvalues, with their fields."""
    n = domain.topology.dim
    V = bf.functionspace(domain, (family, degree))
    Q = bf.functionspace(domain, ("P", degree + (family == "N2curl")))
    domain.topology.create_connectivity(n - 1, n)
    wall = mesh.exterior_facet_indices(domain.topology)
    bcs = [bf.dirichletbc(V, 0, wall), bf.dirichletbc(Q, 0, wall)]

    E, v, p, q = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.TrialFunction(Q),
        ufl.TestFunction(Q),
    )
    dx = ufl.dx(degree=2 * degree + 2 * (domain.geometry.cmaps[0].degree - 1))
    size = domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * dx(domain))).real) ** (1 / n)
    shift = fem.Constant(domain, PETSc.ScalarType(size**-2))
    shifted = linear_solver((inner(curl(E), curl(v)) + shift * inner(E, v)) * dx, bcs, solver)
    laplace = linear_solver(inner(grad(p), grad(q)) * dx, bcs, solver)
    M, G = bf.assemble_matrix(inner(E, v) * dx, bcs, diag=0), bf.exterior_derivative(Q, V)

    class MassWithoutGradients:
        def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
            load, potential = G.createVecRight(), G.createVecRight()
            G.multTranspose(M @ x, load)
            bcs[1].set(load.array)
            laplace.solve(load, potential)
            M.mult(x - G @ potential, y)

    mass = PETSc.Mat().createPython(M.getSizes(), MassWithoutGradients(), domain.comm)
    return lowest_modes(mass, shifted, size**-2, V, count)


def linear_solver(a: ufl.Form, bcs: list[fem.DirichletBC], solver: str) -> PETSc.KSP:
    ksp = PETSc.KSP().create(MPI.COMM_WORLD)
    if solver == "iterative":
        ksp.setPC(bf.preconditioner(a, bcs))
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-12)
    else:
        ksp.setOperators(bf.assemble_matrix(a, bcs))
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")
    ksp.setErrorIfNotConverged(True)
    return ksp


def lowest_modes(
    mass: PETSc.Mat, shifted: PETSc.KSP, shift: float, V: fem.FunctionSpace, count: int
) -> list[Mode]:
    eps = SLEPc.EPS().create(V.mesh.comm)
    eps.setOperators(mass, shifted.getOperators()[0])
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.getST().setKSP(shifted)
    eps.setTolerances(1e-9)
    found: list[Mode] = []
    modes: list[Mode] = []
    start, rng = mass.createVecRight(), np.random.default_rng(V.mesh.comm.rank)
    # A Krylov method can miss copies of a multiple eigenvalue. So search again, away from the
    # modes found, until nothing lower turns up.
    while True:
        start.array[:] = rng.normal(size=start.getLocalSize())
        eps.setInitialSpace(start)
        eps.setDeflationSpace([E.x.petsc_vec for _, E in found])
        eps.setDimensions(max(count - len(modes), 1))
        eps.solve()
        if eps.getConvergedReason() == SLEPc.EPS.ConvergedReason.DIVERGED_ITS:
            raise RuntimeError("The eigensolver did not converge.")
        new = []
        for i in range(eps.getConverged()):
            E = fem.Function(V)
            if (mu := eps.getEigenpair(i, E.x.petsc_vec).real) * shift > 1e-9:
                E.x.scatter_forward()
                new.append((1 / mu - shift, E))
        if not new or (len(modes) == count and new[0][0] > modes[-1][0] * (1 - 1e-8)):
            return modes
        found += new
        # A wall in several pieces holds static fields, which have λ = 0 too.
        modes = sorted((m for m in found if m[0] > 1e-6 * shift), key=lambda m: m[0])[:count]


# M. Dauge's benchmark values, as other codes quote them. The thick L's first is R. Jones's.
PUBLISHED: dict[str, list[float]] = {
    "square": [1, 1, 2, 4, 4, 5, 5, 8, 9, 9],
    "L-shape": [1.47562182408, 3.53403136678, np.pi**2, np.pi**2, 11.3894793979],
    "thick-L": [9.63972384402, 11.3452262252, 13.4036357679, 15.1972519265, 19.5093282458],
    "fichera": [3.220, 5.880, 5.880],
}


def benchmark_mesh(name: str) -> mesh.Mesh:
    """A box less a corner, graded towards the re-entrant edges, where the modes are singular."""

    def graded(*lines: float) -> list[float]:
        return sorted({sign * x for x in (0, *lines, 1) for sign in (-1, 1)})

    lines, removed = {
        "square": ([np.linspace(0, np.pi, 7).tolist()] * 2, 0),
        "L-shape": ([graded(0.5)] * 2, 2),
        "thick-L": ([graded(0.008, 0.06, 0.35)] * 2 + [[0, 0.5, 1]], 2),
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
    # A corner can be graded without flat cells, which would slow the iterative solver.
    for level in range(1, 15 if name == "L-shape" else 0):
        domain.topology.create_entities(1)
        near = mesh.locate_entities(domain, 1, lambda x, r=0.5**level: abs(x).max(axis=0) <= r)
        domain = mesh.refine(domain, near)[0]
    return domain


def main(args: argparse.Namespace) -> None:
    say, rows = PETSc.Sys.Print, []
    for name in [args.mesh.stem] if args.mesh else args.domain:
        domain = bf.read_mesh(args.mesh) if args.mesh else benchmark_mesh(name)
        if not 1 < domain.topology.dim == domain.geometry.dim:
            raise ValueError(
                f"{args.mesh} holds only lines or a surface. Mesh the cavity's inside."
            )
        published = [] if args.mesh else PUBLISHED[name]
        degree = args.degree if args.degree is not None else 6 if domain.topology.dim == 2 else 4
        say(f"\n{name}: {args.family} of degree {degree}")
        modes = cavity_modes(
            domain, args.family, degree, args.modes or len(published) or 6, args.solver
        )
        say(f"{'computed':>18}{'published':>18}{'difference':>12}")
        for i, (value, E) in enumerate(modes):
            known = published[i] if i < len(published) else None
            say(f"{value:18.12g}" + (f"{known:18.12g}{value - known:12.1e}" if known else ""))
            rows.append((name, i + 1, value, known))
            E.name = f"mode_{i + 1}"
        if not modes:
            raise ValueError(
                "The mesh is too coarse to have a mode. Refine it or raise the degree."
            )
        with io.VTKFile(domain.comm, args.out / f"{name}.pvd", "w") as file:
            file.write_function([bf.to_lagrange(E) for _, E in modes])
    if MPI.COMM_WORLD.rank == 0:
        with open(args.out / "eigenvalues.csv", "w", newline="") as table:
            csv.writer(table).writerows([("domain", "mode", "eigenvalue", "published"), *rows])
    say(f"\nThe values and the fields are in {args.out}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--domain", nargs="+", choices=PUBLISHED, default=list(PUBLISHED))
    parser.add_argument("--mesh", type=Path, metavar="FILE", help="your own .msh or .xdmf file")
    parser.add_argument("--family", choices=["N1curl", "N2curl"], default="N1curl")
    parser.add_argument("--degree", type=int, help="default: 6 in 2D, 4 in 3D")
    parser.add_argument("--modes", type=int, choices=range(1, 201), metavar="COUNT")
    parser.add_argument(
        "--solver",
        choices=["direct", "iterative"],
        default="direct",
        help="iterative is slow on the flat cells of thick-L and fichera",
    )
    parser.add_argument("--out", type=Path, default=Path("out/eigenvalues"), metavar="DIR")
    try:
        arguments = parser.parse_args()
        arguments.out.mkdir(parents=True, exist_ok=True)
        main(arguments)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
