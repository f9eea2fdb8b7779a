"""NGSolve on the solver benchmark's problems, in a process of its own.

The argument is a JSON object: a case with `flags` for the space, or `{"unstructured": h}`.
"""

import json
import sys
import time
from typing import Any

import ngsolve as ng
import numpy as np
from netgen.csg import unit_cube
from ngsolve.meshes import MakeStructured3DMesh

from timing import peak_memory

BEST = {"condense": True, "symmetric": True, "symmetric_storage": True}


def unstructured(h: float) -> dict[str, Any]:
    """Netgen's mesh of the unit cube."""
    mesh = unit_cube.GenerateMesh(maxh=h)
    cells = mesh.Elements3D().NumPy()["nodes"][:, :4] - 1
    return {"cells": cells.tolist(), "points": mesh.Coordinates().tolist()}


def forms(mesh: Any, case: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The space, and the two sides of the equation."""
    degree, is_wave = case["degree"], case["twist"] == "wave"
    flags = case["flags"] | ({"complex": True} if is_wave else {"dirichlet": ".*"})
    if case["twist"] == "magnet":
        space = ng.HCurl(mesh, order=degree, nograds=True, **flags)
        (u, v), nu = space.TnT(), ng.GridFunction(ng.L2(mesh, order=0))
        outside = sum(ng.IfPos((x - 0.5) ** 2 - 1 / 36, 1, 0) for x in (ng.x, ng.y, ng.z))
        nu.Set(ng.IfPos(outside, 1, 1e-4))
        a = nu * (ng.curl(u) * ng.curl(v) + 1e-6 * u * v) * ng.dx
        return space, a, random_cells(mesh, 3) * ng.curl(v) * ng.dx
    if case["family"] == "N1curl":
        space, d = ng.HCurl(mesh, order=degree, type1=True, **flags), ng.curl
    elif case["family"] == "RT":
        space, d = ng.HDiv(mesh, order=degree - 1, RT=True, **flags), ng.div
    else:
        space, d = ng.H1(mesh, order=degree, **flags), ng.grad
    (u, v), k = space.TnT(), 2 * np.pi * case["wavelengths"]
    a = (d(u) * d(v) + u * v) * ng.dx
    if is_wave:
        a = (d(u) * d(v) - k**2 * u * v) * ng.dx - 1j * k * u.Trace() * v.Trace() * ng.ds
    return space, a, random_cells(mesh, u.dim) * v * ng.dx


def solve(case: dict[str, Any]) -> dict[str, Any]:
    """Static condensation, BDDC with a sparse Cholesky factorisation, and CG."""
    imports, size = peak_memory(), case["size"]
    mesh = MakeStructured3DMesh(hexes=False, nx=size, ny=size, nz=size)
    start = time.perf_counter()
    space, left, right = forms(mesh, case)
    a = ng.BilinearForm(left, **BEST)
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    load, solution = ng.LinearForm(right).Assemble().vec, ng.GridFunction(space).vec
    krylov = ng.CGSolver(
        a.mat, bddc.mat, complex=space.is_complex, tol=1e-8, maxiter=2000, printrates=False
    )
    load.data += a.harmonic_extension_trans * load
    solution.data = krylov * load
    solution.data += a.harmonic_extension * solution
    solution.data += a.inner_solve * load
    return {
        "unknowns": space.ndof,
        "iterations": krylov.GetSteps(),
        "seconds": time.perf_counter() - start,
        "GB": (peak_memory() - imports) / 1e9,
    }


def random_cells(mesh: Any, components: int) -> Any:
    parts = [ng.GridFunction(ng.L2(mesh, order=0)) for _ in range(components)]
    rng = np.random.default_rng(0)
    for part in parts:
        part.vec.FV().NumPy()[:] = rng.uniform(0, 1, len(part.vec))
    return ng.CF(tuple(parts)) if components > 1 else parts[0]


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**8)
    case = json.loads(sys.argv[1])
    print(json.dumps(unstructured(case["unstructured"]) if "unstructured" in case else solve(case)))
