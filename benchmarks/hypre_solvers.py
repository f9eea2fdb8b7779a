"""DOLFINx's own elements with hypre on the solver benchmark's problems, in a process of their own.

The arguments are a case and more options for PETSc, each as JSON.
"""

import json
import sys
import time
from typing import Any

from mpi4py import MPI  # noqa: F401
from petsc4py import PETSc

from dolfinx import fem
from dolfinx.fem import petsc

from problem import Case
from solver_cases import create_mesh, forms
from timing import NATIVE, peak_memory

KINDS = {"P": "boomeramg", "N1curl": "ams", "RT": "ads"}
CG = {"ksp_type": "cg", "ksp_rtol": 1e-8, "ksp_norm_type": "natural", "ksp_max_it": 2000}


def add_complex(pc: PETSc.PC, V: fem.FunctionSpace, case: Case) -> None:
    """AMS and ADS need the maps of the de Rham complex, and those from vector Lagrange fields."""
    domain, degree = V.mesh, case.degree
    edges = V if case.family == "N1curl" else fem.functionspace(domain, ("N1curl", degree))
    scalars, vectors = (fem.functionspace(domain, ("P", degree, shape)) for shape in (None, (3,)))
    pc.setHYPREDiscreteGradient(_sparse(petsc.discrete_gradient(scalars, edges)))
    if case.twist == "magnet":
        pc.setHYPRESetBetaPoissonMatrix(None)
    if case.family == "RT":
        pc.setHYPREDiscreteCurl(_sparse(petsc.discrete_curl(edges, V)))
    if degree == 1 or case.family == "RT":  # For ADS, PETSc insists on them at any degree.
        pc.setCoordinates(scalars.tabulate_dof_coordinates())
    if degree > 1:
        into = {"ND_Pi_Full": edges} | ({"RT_Pi_Full": V} if case.family == "RT" else {})
        maps = {name: _sparse(petsc.interpolation_matrix(vectors, W)) for name, W in into.items()}
        pc.setHYPRESetInterpolations(3, **maps)


def _sparse(matrix: PETSc.Mat) -> PETSc.Mat:
    """Without the round-off with which DOLFINx fills each cell's block. hypre would work on it."""
    matrix.assemble()
    starts, columns, values = matrix.getValuesCSR()
    kept = abs(values) > 1e-12 * abs(values).max()
    ends = kept.cumsum(dtype=starts.dtype)[starts[1:] - 1]
    return PETSc.Mat().createAIJ(matrix.size, csr=([0, *ends], columns[kept], values[kept]))


def solve(case: Case, options: dict[str, Any]) -> dict[str, Any]:
    """FFCx's assembly, and CG with BoomerAMG, AMS or ADS."""
    imports = peak_memory()
    domain, tags = create_mesh(case)
    domain.topology.create_connectivity(2, 3)
    start = time.perf_counter()
    a, L, bcs = forms(case, domain, tags, fem)
    options = CG | {"pc_type": "hypre", "pc_hypre_type": KINDS[case.family]} | options
    problem = petsc.LinearProblem(
        a, L, bcs=bcs, petsc_options=options, petsc_options_prefix="peer_", jit_options=NATIVE
    )
    if case.family != "P":
        add_complex(problem.solver.getPC(), problem.u.function_space, case)
    problem.solve()
    has_converged = problem.solver.getConvergedReason() > 0
    return {
        "unknowns": problem.x.size,
        "iterations": problem.solver.its,
        "seconds": time.perf_counter() - start if has_converged else float("inf"),
        "GB": (peak_memory() - imports) / 1e9,
    }


if __name__ == "__main__":
    print(json.dumps(solve(Case(*json.loads(sys.argv[1])), json.loads(sys.argv[2]))))
