"""Coupled systems with the default settings and all checks, beside MUMPS with none.

Each time is from the mesh to the solution, in a fresh process with a warm cache.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from coupled_cases import SYSTEMS, Device
from devices import DEVICES
from timing import fastest, in_process, print_table

CASES = str(Path(__file__).with_name("coupled_cases.py"))
MILD, STRONG = 10, 1e6
"""The contrasts of the part."""


def size_for(system: str, device: str, degree: int, unknowns: int) -> float:
    """That of the first mesh that gives about so many."""

    def count(size: float) -> int:
        spaces = (
            v.ufl_function_space()
            for v in SYSTEMS[system](Device(device, size, 1), degree)[0].arguments()
        )
        return sum(V.dofmap.index_map.size_global * V.dofmap.index_map_bs for V in spaces) // 2

    sizes = np.arange(3, 15, 0.5) if unknowns < 2e5 else np.arange(14, 30, 0.5)
    return next(float(size) for size in sizes if count(size) > 0.93 * unknowns)


def run(*case: Any, rounds: int = 1) -> dict[str, Any]:
    return fastest(in_process(CASES, json.dumps(case)) for _ in range(rounds))


def speed(device: str) -> Iterator[list[Any]]:
    for system in SYSTEMS:
        case = system, device, size_for(system, device, 3, 100_000), 3, MILD
        ours = run(*case, "default", rounds=3)
        run(system, device, 3, 3, MILD, "lu")  # This fills the cache.
        factors = [run(*case, method) for method in ("lu", "cholesky")]
        seconds, memory = (min(found[key] for found in factors) for key in ("seconds", "GB"))
        yield [
            system,
            *ours.values(),
            seconds,
            memory,
            seconds / ours["seconds"],
            ours["GB"] / memory,
        ]


def iterations() -> Iterator[list[Any]]:
    for system in SYSTEMS:
        cases = ((degree, contrast) for contrast in (STRONG, 1 / STRONG) for degree in (2, 3, 4))
        yield [
            system,
            *(run(system, "inclusion", 8, *case, "default")["iterations"] for case in cases),
        ]


def scaling() -> Iterator[list[Any]]:
    for system in SYSTEMS:
        case = system, "inclusion", size_for(system, "inclusion", 3, 100_000), 3, MILD, "default"
        small = run(*case, rounds=3)
        size = size_for(system, "inclusion", 3, round(10.5 * small["unknowns"]))
        large = run(*case[:2], size, *case[3:])
        yield [
            system,
            *large.values(),
            *(large[key] / small[key] for key in ("unknowns", "seconds", "GB")),
        ]


if __name__ == "__main__":
    parts, columns = (
        [*DEVICES, "iterations", "scaling"],
        ["", "unknowns", "iterations", "seconds", "GB"],
    )
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=parts)
    for part in parser.parse_args().part:
        if part == "iterations":
            header = [
                "degree",
                *(f"{r}, contrast {c:g}" for c in (STRONG, 1 / STRONG) for r in (2, 3, 4)),
            ]
            print_table("Iterations on the inclusion", header, iterations())
        elif part == "scaling":
            header = [*columns, *(f"times the {name}" for name in ("unknowns", "time", "memory"))]
            print_table("About ten times the unknowns", header, scaling())
        else:
            header = [*columns, "MUMPS's seconds", "MUMPS's GB", "times faster", "memory"]
            print_table(f"Degree 3 on the {part}", header, speed(part))
