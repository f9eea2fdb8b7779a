"""Iteration counts, time and memory of LinearProblem, at relative tolerance 1e-8.

Each time is from the mesh to the solution, in a fresh process with a warm cache. Memory is the
peak above that of the imports, summed over the ranks.
"""

import argparse
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from solver_cases import DERIVATIVES, NGSOLVE, Case
from timing import in_process, print_table

CASES = str(Path(__file__).with_name("solver_cases.py"))
SIZES = {
    "N1curl": {2: 16, 4: 9, 6: 6, 8: 4},
    "P": {2: 28, 4: 14, 6: 9, 8: 6},
    "RT": {2: 15, 4: 9, 6: 6, 8: 4},
}
COLUMNS = ["unknowns", "iterations", "seconds", "GB"]


def launch(cases: list[Case], ranks: int = 1) -> list[dict[str, Any]]:
    return list(in_process(CASES, json.dumps(cases), ranks=ranks))


def counts(cases: list[Case], ranks: int = 1) -> list[Any]:
    return [result["iterations"] for result in launch(cases, ranks)]


def fastest(runs: Iterable[dict[str, Any]]) -> dict[str, Any]:
    return min(runs, key=lambda run: run["seconds"])


def fill_cache(case: Case, ranks: int = 1) -> None:
    launch([case._replace(size=3, wavelengths=case.wavelengths * 3 / case.size)], ranks)


def timed(case: Case, ranks: int = 1, rounds: int = 2) -> dict[str, Any]:
    fill_cache(case, ranks)
    return fastest(launch([case], ranks)[0] for _ in range(rounds))


def ngsolve(case: Case) -> dict[str, Any]:
    """NGSolve at its best. In H1 it may leave the edges out of its coarse space."""
    variants = (
        [{}] if case.family != "P" else [{"wb_withedges": False}, {}][: 1 + (case.degree > 2)]
    )
    return fastest(
        in_process(NGSOLVE, json.dumps(case._asdict() | {"flags": flags})) for flags in variants
    )


def compare(title: str, cases: dict[str, Case], rounds: int = 4) -> None:
    """The two take turns, so that a slow spell of the machine meets both."""

    def row(name: str) -> list[Any]:
        fill_cache(cases[name])
        turns = [(launch([cases[name]])[0], ngsolve(cases[name])) for _ in range(rounds)]
        ours, theirs = map(fastest, zip(*turns, strict=True))
        assert ours["unknowns"] == theirs["unknowns"] or cases[name].twist == "magnet"
        ratios = [theirs["seconds"] / ours["seconds"], ours["GB"] / theirs["GB"]]
        return [
            name,
            *(ours[key] for key in COLUMNS),
            *(theirs[key] for key in COLUMNS[1:]),
            *ratios,
        ]

    header = ["", *COLUMNS, *(f"NGSolve's {key}" for key in COLUMNS[1:]), "times faster", "memory"]
    print_table(title, header, map(row, cases))


def against_ngsolve() -> None:
    cases = {
        f"{f} {r}": Case(f, r, size) for f, sizes in SIZES.items() for r, size in sizes.items()
    }
    compare("Against NGSolve, on a cube", cases)


def magnets() -> None:
    case = Case("N1curl", 4, 9, twist="magnet")
    compare("Magnetostatics, against NGSolve without gradients", {"N1curl 4": case})


def waves() -> None:
    base = Case("N1curl", 4, 9, twist="wave")
    cases = {f"{count} wavelengths": base._replace(wavelengths=count) for count in (1, 2, 3)}
    compare("Time-harmonic N1curl 4 with impedance walls", cases, rounds=2)
    degrees, small = [3, 4, 6, 8], base._replace(size=5, wavelengths=1.5)
    rows = (
        [family, *counts([small._replace(family=family, degree=r) for r in degrees])]
        for family in ("N1curl", "P")
    )
    print_table("Iterations for 1.5 wavelengths on 5³ cubes", ["degree", *degrees], rows)
    runs = {
        "one rank": timed(base._replace(wavelengths=1), rounds=1),
        "two ranks": timed(base._replace(size=16, wavelengths=3), 2, 1),
    }
    rows = ([name, *run.values()] for name, run in runs.items())
    print_table("A sweep, and a million unknowns", ["", *runs["one rank"]], rows)


