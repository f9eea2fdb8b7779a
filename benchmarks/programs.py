"""What a program does besides its linear solve: residuals, norms, output and compiling."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, dx, inner

import bernstein_forms as bf
from timing import NATIVE, best, once, print_table

ROOT = Path(__file__).parents[1]


def cube(size: int, is_curved: bool = False) -> mesh.Mesh:
    domain = mesh.create_unit_cube(MPI.COMM_SELF, size, size, size)
    if is_curved:
        domain = fem.interpolate_geometry(
            domain, fem.coordinate_element(domain.topology.cell_type, 2)
        )
        domain.geometry.x[:] += 0.1 * np.sin(3 * np.roll(domain.geometry.x, 1, axis=1))
    return domain


def residual(V: fem.FunctionSpace, degree: int) -> ufl.Form:
    """That of saturating magnetostatics."""
    A, v = fem.Function(V), ufl.TestFunction(V)
    A.x.array[:] = np.random.default_rng(0).random(A.x.array.size)
    nu = 1 - 0.999 / (1 + inner(curl(A), curl(A)))
    return nu * inner(curl(A), curl(v)) * dx(degree=2 * degree)


def residuals() -> Iterator[list[Any]]:
    for degree, size in [(2, 16), (5, 7), (8, 5)]:
        for is_curved in (False, True):
            domain = cube(size, is_curved)
            F = residual(bf.functionspace(domain, ("N1curl", degree)), degree)
            built_in = residual(fem.functionspace(domain, ("N1curl", degree)), degree)
            form, out = fem.form(built_in, jit_options=NATIVE), bf.assemble_vector(F)
            ours = best(lambda F=F, out=out: bf.assemble_vector(F, out=out))  # type: ignore[misc]
            theirs = best(lambda form=form: fem.assemble_vector(form))  # type: ignore[misc]
            yield [
                degree,
                "curved" if is_curved else "straight",
                1e6 * ours / (6 * size**3),
                theirs / ours,
            ]


def study_step(degree: int) -> dict[str, float]:
    """The seconds for the parts of a convergence study's step, on 384 cells."""
    domain, times = cube(4), {}
    times["space"], V = once(lambda: bf.functionspace(domain, ("N1curl", degree)))
    x, E, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V)
    exact = ufl.as_vector([ufl.sin(i + x[i] + 3 * x[(i + 1) % 3]) for i in range(3)])
    a = (inner(curl(E), curl(v)) + inner(E, v)) * dx
    L = inner(curl(curl(exact)) + exact, v) * dx(degree=2 * degree + 2)
    domain.topology.create_connectivity(2, 3)
    wall = mesh.exterior_facet_indices(domain.topology)
    times["condition"], bc = once(lambda: bf.dirichletbc(V, exact, wall))
    times["load"] = once(lambda: bf.assemble_vector(L))[0]
    solve, found = once(
        lambda: bf.LinearProblem(a, L, [bc], petsc_options={"ksp_rtol": 1e-12}).solve()
    )
    error, q = found - exact, 2 * degree + 4
    times["norms"] = once(
        lambda: [bf.error_norm(*e, quadrature_degree=q) for e in ([error], [error, curl(error)])]
    )[0]
    times["to_lagrange"] = once(lambda: bf.to_lagrange(found))[0]
    return times | {"all these": sum(times.values()), "linear solve": solve - times["load"]}


def cold_demo(degree: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        flags = f"--dim 3 --degree {degree} --levels 2 --solver iterative --out".split()
        command = [sys.executable, str(ROOT / "demos" / "maxwell.py"), *flags, folder]
        environment = os.environ | {"XDG_CACHE_HOME": folder}
        return once(lambda: subprocess.check_output(command, env=environment))[0]


if __name__ == "__main__":
    header = ["degree", "cells", "µs a cell", "times faster than FFCx"]
    print_table("A nonlinear residual in N1curl", header, residuals())
    steps = {degree: [study_step(degree) for _ in range(2)][-1] for degree in (4, 6, 8)}
    rows = ([degree, *times.values()] for degree, times in steps.items())
    print_table("Seconds in a step of a convergence study", ["degree", *steps[4]], rows)
    low, high = cold_demo(2), cold_demo(8)
    header = ["degree 2", "degree 8", "ratio"]
    print_table(
        "Seconds for the Maxwell demo with an empty cache", header, [[low, high, high / low]]
    )
