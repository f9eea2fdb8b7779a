"""Coupled systems with the default settings and all checks, beside MUMPS with none.

Each time is from the mesh to the solution, in a fresh process with a warm cache, and is the better
of two. MUMPS runs LU and LDLᵀ once each, and the faster one again.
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
        run(*case, "default")  # These two fill the cache.
        run(system, device, 5, 3, MILD, "lu")
        ours = run(*case, "default", rounds=2)
        once = {method: run(*case, method) for method in ("lu", "cholesky")}
        factors = [*once.values(), run(*case, min(once, key=lambda kind: once[kind]["seconds"]))]
        seconds, memory = (min(found[key] for found in factors) for key in ("seconds", "GB"))
        ratios = seconds / ours["seconds"], ours["GB"] / memory
        yield [system, *ours.values(), seconds, memory, *ratios]


def iterations() -> Iterator[list[Any]]:
    for system in SYSTEMS:
        cases = ((degree, contrast) for contrast in (STRONG, 1 / STRONG) for degree in (2, 3, 4))
        found = (run(system, "inclusion", 8, *case, "default") for case in cases)
        yield [system, *(own["iterations"] for own in found)]


def scaling() -> Iterator[list[Any]]:
    """The meshes give 10 to 11 times the unknowns, so the growth is scaled in proportion."""
    for system in SYSTEMS:
        case = system, "inclusion", size_for("inclusion", CELLS[system]), 3, MILD, "default"
        run(*case)
        small = run(*case, rounds=2)
        size = size_for("inclusion", 10.7 * cells(*case[1:3]))
        large = run(*case[:2], size, *case[3:], rounds=2)
        unknowns, *costs = (large[key] / small[key] for key in ("unknowns", "seconds", "GB"))
        yield [system, *large.values(), *(10 * cost / unknowns for cost in costs)]


if __name__ == "__main__":
    parts = [*DEVICES, "iterations", "scaling"]
    columns = ["", "unknowns", "iterations", "seconds", "GB"]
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
            header = [*columns, "times the time", "times the memory"]
            print_table("Ten times the unknowns", header, scaling())
        else:
            header = [*columns, "MUMPS's seconds", "MUMPS's GB", "times faster", "memory"]
            print_table(f"Degree 3 on the {part}", header, speed(part))
