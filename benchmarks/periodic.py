"""A periodic cell beside the same box with walls, and a point of its bands beside NGSolve.

Each time is from the mesh to the result, in a fresh process with a warm cache and complex scalars.
"""

import json
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from ufl import curl, dx, inner

import bernstein_forms as bf
from devices import CRYSTAL
from problem import ANGLES, BANDS, CRYSTAL_PERMITTIVITY, Case
from solver_cases import by_group, create_mesh, forms
from timing import in_process, once, peak_memory, print_table

NGSOLVE = str(Path(__file__).with_name("ngsolve_bands.py"))
SOLVES = [
    Case(family, degree, size, device=CRYSTAL)
    for family, degree, size in [
        ("N1curl", 1, 26),
        ("N1curl", 2, 18),
        ("N1curl", 4, 9),
        ("N1curl", 4, 16),
        ("N1curl", 6, 6),
        ("RT", 4, 9),
        ("P", 4, 14),
    ]
] + [
    Case("N1curl", 4, 9, twist=twist, wavelengths=1, device=CRYSTAL) for twist in ("magnet", "wave")
]
POINTS = [Case("N1curl", 4, size, device=CRYSTAL) for size in (4, 6, 7)]


def floquet(V: Any) -> list[Any]:
    return [
        bf.periodicbc(V, step, np.exp(1j * t)) for step, t in zip(np.eye(3), ANGLES, strict=True)
    ]


def solve(case: Case, domain: Any, tags: Any, is_periodic: bool) -> dict[str, Any]:
    a, L, walls = forms(case, domain, tags)
    bcs = floquet(a.arguments()[0].ufl_function_space()) if is_periodic else walls
    problem = bf.LinearProblem(a, L, bcs, petsc_options={"ksp_rtol": 1e-8})
    problem.solve()
    return {"unknowns": problem.x.size, "iterations": problem.solver.its}


def bands(case: Case, domain: Any, tags: Any, is_periodic: bool) -> dict[str, Any]:
    a, _, walls = forms(case, domain, tags)
    (v, u), epsilon = a.arguments(), by_group(domain, tags, CRYSTAL_PERMITTIVITY)
    bcs = floquet(u.ufl_function_space()) if is_periodic else walls
    modes = bf.eigenmodes(
        inner(curl(u), curl(v)) * dx, epsilon * inner(u, v) * dx, bcs, count=BANDS
    )
    return {"unknowns": len(modes[0][1].x.array), "values": [value for value, _ in modes]}


TASKS: dict[str, Callable[..., dict[str, Any]]] = {"solve": solve, "bands": bands}


def fastest(*commands: tuple[Any, ...], rounds: int = 3) -> list[dict[str, Any]]:
    """The best run of each. They take turns, and the first round may fill the cache."""
    turns = [[in_process(*command, is_complex=True) for command in commands] for _ in range(rounds)]
    return [min(runs, key=lambda run: run["seconds"]) for runs in zip(*turns, strict=True)]


def both(task: str, case: Case) -> list[dict[str, Any]]:
    return fastest(*((__file__, task, json.dumps(case), side) for side in ("periodic", "walls")))


def solve_rows() -> Iterator[list[Any]]:
    for case in SOLVES:
        periodic, walls = both("solve", case)
        figures = [run[key] for key in ("iterations", "seconds") for run in (periodic, walls)]
        name = f"{case.family} {case.degree} {case.twist}"
        yield [name, walls["unknowns"], *figures, periodic["seconds"] / walls["seconds"]]


def band_rows() -> Iterator[list[Any]]:
    for case in POINTS:
        ours, walls = both("bands", case)
        peers = fastest(
            *((NGSOLVE, json.dumps(case._asdict()), m) for m in ("arnoldi", "lobpcg")), rounds=1
        )
        assert all(np.allclose(peer["values"], ours["values"], 1e-6) for peer in peers)
        best = min(peers, key=lambda run: run["seconds"])
        seconds = [run["seconds"] for run in (ours, walls, *peers)]
        yield [
            ours["unknowns"],
            *seconds,
            best["seconds"] / ours["seconds"],
            ours["GB"] / best["GB"],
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
