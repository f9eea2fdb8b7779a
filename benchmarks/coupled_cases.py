"""Coupled systems in SI units, in a device 10 cm wide whose part differs from the air.

Run as a script, it solves one of them by our default method, or by MUMPS's "lu" or "cholesky".
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import curl, div, dx, grad, inner, sym

import bernstein_forms as bf
from devices import PART, TRACE, mesh_file
from solver_cases import by_group, random_cells
from timing import peak_memory

WIDTH, MU, EPSILON = 0.1, 4e-7 * np.pi, 8.854e-12
Forms = tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]


class Device:
    """A mesh with what the systems need of it."""

    def __init__(self, name: str, size: float, contrast: float) -> None:
        data = bf.read_mesh_data(mesh_file(name, size))
        self.mesh, self._tags, self.contrast = data.mesh, data.cell_tags, contrast
        self.mesh.topology.create_connectivity(2, 3)
        self.mesh.topology.create_connectivity(3, 3)
        self.walls = mesh.exterior_facet_indices(self.mesh.topology)
        self.top = mesh.locate_entities_boundary(self.mesh, 2, lambda x: x[2] > 1 - 1e-9)
        self.cup = np.setdiff1d(self.walls, self.top)
        self.mesh.geometry.x[:] *= WIDTH

    def material(self, air: float, part: float) -> fem.Function:
        values = by_group(self.mesh, self._tags, {PART: 0, TRACE: 0})
        values.x.array[:] = np.where(values.x.array, air, part)
        return values

    def fields(self, *elements: tuple[Any, ...]) -> tuple[list[fem.FunctionSpace], Any, Any]:
        spaces = [bf.functionspace(self.mesh, element) for element in elements]
        W = ufl.MixedFunctionSpace(*spaces)
        return spaces, ufl.TrialFunctions(W), ufl.TestFunctions(W)

    def load(self, v: Any) -> ufl.Form:
        """It is random on each cell, so that no mode is left out."""
        return inner(random_cells(self.mesh, v.ufl_shape), v) * dx


def hodge(device: Device, r: int, k: int) -> Forms:
    families, d = ["P", "N1curl", "RT"][k - 1 : k + 1], [grad, curl, div][k - 1 : k + 1]
    _, (sigma, u), (tau, v) = device.fields(*((family, r) for family in families))
    a = inner(u, d[0](tau)) + inner(d[0](sigma), v) - inner(sigma, tau)
    a += device.material(1, 1 / device.contrast) * inner(d[1](u), d[1](v))
    return a * dx, device.load(v), []


def kikuchi(device: Device, r: int) -> Forms:
    """Magnetostatics with a multiplier, which is zero since the source is a magnetisation."""
    spaces, (A, p), (v, q) = device.fields(("N1curl", r), ("P", r))
    a = device.material(1 / MU, 1 / (device.contrast * MU)) * inner(curl(A), curl(v))
    a += inner(grad(p), v) + inner(A, grad(q))
    return a * dx, device.load(curl(v)), [bf.dirichletbc(V, 0, device.walls) for V in spaces]


def eddy_currents(device: Device, r: int) -> Forms:
    """A step of 1 ms in A and V, with no gauge. The air around the steel has no V."""
    (W, Q), (A, V), (v, t) = device.fields(("N1curl", r), ("P", r))
    sigma, nu = device.material(0, 6e6 / 1e-3), device.material(1 / MU, 1 / (device.contrast * MU))
    a = nu * inner(curl(A), curl(v)) + sigma * inner(A + grad(V), v + grad(t))
    steel = fem.locate_dofs_topological(Q, 3, np.flatnonzero(sigma.x.array).astype(np.int32))
    air = np.setdiff1d(np.arange(len(fem.Function(Q).x.array), dtype=np.int32), steel)
    bcs = [bf.dirichletbc(W, 0, device.walls), fem.dirichletbc(fem.Function(Q), air)]
    x = ufl.SpatialCoordinate(device.mesh)
    return a * dx, inner(ufl.as_vector([-x[1], x[0], 0]), v) * dx, bcs


def maxwell_step(device: Device, r: int) -> Forms:
    """Backward Euler for E and B, made symmetric. In a step, light goes 3 cm."""
    spaces, (E, B), (v, w) = device.fields(("N1curl", r), ("RT", r))
    step, epsilon = 1e-10, device.material(EPSILON, device.contrast * EPSILON)
    a = epsilon / step * inner(E, v) - (inner(B, curl(v)) + inner(B / step + curl(E), w)) / MU
    return a * dx, device.load(v), [bf.dirichletbc(V, 0, device.walls) for V in spaces]


def stokes(device: Device, r: int) -> Forms:
    """Taylor and Hood's pair, for a viscous part in a cup of water."""
    (V, _), (u, p), (v, q) = device.fields(("P", r, (3,)), ("P", r - 1))
    a = 2 * device.material(1e-3, 1e-3 * device.contrast) * inner(sym(grad(u)), grad(v))
    a -= inner(p, div(v)) + inner(div(u), q)
    return a * dx, device.load(v), [bf.dirichletbc(V, 0, device.cup)]


