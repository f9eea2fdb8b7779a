"""The six lowest modes of a loaded cavity, beside one definite solve on the same mesh."""

import json
import sys
from typing import Any

from mpi4py import MPI  # noqa: F401

from ufl import curl, dx, inner

import bernstein_forms as bf
from problem import PERMITTIVITY, Case
from solver_cases import by_group, create_mesh, forms
from solvers import timed
from timing import in_process, once, print_table

CASES = [
    Case("N1curl", degree, size, device=device)
    for device, degree, size in [
        ("inclusion", 4, 10),
        ("inclusion", 2, 18),
        ("can", 4, 9),
        ("inclusion", 4, 6),
        ("inclusion", 4, 4),
    ]
]
MAX_DIRECT = 60_000


def modes(case: Case, options: dict[str, Any]) -> float:
    """The seconds from the mesh to the modes."""
    domain, tags = create_mesh(case)

    def find() -> None:
        a, _, bcs = forms(case, domain, tags)
        v, u = a.arguments()
        m = by_group(domain, tags, PERMITTIVITY) * inner(u, v) * dx
        bf.eigenmodes(inner(curl(u), curl(v)) * dx, m, bcs, petsc_options=options)

    return once(find)[0]


def row(case: Case) -> list[Any]:
    """The faster of two runs counts, so the first may fill the cache."""

    def seconds(options: dict[str, Any]) -> float:
        return float(min(in_process(__file__, json.dumps([case, options])) for _ in range(2)))

    solve = timed(case)
    default = seconds({})
    factors = seconds({"pc_type": "cholesky"}) if solve["unknowns"] <= MAX_DIRECT else ""
    return [
        case.device,
        case.degree,
        solve["unknowns"],
        default,
        default / solve["seconds"],
        factors,
    ]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        given, options = json.loads(sys.argv[1])
        print(json.dumps(modes(Case(*given), options)))
    else:
        header = ["", "degree", "unknowns", "seconds", "in solves", "seconds with factors"]
        print_table("Six modes in N1curl", header, map(row, CASES))
