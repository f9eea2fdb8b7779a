"""Iteration counts, time and memory of LinearProblem, at relative tolerance 1e-8.

Each time is from the mesh to the solution, in a fresh process with a warm cache. Memory is the
peak above that of the imports, summed over the ranks.
"""

import argparse
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from devices import DEVICES
from problem import Case
from timing import fastest, in_process, print_table

CASES = str(Path(__file__).with_name("solver_cases.py"))
NGSOLVE = str(Path(__file__).with_name("ngsolve_solvers.py"))
HYPRE = str(Path(__file__).with_name("hypre_solvers.py"))
HEADLINE = {
    "N1curl 2": Case("N1curl", 2, 16),
    "N1curl 4": Case("N1curl", 4, 9),
    "N1curl 6": Case("N1curl", 6, 6),
    "Magnetostatics, N1curl 4": Case("N1curl", 4, 9, twist="magnet"),
    "Time-harmonic, N1curl 4": Case("N1curl", 4, 9, twist="wave", wavelengths=1),
    "RT 4": Case("RT", 4, 9),
}
CUBES = {"N1curl": {8: 4}, "P": {2: 28, 4: 14, 6: 9, 8: 6}, "RT": {2: 15, 6: 6, 8: 4}}
"""The sizes of more cases on the cube, by family and degree."""
WITH_HYPRE = {
    "P 1": Case("P", 1, 40),
    "P 2": Case("P", 2, 24),
    "P 4": Case("P", 4, 10),
    "N1curl 1": Case("N1curl", 1, 24),
    "N1curl 2": Case("N1curl", 2, 12),
    "N1curl 4": Case("N1curl", 4, 5),
    "Magnetostatics, N1curl 2": Case("N1curl", 2, 12, twist="magnet"),
    "RT 2": Case("RT", 2, 12),
}
"""These are smaller than the others, since hypre would take minutes at degree 4."""
COLUMNS = ["unknowns", "iterations", "seconds", "GB"]
Peer = Callable[[Case], dict[str, Any]]


def launch(cases: list[Case], ranks: int = 1) -> list[dict[str, Any]]:
    is_complex = any(case.twist == "wave" for case in cases)
    return list(in_process(CASES, json.dumps(cases), ranks=ranks, is_complex=is_complex))


def counts(cases: list[Case], ranks: int = 1) -> list[Any]:
    return [result["iterations"] for result in launch(cases, ranks)]


def fill_cache(case: Case, ranks: int = 1) -> None:
    small = case._replace(size=3, wavelengths=case.wavelengths * 3 / case.size)
    launch([case if case.device else small], ranks)


def timed(case: Case, ranks: int = 1, rounds: int = 2) -> dict[str, Any]:
    fill_cache(case, ranks)
    return fastest(launch([case], ranks)[0] for _ in range(rounds))


def ngsolve(case: Case) -> dict[str, Any]:
    """NGSolve at its best. In H1 it may leave the edges out of its coarse space."""
    variants = [{"wb_withedges": False}] if case.family == "P" else []
    if case.family != "P" or case.degree > 2:  # With the edges, P 2 would be factorised whole.
        variants.append({})
    return fastest(
        in_process(NGSOLVE, json.dumps(case._asdict() | {"flags": flags})) for flags in variants
    )


def hypre(case: Case) -> dict[str, Any]:
    """DOLFINx with hypre at its best, of its multigrid with and without aggressive coarsening."""

    def options(levels: int) -> dict[str, Any]:
        if case.family == "P":
            chosen = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": levels}
            return {f"pc_hypre_boomeramg_{name}": value for name, value in chosen.items()}
        # The same in hypre's numbers, with symmetric Gauss-Seidel.
        kind, parts = ("ads", "amg ams") if case.family == "RT" else ("ams", "amg_alpha amg_beta")
        chosen = {f"{part}_options": f"10,{levels},8,6,4" for part in parts.split()}
        if case.degree > 1:  # The other cycles need maps by component, on which petsc4py crashes.
            chosen |= {"cycle_type": 1} | ({"ams_cycle_type": 1} if kind == "ads" else {})
        return {f"pc_hypre_{kind}_{name}": value for name, value in chosen.items()}

    runs = [(case._replace(size=3), 0), (case, 0), (case, 1)]  # The first fills the cache.
    return fastest([in_process(HYPRE, json.dumps(c), json.dumps(options(n))) for c, n in runs][1:])


