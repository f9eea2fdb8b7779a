"""A periodic cell beside the same box with walls, and a point of its bands beside NGSolve.

Each time is from the mesh to the result, in a fresh process with a warm cache and complex scalars.
The package loads its modules on first use, so the names are imported before the clock starts.
"""

import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from ufl import curl, dx, inner

from bernstein_forms import LinearProblem, eigenmodes, periodicbc
from devices import CRYSTAL
from problem import ANGLES, BANDS, CRYSTAL_PERMITTIVITY, Case
from solver_cases import by_group, create_mesh, forms
from timing import fastest, in_turns, once, peak_memory, print_table

Command = tuple[str, ...]
NGSOLVE, METHODS = str(Path(__file__).with_name("ngsolve_bands.py")), ("arnoldi", "lobpcg")
SOLVES = [
    Case(family, degree, size, device=CRYSTAL)
    for family, degree, size in [
        ("N1curl", 1, 12),
        ("N1curl", 1, 26),
        ("N1curl", 2, 18),
        ("N1curl", 4, 4),
        ("N1curl", 4, 9),
        ("N1curl", 4, 16),
        ("N1curl", 6, 6),
        ("RT", 4, 9),
        ("P", 2, 14),
        ("P", 4, 14),
    ]
] + [
    Case("N1curl", 4, 9, twist=twist, wavelengths=1, device=CRYSTAL) for twist in ("magnet", "wave")
]
POINTS = [Case("N1curl", 4, size, device=CRYSTAL) for size in (4, 5, 7)]


def floquet(V: Any) -> list[Any]:
    return [periodicbc(V, step, np.exp(1j * t)) for step, t in zip(np.eye(3), ANGLES, strict=True)]


def solve(case: Case, domain: Any, tags: Any, is_periodic: bool) -> dict[str, Any]:
    a, L, walls = forms(case, domain, tags)
    bcs = floquet(a.arguments()[0].ufl_function_space()) if is_periodic else walls
    problem = LinearProblem(a, L, bcs, petsc_options={"ksp_rtol": 1e-8})
    problem.solve()
    return {"unknowns": problem.x.size, "iterations": problem.solver.its}


def bands(case: Case, domain: Any, tags: Any, is_periodic: bool) -> dict[str, Any]:
    a, _, walls = forms(case, domain, tags)
    (v, u), epsilon = a.arguments(), by_group(domain, tags, CRYSTAL_PERMITTIVITY)
    bcs = floquet(u.ufl_function_space()) if is_periodic else walls
    modes = eigenmodes(inner(curl(u), curl(v)) * dx, epsilon * inner(u, v) * dx, bcs, count=BANDS)
    return {"unknowns": len(modes[0][1].x.array), "values": [value for value, _ in modes]}


TASKS: dict[str, Callable[..., dict[str, Any]]] = {"solve": solve, "bands": bands}


def both(task: str, case: Case) -> list[Command]:
    return [(__file__, task, json.dumps(case), side) for side in ("periodic", "walls")]


def solve_rows() -> Iterator[list[Any]]:
    for case in SOLVES:
        periodic, walls = in_turns(both("solve", case), rounds=5, is_complex=True)
        figures = [run[key] for key in ("iterations", "seconds") for run in (periodic, walls)]
        name = f"{case.family} {case.degree} {case.twist}"
        yield [name, walls["unknowns"], *figures, periodic["seconds"] / walls["seconds"]]


def band_rows() -> Iterator[list[Any]]:
    for case in POINTS:
        # A first round fills our cache, and finds NGSolve's better method.
        methods = [(NGSOLVE, json.dumps(case._asdict()), name) for name in METHODS]
        _, _, *peers = in_turns([*both("bands", case), *methods], rounds=1, is_complex=True)
        better = peers.index(fastest(peers))
        commands = [*both("bands", case), methods[better]]
        ours, walls, peer = in_turns(commands, rounds=3, is_complex=True)
        peers[better] = peer
        assert all(np.allclose(run["values"], ours["values"], 1e-6) for run in peers)
        seconds = [run["seconds"] for run in (ours, walls, *peers)]
        yield [
            ours["unknowns"],
            *seconds,
            peer["seconds"] / ours["seconds"],
            ours["GB"] / peer["GB"],
        ]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        task, case, imports = TASKS[sys.argv[1]], Case(*json.loads(sys.argv[2])), peak_memory()
        mesh = create_mesh(case)
        seconds, result = once(lambda: task(case, *mesh, sys.argv[3] == "periodic"))
        print(json.dumps(result | {"seconds": seconds, "GB": (peak_memory() - imports) / 1e9}))
    else:
        header = ["", "unknowns", "iterations", "with walls", "seconds", "with walls", "ratio"]
        print_table("A solve in a periodic cell", header, solve_rows())
        header = ["unknowns", "seconds", "with walls", "NGSolve's Arnoldi", "its LOBPCG"]
        print_table("Six bands in N1curl 4", [*header, "times faster", "memory"], band_rows())