def other_problems() -> None:
    base = Case("N1curl", 4, 9)
    cases = {
        f"{family} {degree}, unstructured and curved": Case(
            family, degree, size, twist="unstructured"
        )
        for family, sizes in SIZES.items()
        for degree, size in sizes.items()
        if degree in (4, 8)
    }
    cases["N1curl 4, built-in with FFCx and MUMPS"] = base._replace(twist="built-in")
    cases["Mixed Poisson, RT 4"] = Case("RT", 4, 8, twist="mixed")
    cases["Elasticity, P 4"] = Case("P", 4, 10, twist="elastic")
    rows = ([name, *timed(case, rounds=1).values()] for name, case in cases.items())
    print_table("Other problems", ["", *COLUMNS], rows)
    steps = [timed(base._replace(twist="steps", beta=beta)) for beta in (1, 1e4)]
    rows = ([beta, *run.values()] for beta, run in zip((1, 10_000), steps, strict=True))
    print_table("Seconds for a second solve in N1curl 4", ["β/α", *steps[0]], rows)


def scaling() -> None:
    def rows() -> Iterator[list[Any]]:
        for family, sizes in {"P": (40, 20), "N1curl": (20, 12), "RT": (18, 11)}.items():
            for degree, size in enumerate(sizes, start=1):
                small = timed(Case(family, degree, size), rounds=1)
                large = launch([Case(family, degree, round(size * 10 ** (1 / 3) + 0.4))])[0]
                ratios = (large[key] / small[key] for key in ("unknowns", "seconds", "GB"))
                yield [f"{family} {degree}", *large.values(), *ratios]

    ratios = [f"times the {name}" for name in ("unknowns", "time", "memory")]
    print_table("About ten times the unknowns", ["", *COLUMNS, *ratios], rows())


def largest() -> None:
    print_table(
        "N1curl 4 on two ranks", COLUMNS, [list(timed(Case("N1curl", 4, 35), 2, 1).values())]
    )


def iteration_counts() -> None:
    spaces = [Case(family, 4, 4) for family in DERIVATIVES]
    spaces += [Case(family, 4, 16, dim=2) for family in ("P", "N1curl")]
    spaces += [Case("P", 4, 4, twist="elastic"), Case("RT", 4, 4, twist="mixed")]
    degrees = [2, 3, 4, 6, 8, 10]

    def name(case: Case) -> str:
        return f"{case.twist} {case.family} {case.dim}D".strip()

    rows = ([name(case), *counts([case._replace(degree=r) for r in degrees])] for case in spaces)
    print_table("Iterations by degree, on 4³ cubes or 16² squares", ["degree", *degrees], rows)

    variations: dict[str, dict[str, Any]] = {f"β/α = {b:g}": {"beta": b} for b in (1e-4, 1e4)}
    variations |= {twist: {"twist": twist} for twist in ("α jumps", "β jumps", "graded")}
    variations |= {f"plate {a:g}": {"twist": "plate", "aspect": a} for a in (4, 1e4)}
    variations |= {f"layer {a:g}": {"twist": "layer", "aspect": a} for a in (5, 10, 100, 1e4)}

    def row(case: Case) -> list[Any]:
        found = counts([case._replace(size=factor * case.size) for factor in (1, 3)])
        found += [counts([case._replace(size=2 * case.size)], ranks)[0] for ranks in (2, 4)]
        others = [case._replace(**changes) for changes in variations.values()]
        return [name(case), *found, *([""] * len(others) if case.twist else counts(others))]

    header = ["", "h", "h/3", "2 ranks", "4 ranks", *variations]
    print_table("Iterations at degree 4", header, map(row, spaces))


if __name__ == "__main__":
    parts = {
        "ngsolve": against_ngsolve,
        "others": other_problems,
        "iterations": iteration_counts,
        "scaling": scaling,
        "largest": largest,
        "magnets": magnets,
        "waves": waves,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--part",
        nargs="+",
        choices=parts,
        default=list(parts)[:-1],
        help="waves need complex scalars",
    )
    for part in parser.parse_args().part:
        parts[part]()
