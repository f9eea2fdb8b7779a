"""Our side of the solver benchmark. Run as a script, it solves a JSON list of cases."""

import json
import sys
import time
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import div, dx, inner

import bernstein_forms as bf
from devices import PART, mesh_file
from problem import PERMITTIVITY, RELUCTIVITY, Case
from timing import NATIVE, once, peak_memory

DERIVATIVES = {"P": ufl.grad, "N1curl": ufl.curl, "N2curl": ufl.curl, "RT": div, "BDM": div}
Forms = tuple[ufl.Form, ufl.Form, list[fem.DirichletBC]]
MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


def create_mesh(case: Case) -> tuple[mesh.Mesh, mesh.MeshTags | None]:
    if case.device:
        data = bf.read_mesh_data(mesh_file(case.device, case.size))
        return data.mesh, data.cell_tags
    create = mesh.create_unit_square if case.dim == 2 else mesh.create_unit_cube
    domain = create(MPI.COMM_WORLD, *[case.size] * case.dim)
    for level in range(10 if case.twist == "graded" else 0):
        domain.topology.create_entities(1)
        radius = 2.0**-level / 2 + 1e-12
        near = mesh.locate_entities(domain, 1, lambda x, r=radius: x.max(axis=0) <= r)
        domain = mesh.refine(domain, near)[0]
    x = domain.geometry.x[:, : case.dim]
    if case.twist == "plate":
        x[:, -1] /= case.aspect
    elif case.twist == "layer":  # The lowest quarter is squeezed, and the mesh is turned.
        x[:, -1] = np.interp(x[:, -1], [0, 0.25, 1], [0, 0.25 / case.aspect, 0.75])
        x[:] = x @ np.linalg.qr(np.random.default_rng(0).normal(size=(case.dim,) * 2))[0]
    return domain, None


def forms(case: Case, domain: mesh.Mesh, tags: mesh.MeshTags | None, library: Any = bf) -> Forms:
    """`library` has the function that makes the space."""
    cell = domain.basix_cell()
    if case.twist == "mixed":
        parts = [
            bf.element(case.family, cell, case.degree),
            bf.element("DG", cell, case.degree - 1),
        ]
        W = fem.functionspace(domain, basix.ufl.mixed_element(parts))
        (sigma, u), (tau, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
        a = (inner(sigma, tau) + inner(u, div(tau)) + inner(div(sigma), v)) * dx
        return a, inner(random_cells(domain, ()), v) * dx, []
    shape = (case.dim,) if case.twist == "elastic" else None
    V, d = (
        library.functionspace(domain, (case.family, case.degree, shape)),
        DERIVATIVES[case.family],
    )
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    alpha, beta = _coefficients(case, domain, tags)
    if case.twist == "wave":
        return _wave(case, V, beta)
    a = (alpha * inner(d(u), d(v)) + beta * inner(u, v)) * dx
    if case.twist == "elastic":  # Poisson's ratio is 0.3.
        a = (2 * inner(ufl.sym(d(u)), d(v)) + 1.5 * inner(div(u), div(v))) * dx
    domain.topology.create_connectivity(case.dim - 1, case.dim)
    walls = mesh.exterior_facet_indices(domain.topology)
    if library is bf:
        bc = bf.dirichletbc(V, 0, walls)
    else:
        bc = fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, case.dim - 1, walls))
    if case.twist == "magnet":  # The source is a magnetisation, so it is free of divergence.
        return alpha * inner(d(u), d(v)) * dx, inner(random_cells(domain, (3,)), d(v)) * dx, [bc]
    return a, inner(random_cells(domain, u.ufl_shape), v) * dx, [bc]


def _wave(case: Case, V: fem.FunctionSpace, beta: Any) -> Forms:
    """Impedance walls, which need complex scalars."""
    u, v, d = ufl.TrialFunction(V), ufl.TestFunction(V), DERIVATIVES[case.family]
    k, n = fem.Constant(V.mesh, 2 * np.pi * case.wavelengths + 0j), ufl.FacetNormal(V.mesh)
    traces = (u, v) if case.family == "P" else (ufl.cross(u, n), ufl.cross(v, n))
    a = (inner(d(u), d(v)) - k**2 * beta * inner(u, v)) * dx - 1j * k * inner(*traces) * ufl.ds
    return a, inner(random_cells(V.mesh, u.ufl_shape), v) * dx, []


def _coefficients(case: Case, domain: mesh.Mesh, tags: mesh.MeshTags | None) -> tuple[Any, Any]:
    alpha, beta = (fem.Constant(domain, default_scalar_type(c)) for c in (1, case.beta))
    if tags is not None and case.twist == "magnet":
        return by_group(domain, tags, RELUCTIVITY), beta
    if tags is not None:
        return alpha, beta * by_group(domain, tags, PERMITTIVITY)
    if case.twist == "magnet":  # The middle third is iron.
        return _inclusion(domain, 1 / 3, RELUCTIVITY[PART]), beta
    if case.twist.endswith("jumps"):
        jump = _inclusion(domain, 1 / 2, 1e4)
        return (jump, beta) if case.twist.startswith("α") else (alpha, jump)
    return alpha, beta


def by_group(domain: mesh.Mesh, tags: Any, values: dict[int, float]) -> fem.Function:
    c = fem.Function(fem.functionspace(domain, ("DG", 0)))
    c.x.array[:] = 1
    for group, value in values.items():
        c.x.array[tags.find(group)] = value
    return c


def _inclusion(domain: mesh.Mesh, side: float, value: float) -> fem.Function:
    c, n = fem.Function(fem.functionspace(domain, ("DG", 0))), domain.topology.dim
    c.interpolate(lambda x: np.where((abs(x[:n] - 0.5) < side / 2).all(axis=0), value, 1))
    return c


def random_cells(domain: mesh.Mesh, shape: tuple[int, ...]) -> fem.Function:
    f = fem.Function(fem.functionspace(domain, ("DG", 0, shape or None)))
    f.x.array[:] = np.random.default_rng(domain.comm.rank).uniform(0, 1, f.x.array.size)
    f.x.scatter_forward()
    return f


def run(case: Case) -> dict[str, Any]:
    """Solve on all ranks. The clock starts with the mesh made, which the memory includes."""
    comm, solver, imports = MPI.COMM_WORLD, bf.LinearProblem, peak_memory()
    domain, tags = create_mesh(case)
    domain.topology.create_connectivity(case.dim - 1, case.dim)
    comm.barrier()
    start = time.perf_counter()
    a, L, bcs = forms(case, domain, tags, fem if case.twist == "built-in" else bf)
    if case.twist == "built-in":
        options = {"petsc_options": MUMPS, "jit_options": NATIVE, "petsc_options_prefix": "base_"}
        problem = dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, **options)
    else:
        problem = solver(a, L, bcs, petsc_options={"ksp_rtol": 1e-8})
    problem.solve()
    assert problem.solver.getConvergedReason() > 0
    found = {
        "unknowns": problem.x.size,
        "iterations": problem.solver.its if problem.solver.type != "preonly" else "direct",
        "seconds": comm.allreduce(time.perf_counter() - start, MPI.MAX),
        "GB": comm.allreduce(peak_memory() - imports) / 1e9,
    }
    if case.twist == "steps":
        L.coefficients()[0].x.array[:] **= 2
        found["new load"] = once(problem.solve)[0]
        a.constants()[1].value *= 2
        found["new coefficient"] = once(problem.solve)[0]
    return found


if __name__ == "__main__":
    results = [run(Case(*case)) for case in json.loads(sys.argv[1])]
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(results))
