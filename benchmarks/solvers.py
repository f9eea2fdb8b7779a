"""Iteration counts, time and memory of LinearProblem, at relative tolerance 1e-8.

The problem is α (du, dv) + β (u, v) = (f, v) on the unit square or cube with zero trace, or mixed
Poisson. f is constant on each cell, and random, so that no mode is left out.
"""

import argparse
import json
import time
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import div, dx, inner

import bernstein_forms as bf
from timing import in_process, peak_memory, print_table

DERIVATIVES = {"P": ufl.grad, "N1curl": ufl.curl, "N2curl": ufl.curl, "RT": div, "BDM": div}
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native", "-g0"], "timeout": 3600}


class Case(NamedTuple):
    family: str
    dim: int
    degree: int
    size: int
    beta: float = 1.0
    twist: str = ""
    """One of "mixed", "built-in", "graded", "α jumps" and "β jumps"."""


def forms(case: Case, domain: mesh.Mesh) -> tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]:
    cell, library = domain.basix_cell(), fem if case.twist == "built-in" else bf
    if case.twist == "mixed":
        parts = [
            bf.element(case.family, cell, case.degree),
            bf.element("DG", cell, case.degree - 1),
        ]
        W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = (inner(sigma, tau) + inner(u, div(tau)) + inner(div(sigma), v)) * dx
        return a, inner(random_cells(domain, ()), v) * dx, []
    V, d = library.functionspace(domain, (case.family, case.degree)), DERIVATIVES[case.family]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    alpha, beta = fem.Constant(domain, 1.0), fem.Constant(domain, case.beta)
    if case.twist.endswith("jumps"):
        jump = fem.Function(fem.functionspace(domain, ("DG", 0)))
        jump.interpolate(lambda x: np.where((abs(x[: case.dim] - 0.5) < 0.25).all(axis=0), 1e4, 1))
        alpha, beta = (jump, beta) if case.twist.startswith("α") else (alpha, jump)
    wall = fem.locate_dofs_topological(
        V, case.dim - 1, mesh.exterior_facet_indices(domain.topology)
    )
    a = (alpha * inner(d(u), d(v)) + beta * inner(u, v)) * dx
    return (
        a,
        inner(random_cells(domain, u.ufl_shape), v) * dx,
        [fem.dirichletbc(fem.Function(V), wall)],
    )


def random_cells(domain: mesh.Mesh, shape: tuple[int, ...]) -> fem.Function:
    f = fem.Function(fem.functionspace(domain, ("DG", 0, shape or None)))
    f.x.array[:] = np.random.default_rng(domain.comm.rank).uniform(0, 1, f.x.array.size)
    f.x.scatter_forward()
    return f


def unit_mesh(case: Case) -> mesh.Mesh:
    create = mesh.create_unit_square if case.dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[case.size] * case.dim)
    for level in range(10 if case.twist == "graded" else 0):
        domain.topology.create_entities(1)
        near = mesh.locate_entities(
            domain, 1, lambda x, r=2.0**-level: x.max(axis=0) <= r / 2 + 1e-12
        )
        domain = mesh.refine(domain, near)[0]
    domain.topology.create_connectivity(case.dim - 1, case.dim)
    return domain


def run(case: Case) -> dict[str, Any]:
    """Solve on all ranks. The clock starts with the mesh made, so it includes the space."""
    comm, domain = MPI.COMM_WORLD, unit_mesh(case)
    comm.barrier()
    start = time.perf_counter()
    a, L, bcs = forms(case, domain)
    if case.twist == "built-in":
        options = {"petsc_options": MUMPS, "jit_options": NATIVE, "petsc_options_prefix": "base_"}
        problem = dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, **options)
    else:
        problem = bf.LinearProblem(a, L, bcs, petsc_options={"ksp_rtol": 1e-8})
    u = problem.solve()
    seconds = comm.allreduce(time.perf_counter() - start, MPI.MAX)
    assert problem.solver.getConvergedReason() > 0
    return {
        "unknowns": u.function_space.dofmap.index_map.size_global,
        "iterations": problem.solver.its if problem.solver.type != "preonly" else "direct",
        "seconds": seconds,
        "GB": comm.allreduce(peak_memory()) / 1e9,
    }


def launch(cases: list[Case], ranks: int = 1) -> list[dict[str, Any]]:
    return list(in_process(__file__, "--run", json.dumps(cases), ranks=ranks))


def iteration_counts() -> None:
    def counts(cases: list[Case], ranks: int = 1) -> list[Any]:
        return [result["iterations"] for result in launch(cases, ranks)]

    spaces = [(family, dim, "") for dim in (3, 2) for family in DERIVATIVES]
    spaces += [(family, dim, "mixed") for dim in (3, 2) for family in ("RT", "BDM")]
    sizes, degrees = {2: 16, 3: 4}, range(2, 9)
    rows = (
        [
            f"{twist} {f} {n}D".strip(),
            *counts([Case(f, n, r, sizes[n], twist=twist) for r in degrees]),
        ]
        for f, n, twist in spaces
    )
    print_table("Iterations by degree, on 4³ cubes or 16² squares", ["degree", *degrees], rows)

    def variations(family: str, dim: int, twist: str) -> list[Any]:
        base = Case(family, dim, 4, sizes[dim], twist=twist)
        row = counts([base._replace(size=factor * base.size) for factor in (1, 2, 3)])
        row += [counts([base._replace(size=2 * base.size)], ranks)[0] for ranks in (2, 3, 4)]
        others = [base._replace(beta=beta) for beta in (1e-4, 1e4)]
        others += [base._replace(twist=kind) for kind in ("α jumps", "β jumps", "graded")]
        return [f"{twist} {family} {dim}D".strip(), *row, *([""] * 5 if twist else counts(others))]

    header = ["", "h", "h/2", "h/3", *(f"{ranks} ranks" for ranks in (2, 3, 4))]
    header += ["β/α = 1e-4", "β/α = 1e4", "α jumps", "β jumps", "graded"]
    print_table("Iterations at degree 4", header, (variations(*space) for space in spaces))


def times(title: str, runs: list[tuple[str, Case, int]]) -> None:
    def row(name: str, case: Case, ranks: int) -> list[Any]:
        launch([case._replace(size=2)])  # Fill the cache.
        return [name, ranks, *launch([case], ranks)[0].values()]

    header = ["", "ranks", "unknowns", "iterations", "seconds", "peak GB, all ranks"]
    print_table(title, header, (row(*run) for run in runs))


def against_direct() -> None:
    runs = [
        (f"degree {degree}, {name}", Case("N1curl", 3, degree, size, twist=twist), 1)
        for degree, size in [(4, 9), (6, 6)]
        for name, twist in [("LinearProblem", ""), ("built-in and MUMPS", "built-in")]
    ]
    times("N1curl on tetrahedra, against the built-in element", runs)


def scaling() -> None:
    runs = [(f"{s}³ cubes", Case("N1curl", 3, 4, s), ranks) for s in (9, 20) for ranks in (1, 2)]
    times("N1curl 4 on tetrahedra", runs)


if __name__ == "__main__":
    parts = {"iterations": iteration_counts, "direct": against_direct, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--run", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.run:
        results = [run(Case(*case)) for case in args.run]
        if MPI.COMM_WORLD.rank == 0:
            print(json.dumps(results))
    else:
        for part in args.part:
            parts[part]()