def biot(device: Device, r: int) -> Forms:
    """A step of 1 s for clay in sand, which drains at the top."""
    (V, Q), (u, p), (v, q) = device.fields(("P", r, (3,)), ("P", r - 1))
    a = 2e7 * inner(sym(grad(u)), grad(v)) + 1.5e7 * inner(div(u), div(v))
    a -= inner(p, div(v)) + inner(div(u), q) + 1e-10 * inner(p, q)
    a -= device.material(1e-8, 1e-8 / device.contrast) * inner(grad(p), grad(q))
    bcs = [bf.dirichletbc(V, 0, device.cup), bf.dirichletbc(Q, 0, device.top)]
    return a * dx, device.load(v), bcs


SYSTEMS: dict[str, Callable[[Device, int], Forms]] = {
    "Hodge 1": lambda device, r: hodge(device, r, 1),
    "Hodge 2": lambda device, r: hodge(device, r, 2),
    "Kikuchi": kikuchi,
    "A-V": eddy_currents,
    "E and B": maxwell_step,
    "Stokes": stokes,
    "Biot": biot,
}


def by_mumps(a: ufl.Form, L: ufl.Form, bcs: list[fem.DirichletBC], kind: str) -> tuple[int, int]:
    """With our fast assembly and no check. A-V is singular, and needs null pivots. The matching
    of rows would only cost time."""
    A = bf.assemble_matrix(a, bcs)
    ksp, (x, b) = PETSc.KSP().create(A.comm), A.createVecs()
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.pc.setType(kind)
    ksp.pc.setFactorSolverType("mumps")
    ksp.pc.setFactorSetUpSolverType()
    for setting, value in {6: 0, 12: 1, 14: 100, 24: 1}.items():
        ksp.pc.getFactorMatrix().setMumpsIcntl(setting, value)
    b.set(1)
    ksp.solve(b, x)
    assert ksp.getConvergedReason() > 0
    return x.size, 1


def run(
    system: str, name: str, size: float, degree: int, contrast: float, method: str
) -> dict[str, Any]:
    """The clock starts with the mesh made, which the memory includes."""
    comm, solver, imports = MPI.COMM_WORLD, bf.LinearProblem, peak_memory()
    device, start = Device(name, size, contrast), time.perf_counter()
    forms = SYSTEMS[system](device, degree)
    if method == "default":
        (problem := solver(*forms)).solve()
        assert problem.method == "iterative", problem.reason
        unknowns, iterations = problem.x.size, problem.solver.its
    else:
        unknowns, iterations = by_mumps(*forms, method)
    return {
        "unknowns": unknowns,
        "iterations": iterations,
        "seconds": comm.allreduce(time.perf_counter() - start, MPI.MAX),
        "GB": comm.allreduce(peak_memory() - imports) / 1e9,
    }


if __name__ == "__main__":
    print(json.dumps(run(*json.loads(sys.argv[1]))))
