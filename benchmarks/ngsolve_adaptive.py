"""NGSolve's adaptive loop with its recovery estimator, in a process of its own.

The arguments are a case and the settings, as JSON. The estimator compares each flux with its
interpolant in the space that the exact flux lies in, as NGSolve's tutorials do.
"""

import json
import sys
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import ngsolve as ng
import numpy as np
import scipy.sparse.linalg
from netgen import meshing

from corners import Corner, coarse_mesh, time_to_goal
from ngsolve_bands import with_interiors
from ngsolve_solvers import BEST

FIXED = {"autoupdate": False}
"""Each step makes its own spaces, so the old ones need not follow the mesh."""


def create_mesh(domain: str) -> Any:
    cells, points = coarse_mesh(domain)
    n = points.shape[1]
    is_turned = (np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) > 0) == (n == 3)
    cells[is_turned, :2] = cells[is_turned, 1::-1]
    facets = np.sort(np.concatenate([cells[:, face] for face in combinations(range(n + 1), n)]))
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    mesh = meshing.Mesh(dim=n)
    mesh.AddPoints(np.pad(points, [(0, 0), (0, 3 - n)]))
    for dim, rows in [(n, cells), (n - 1, facets[counts == 1])]:
        mesh.AddElements(dim, mesh.AddRegion(f"{dim}", dim), rows.astype(np.int32), base=0)
    return ng.Mesh(mesh)


def solve(case: Corner, space: Any, method: str) -> tuple[Any, float]:
    """The solution of a source problem, and its energy."""
    (u, v), solution = space.TnT(), ng.GridFunction(space)
    if case.family == "P":
        left, right = ng.grad(u) * ng.grad(v), 1 * v
    else:
        left, right = ng.curl(u) * ng.curl(v) + u * v, ng.CF((1,) * u.dim) * v
    a = ng.BilinearForm(left * ng.dx, **BEST)
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky") if method != "factors" else None
    a.Assemble()
    if bddc is None:
        inverse = a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")
    else:
        inverse = ng.CGSolver(a.mat, bddc.mat, tol=case.tolerance, maxiter=2000, printrates=False)
    load = ng.LinearForm(right * ng.dx).Assemble().vec
    solution.vec.data = with_interiors(a, inverse) * load
    return solution, ng.InnerProduct(load, solution.vec)


def mode(case: Corner, space: Any) -> tuple[Any, float]:
    """By shift and invert, with ARPACK. Our side gets no shift as a hint."""
    (u, v), solution, shift = space.TnT(), ng.GridFunction(space), 0.98 * case.exact
    m = ng.BilinearForm(u * v * ng.dx, symmetric=True).Assemble().mat
    a = ng.BilinearForm((ng.curl(u) * ng.curl(v) - shift * u * v) * ng.dx, **BEST).Assemble()
    step = with_interiors(a, a.mat.Inverse(space.FreeDofs(True), inverse="sparsecholesky")) @ m
    x, y = solution.vec, m.CreateColVector()

    def apply(values: Any) -> Any:
        x.FV().NumPy()[:] = values
        y.data = step * x
        return y.FV().NumPy().copy()

    operator = scipy.sparse.linalg.LinearOperator((len(x),) * 2, apply, dtype=float)
    values, vectors = scipy.sparse.linalg.eigs(operator, 1, ncv=8, tol=case.tolerance**0.5)
    x.FV().NumPy()[:] = vectors[:, 0].real
    return solution, shift + 1 / values[0].real


def indicators(case: Corner, solution: Any, beta: float) -> Any:
    """The squares on the cells."""
    mesh, degree, squares = solution.space.mesh, case.degree, 0
    if case.family == "P":
        fluxes = [(ng.grad(solution), ng.HDiv(mesh, order=degree - 1, **FIXED), 1.0)]
    else:
        of_curl = ng.HCurl if mesh.dim == 3 else ng.H1
        fluxes = [(ng.curl(solution), of_curl(mesh, order=degree - 1, **FIXED), 1.0)]
        fluxes.append((solution, ng.HDiv(mesh, order=degree - 1, **FIXED), beta))
    for flux, space, weight in fluxes:
        recovered = ng.GridFunction(space)
        recovered.Set(flux)
        squares += weight * ng.InnerProduct(flux - recovered, flux - recovered)
    return ng.Integrate(squares, mesh, order=2 * degree, element_wise=True).NumPy()


def steps(case: Corner, mesh: Any, settings: dict[str, Any]) -> Iterator[tuple[int, float]]:
    while True:
        if case.family == "P":
            flags = {"wb_withedges": False} if settings["method"] == "bddc without edges" else {}
            space = ng.H1(mesh, order=case.degree, dirichlet=".*", **FIXED, **flags)
        else:
            space = ng.HCurl(mesh, order=case.degree, type1=True, dirichlet=".*", **FIXED)
        solution, value = mode(case, space) if case.mode else solve(case, space, settings["method"])
        yield sum(space.FreeDofs()), value
        squares = indicators(case, solution, value if case.mode else 1)
        descending = np.sort(squares)[::-1]
        least = descending[
            np.searchsorted(descending.cumsum(), settings["fraction"] * squares.sum())
        ]
        mesh.SetRefinementFlags((squares >= least).tolist())
        mesh.Refine()


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**8)
    given, settings = Corner(*json.loads(sys.argv[1])), json.loads(sys.argv[2])
    print(json.dumps(time_to_goal(given, steps(given, create_mesh(given.domain), settings))))
