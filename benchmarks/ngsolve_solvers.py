"""NGSolve on the solver benchmark's problems, in a process of its own.

The argument is a JSON object: a case, with `flags` for the space.
"""

import json
import sys
import time
from itertools import combinations
from typing import Any

import meshio
import ngsolve as ng
import numpy as np
from netgen import meshing
from ngsolve.meshes import MakeStructured3DMesh

from devices import CRYSTAL, PART, mesh_file
from problem import PERMITTIVITY, RELUCTIVITY
from timing import peak_memory

BEST = {"condense": True, "symmetric": True, "symmetric_storage": True}


def create_mesh(case: dict[str, Any]) -> Any:
    """A device has the same cells as for us. Only those that are curved get a quadratic map."""
    if not case["device"]:
        return MakeStructured3DMesh(False, *[case["size"]] * 3)
    file = meshio.gmsh.read(mesh_file(case["device"], case["size"]))
    cells = np.concatenate([block.data for block in file.cells])
    groups = np.concatenate(file.cell_data["gmsh:physical"])
    # Netgen wants the vertices before the other nodes, and has the other orientation.
    order = np.argsort(~np.isin(np.arange(len(file.points)), cells[:, :4]), kind="stable")
    points, cells = file.points[order], np.argsort(order)[cells]
    cells = cells[:, [0, 2, 1, 3, 6, 4, 7, 5, 9, 8][: cells.shape[1]]]
    mesh = meshing.Mesh(dim=3)
    mesh.AddPoints(points)
    for group in range(1, groups.max() + 1):
        mesh.SetMaterial(group, str(group))
    ends = np.array(list(combinations(range(4), 2)))[: cells.shape[1] - 4]
    bulges = points[cells[:, 4:]] - points[cells[:, ends]].mean(axis=2)
    is_curved = (np.abs(bulges) > 1e-12).any(axis=(1, 2))
    for cell, group, curved in zip(cells + 1, groups.tolist(), is_curved, strict=True):
        mesh.Add(meshing.Element3D(group, cell[: 10 if curved else 4].tolist()))
    facets = np.concatenate([cells[:, face] for face in combinations(range(4), 3)])
    corners = points[facets]
    is_wall = (np.isclose(corners, 0).all(axis=1) | np.isclose(corners, 1).all(axis=1)).any(axis=1)
    wall = mesh.Add(meshing.FaceDescriptor(surfnr=1, domin=1, bc=1))
    mesh.AddElements(dim=2, index=wall, data=facets[is_wall].astype(np.int32), base=0)
    for axis, step in enumerate(np.eye(3) if case["device"] == CRYSTAL else ()):
        low, high = (np.flatnonzero(np.isclose(points[:, axis], side)) for side in (0, 1))
        images = high[
            np.linalg.norm(points[low, None] + step - points[high], axis=2).argmin(axis=1)
        ]
        for pair in (1 + np.column_stack([low, images])).tolist():
            mesh.AddPointIdentification(*pair, identnr=axis + 1, type=2)
    return ng.Mesh(mesh)


def by_group(mesh: Any, values: dict[int, float]) -> Any:
    return mesh.MaterialCF({str(group): value for group, value in values.items()}, default=1)


def forms(mesh: Any, case: dict[str, Any]) -> tuple[Any, Any, Any]:
    """The space, and the two sides of the equation."""
    degree, is_wave = case["degree"], case["twist"] == "wave"
    flags = case["flags"] | ({"complex": True} if is_wave else {"dirichlet": ".*"})
    if case["twist"] == "magnet":
        space = ng.HCurl(mesh, order=degree, nograds=True, **flags)
        (u, v), nu = space.TnT(), by_group(mesh, RELUCTIVITY)
        if not case["device"]:
            nu = ng.GridFunction(ng.L2(mesh, order=0))
            outside = sum(ng.IfPos((x - 0.5) ** 2 - 1 / 36, 1, 0) for x in (ng.x, ng.y, ng.z))
            nu.Set(ng.IfPos(outside, 1, RELUCTIVITY[PART]))
        a = nu * (ng.curl(u) * ng.curl(v) + 1e-6 * u * v) * ng.dx
        return space, a, random_cells(mesh, 3) * ng.curl(v) * ng.dx
    if case["family"] == "N1curl":
        space, d = ng.HCurl(mesh, order=degree, type1=True, **flags), ng.curl
    elif case["family"] == "RT":
        space, d = ng.HDiv(mesh, order=degree - 1, RT=True, **flags), ng.div
    else:
        space, d = ng.H1(mesh, order=degree, **flags), ng.grad
    (u, v), k = space.TnT(), 2 * np.pi * case["wavelengths"]
    mass = by_group(mesh, PERMITTIVITY) * u * v if case["device"] else u * v
    a = (d(u) * d(v) + mass) * ng.dx
    if is_wave:
        a = (d(u) * d(v) - k**2 * mass) * ng.dx - 1j * k * u.Trace() * v.Trace() * ng.ds
    return space, a, random_cells(mesh, u.dim) * v * ng.dx


def solve(case: dict[str, Any]) -> dict[str, Any]:
    """Static condensation, BDDC with a sparse Cholesky factorisation, and CG."""
    imports = peak_memory()
    mesh = create_mesh(case)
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
    print(json.dumps(solve(json.loads(sys.argv[1]))))
