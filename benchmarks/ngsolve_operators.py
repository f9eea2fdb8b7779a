"""NGSolve on the benchmark's form, in a process of its own: FAMILY DIM DEGREE SIZE."""

import json
import sys
from typing import Any

import ngsolve as ng
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

from timing import best


def main(family: str, dim: int, degree: int, size: int) -> None:
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**9)
    if dim == 2:
        mesh = MakeStructured2DMesh(quads=False, nx=size, ny=size)
    else:
        mesh = MakeStructured3DMesh(hexes=False, nx=size, ny=size, nz=size)
    if family == "N1curl":
        space, d = ng.HCurl(mesh, order=degree, type1=True), ng.curl
    elif family == "RT":
        space, d = ng.HDiv(mesh, order=degree - 1, RT=True), ng.div
    else:
        space, d = ng.H1(mesh, order=degree), ng.grad
    u, v = space.TnT()
    c = ng.GridFunction(ng.H1(mesh, order=1))
    c.Set(1 + ng.x)

    def form(**flags: bool) -> Any:
        return ng.BilinearForm(c * d(u) * d(v) * ng.dx + c * u * v * ng.dx, **flags).Assemble()

    x, y = ng.GridFunction(space).vec, ng.GridFunction(space).vec
    x.SetRandom()
    assembled = [form(), form(symmetric=True, symmetric_storage=True)]
    variants = [*assembled, form(matrix_free_bdb=True), form(nonassemble=True)]
    actions = [best(lambda a=a: a.mat.Mult(x, y)) for a in variants]  # type: ignore[misc]
    times = {"action": min(actions), "assembly": min(best(a.Assemble) for a in assembled)}
    print(json.dumps({"dofs": space.ndof} | {key: t / mesh.ne for key, t in times.items()}))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
