"""The time that an adaptive loop takes to reach an error, beside NGSolve's.

Both start from the same coarse mesh, in a fresh process with a warm cache. Each side gets the best
of some settings.
"""

import json
import sys
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, dx, grad, inner

from bernstein_forms import (
    LinearProblem,
    dirichletbc,
    eigenmodes,
    error_indicators,
    functionspace,
    mark,
    refine,
)
from corners import Corner, coarse_mesh, time_to_goal
from timing import fastest, in_turns, print_table

NGSOLVE = str(Path(__file__).with_name("ngsolve_adaptive.py"))
FRACTIONS = 0.5, 0.7
# The energies are from our loop at degrees 5 to 7, and in 3D extrapolated from its last steps.
CASES = [
    Corner("Fichera", "N1curl", 4, 1.5e-2, 2.544848),
    Corner("Fichera", "N1curl", 3, 1.5e-2, 2.544848),
    Corner("Fichera", "N1curl", 2, 3e-2, 2.544848),
    Corner("Fichera", "P", 5, 4e-3, 0.3979689),
    Corner("Fichera", "P", 4, 4e-3, 0.3979689),
    Corner("Fichera", "P", 2, 1e-2, 0.3979689),
    Corner("thick L", "N1curl", 3, 5e-4, 11.3452262252, mode=2),
    Corner("L", "P", 4, 1e-5, 0.2140758026865),
    Corner("L", "N1curl", 4, 1e-7, 1.47562182408, mode=1),
]


def create_mesh(domain: str) -> mesh.Mesh:
    cells, points = coarse_mesh(domain)
    n = points.shape[1]
    element = basix.ufl.element("P", ["triangle", "tetrahedron"][n - 2], 1, shape=(n,))
    return mesh.create_mesh(MPI.COMM_SELF, cells, element, points)


def steps(case: Corner, domain: mesh.Mesh, settings: dict[str, Any]) -> Iterator[tuple[int, float]]:
    while True:
        V = functionspace(domain, (case.family, case.degree))
        u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), domain.topology.dim
        domain.topology.create_connectivity(n - 1, n)
        bcs = [dirichletbc(V, 0, mesh.exterior_facet_indices(domain.topology))]
        if case.mode:
            a, m = inner(curl(u), curl(v)) * dx, inner(u, v) * dx
            value, solution = eigenmodes(a, m, bcs, count=case.mode)[-1]
            F = ufl.action(a - value * m, solution)
        else:
            a = inner(grad(u), grad(v)) * dx
            if case.family != "P":
                a = (inner(curl(u), curl(v)) + inner(u, v)) * dx
            L = inner(fem.Constant(domain, np.ones(V.value_shape)), v) * dx
            problem = LinearProblem(a, L, bcs, petsc_options={"ksp_rtol": case.tolerance})
            solution = problem.solve()
            F, value = ufl.action(a, solution) - L, problem.b.dot(problem.x)
        yield len(solution.x.array) - len(bcs[0].dof_indices()[0]), value
        domain = refine(domain, mark(error_indicators(F, solution, bcs), settings["fraction"]))


def row(case: Corner) -> list[Any]:
    """A first round fills our cache and finds NGSolve's best settings."""
    methods = ["factors"] * (case.domain != "Fichera") + ["bddc"] * (not case.mode)
    methods += ["bddc without edges"] * (case.family == "P")
    ours, theirs = (
        [
            (script, json.dumps(case), json.dumps({"fraction": fraction, "method": method}))
            for fraction, method in product(FRACTIONS, choices)
        ]
        for script, choices in [(__file__, [""]), (NGSOLVE, methods)]
    )
    peers = in_turns([*ours, *theirs], rounds=1)[len(ours) :]
    *own, peer = in_turns([*ours, theirs[peers.index(fastest(peers))]], rounds=3)
    runs, name = (fastest(own), peer), f"{case.domain}, {case.family} {case.degree}"
    figures = [run[key] for key in ("unknowns", "seconds") for run in runs]
    return [name + ", mode" * bool(case.mode), case.goal, *figures, figures[3] / figures[2]]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        given, settings = Corner(*json.loads(sys.argv[1])), json.loads(sys.argv[2])
        print(json.dumps(time_to_goal(given, steps(given, create_mesh(given.domain), settings))))
    else:
        header = ["", "error", "unknowns", "NGSolve's", "seconds", "NGSolve's", "times faster"]
        print_table("Adaptive loops", header, map(row, CASES))
