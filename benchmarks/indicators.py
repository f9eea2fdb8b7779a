"""The time that the error indicators take, beside that of the solve."""

import json
import sys
from typing import Any

from mpi4py import MPI  # noqa: F401

import ufl

from bernstein_forms import LinearProblem, error_indicators
from problem import Case
from solver_cases import create_mesh, forms
from timing import in_process, once, print_table

CASES = {
    "P 1": Case("P", 1, 45),
    "P 4": Case("P", 4, 12),
    "N1curl 1": Case("N1curl", 1, 24),
    "N1curl 2": Case("N1curl", 2, 14),
    "N1curl 4": Case("N1curl", 4, 8),
    "N1curl 6": Case("N1curl", 6, 5),
    "RT 4": Case("RT", 4, 7),
    "Mixed Poisson, RT 4": Case("RT", 4, 6, twist="mixed"),
    "Magnetostatics, N1curl 4": Case("N1curl", 4, 9, twist="magnet"),
    "Time-harmonic, N1curl 4": Case("N1curl", 4, 8, twist="wave", wavelengths=1),
    "A poorly resolved wave, N1curl 2": Case("N1curl", 2, 12, twist="wave", wavelengths=2),
    "A small problem in 2D, P 4": Case("P", 4, 10, dim=2),
}


def run(case: Case) -> dict[str, Any]:
    a, L, bcs = forms(case, *create_mesh(case))
    solve, u = once(lambda: LinearProblem(a, L, bcs, petsc_options={"ksp_rtol": 1e-8}).solve())
    estimate, _ = once(lambda: error_indicators(ufl.action(a, u) - L, u, bcs))
    return {"unknowns": len(u.x.array), "solve": solve, "estimate": estimate}


def row(name: str) -> list[Any]:
    """The fastest of three runs. One more fills the cache."""
    runs = in_process(__file__, name, is_complex=CASES[name].twist == "wave")
    solve, estimate = (min(each[key] for each in runs) for key in ("solve", "estimate"))
    return [name, runs[0]["unknowns"], solve, estimate, estimate / solve]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps([run(CASES[sys.argv[1]]) for _ in range(4)]))
    else:
        header = ["", "unknowns", "solve", "indicators", "ratio"]
        print_table("Seconds for the error indicators", header, map(row, CASES))
