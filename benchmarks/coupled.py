"""Coupled systems with the default settings and all checks, beside MUMPS with none.

Each time is from the mesh to the solution, in a fresh process with a warm cache.
"""

import argparse
import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from coupled_cases import SYSTEMS, Device
from devices import DEVICES
from timing import fastest, in_process, print_table

CASES = str(Path(__file__).with_name("coupled_cases.py"))
MILD, STRONG = 10, 1e6
"""The contrasts of the part."""
CELLS = dict(zip(SYSTEMS, [4100, 2300, 4100, 4100, 2300, 5800, 5800], strict=True))
"""So many give about 100,000 unknowns at degree 3."""


@cache
def cells(device: str, size: float) -> int:
    return int(Device(device, size, 1).mesh.topology.index_map(3).size_global)


def size_for(device: str, wanted: float) -> float:
    """That of the mesh whose number of cells is nearest to a wanted one."""
    sizes = np.arange(5, 11, 0.5) if wanted < 10_000 else np.arange(16, 25)
    return float(min(sizes, key=lambda size: abs(cells(device, size) - wanted)))


def run(*case: Any, rounds: int = 1) -> dict[str, Any]:
    return fastest(in_process(CASES, json.dumps(case)) for _ in range(rounds))


def speed(device: str) -> Iterator[list[Any]]:
    for system in SYSTEMS:
        case = system, device, size_for(device, CELLS[system]), 3, MILD
        ours = run(*case, "default", rounds=3)
        run(system, device, 5, 3, MILD, "lu")  # This fills the cache.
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
        case = system, "inclusion", size_for("inclusion", CELLS[system]), 3, MILD, "default"
        small = run(*case, rounds=3)
        size = size_for("inclusion", 10.7 * cells(*case[1:3]))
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