def duel(case: Case, peer: Peer, rounds: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """Our fastest run and a peer's. They take turns, so that a slow spell meets both."""
    fill_cache(case)
    turns = [(launch([case])[0], peer(case)) for _ in range(rounds)]
    ours, theirs = map(fastest, zip(*turns, strict=True))
    assert ours["unknowns"] == theirs["unknowns"] or case.twist == "magnet"
    return ours, theirs


def compare(
    title: str, cases: dict[str, Case], rounds: int = 4, peer: Peer = ngsolve
) -> dict[str, float]:
    """Print a row for each case, and give how many times faster we are."""
    speeds = {}

    def row(name: str) -> list[Any]:
        ours, theirs = duel(cases[name], peer, rounds)
        speeds[name] = theirs["seconds"] / ours["seconds"]
        figures = [*(ours[key] for key in COLUMNS), *(theirs[key] for key in COLUMNS[1:])]
        return [name, *figures, speeds[name], ours["GB"] / theirs["GB"]]

    theirs = (f"{peer.__name__}'s {key}" for key in COLUMNS[1:])
    print_table(title, ["", *COLUMNS, *theirs, "times faster", "memory"], map(row, cases))
    return speeds


def headline(rounds: int = 3) -> None:
    """The README's table."""
    rows = []
    for name, case in HEADLINE.items():
        cases = {device: case._replace(device=device) for device in DEVICES} | {"cube": case}
        *speeds, on_cube = compare(name, cases, rounds).values()
        rows.append([name, f"{min(speeds):.1f} to {max(speeds):.1f}", f"{on_cube:.1f}"])
    print_table("Times faster than NGSolve", ["", "Four devices", "Cube"], rows)


def beside_hypre() -> None:
    for device in ("inclusion", "can", ""):
        cases = {name: case._replace(device=device) for name, case in WITH_HYPRE.items()}
        compare(f"Beside DOLFINx with hypre, on the {device or 'cube'}", cases, 1, hypre)


def cubes() -> None:
    cases = {
        f"{f} {r}": Case(f, r, size) for f, sizes in CUBES.items() for r, size in sizes.items()
    }
    compare("More cases on the cube", cases)


def waves() -> None:
    base = Case("N1curl", 4, 9, twist="wave")
    cases = {f"{count} wavelengths": base._replace(wavelengths=count) for count in (2, 3)}
    compare("Time-harmonic N1curl 4 with impedance walls", cases, rounds=2)
    degrees, small = [3, 4, 6, 8], base._replace(size=5, wavelengths=1.5)
    rows = (
        [family, *counts([small._replace(family=family, degree=r) for r in degrees])]
        for family in ("N1curl", "P")
    )
    print_table("Iterations for 1.5 wavelengths on 5³ cubes", ["degree", *degrees], rows)
    large = timed(base._replace(size=16, wavelengths=3), 2, 1)
    print_table("A million complex unknowns on two ranks", COLUMNS, [list(large.values())])


def other_problems() -> None:
    base = Case("N1curl", 4, 9)
    cases = {"N1curl 4, built-in with FFCx and MUMPS": base._replace(twist="built-in")}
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
    spaces = [Case(family, 4, 4) for family in ("P", "N1curl", "N2curl", "RT", "BDM")]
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
        "headline": headline,
        "hypre": beside_hypre,
        "cubes": cubes,
        "others": other_problems,
        "iterations": iteration_counts,
        "scaling": scaling,
        "largest": largest,
        "waves": waves,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--part", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quick", action="store_true", help="the headline only, from single runs")
    arguments = parser.parse_args()
    if arguments.quick:
        headline(rounds=1)
    for part in () if arguments.quick else arguments.part:
        parts[part]()
