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


def solve(family: str, degree: int, size: int, flags: dict[str, bool], **_: Any) -> dict[str, Any]:
    """Static condensation, BDDC with a sparse Cholesky factorisation, and CG."""
    imports = peak_memory()
    mesh = MakeStructured3DMesh(hexes=False, nx=size, ny=size, nz=size)
    start = time.perf_counter()
    if family == "N1curl":
        space, d = ng.HCurl(mesh, order=degree, type1=True, dirichlet=".*", **flags), ng.curl
    elif family == "RT":
        space, d = ng.HDiv(mesh, order=degree - 1, RT=True, dirichlet=".*", **flags), ng.div
    else:
        space, d = ng.H1(mesh, order=degree, dirichlet=".*", **flags), ng.grad
    u, v = space.TnT()
    a = ng.BilinearForm((d(u) * d(v) + u * v) * ng.dx, **BEST)
    bddc = ng.Preconditioner(a, "bddc", inverse="sparsecholesky")
    a.Assemble()
    source = random_cells(mesh, u.dim)
    load, solution = ng.LinearForm(source * v * ng.dx).Assemble().vec, ng.GridFunction(space).vec
    krylov = ng.CGSolver(a.mat, bddc.mat, tol=1e-8, maxiter=2000, printrates=False)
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
    print(
        json.dumps(unstructured(case["unstructured"]) if "unstructured" in case else solve(**case))
    )
