"""Action and assembly of c (du, dv) + c (u, v), with c in P1, against three baselines.

One core, whole calls, microseconds a cell. All but NGSolve run on a mesh with shuffled vertex
numbers. The first run compiles FFCx's baselines, which takes several minutes at degree 8.
"""

import argparse
import ctypes
import gc
import importlib.util
import json
import os
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, create_mesh, create_unit_cube, create_unit_square
from matplotlib.figure import Figure

import bernstein_forms as bf
from bernstein_forms.kernels import arrays
from bernstein_forms.kernels.generation import jit
from dense_baseline import dense_action
from timing import NATIVE, best, in_process, once, peak_memory, print_table

DEGREES = [1, 2, 4, 6, 8]
# Cubes along an axis: for the action, for assembly, and for FFCx's slow assembly.
SIZES = {
    3: {1: (24, 24, 24), 2: (16, 14, 14), 4: (9, 7, 4), 6: (6, 4, 2), 8: (5, 3, 1)},
    2: {1: (256, 256, 256), 2: (128, 128, 128), 4: (64, 64, 64), 6: (48, 40, 24), 8: (40, 24, 12)},
}


def shuffled_cube(dim: int, size: int) -> Mesh:
    """The unit square or cube, with each cell's vertices in a random order."""
    mesh = [create_unit_square, create_unit_cube][dim - 2](MPI.COMM_SELF, *[size] * dim)
    cells = np.random.default_rng(0).permuted(mesh.geometry.dofmaps[0], axis=1)
    element = mesh.ufl_domain().ufl_coordinate_element()
    return create_mesh(MPI.COMM_SELF, cells, element, mesh.geometry.x[:, :dim])


def problem(library: Any, family: str, dim: int, degree: int, size: int) -> tuple[Any, ...]:
    """The form in `library`'s element, its space, its coefficient and the number of cells."""
    mesh = shuffled_cube(dim, size)
    V, c = (
        library.functionspace(mesh, (family, degree)),
        fem.Function(fem.functionspace(mesh, ("P", 1))),
    )
    c.interpolate(lambda x: 1 + x[0])
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    d = {"N1curl": ufl.curl, "RT": ufl.div, "P": ufl.grad}[family]
    return (c * ufl.inner(d(u), d(v)) + c * ufl.inner(u, v)) * ufl.dx, V, c, len(V.dofmap.list)


def ours(family: str, dim: int, degree: int) -> dict[str, float]:
    a, _, _, cells = problem(bf, family, dim, degree, SIZES[dim][degree][0])
    bf.operator(a)
    setup, A = once(lambda: bf.operator(a))
    x, y = A.createVecs()
    x.setRandom()
    times = {"action": best(lambda: A.mult(x, y)) / cells, "operator set-up": setup / cells}
    a, _, c, cells = problem(bf, family, dim, degree, SIZES[dim][degree][1])
    matrix = bf.assemble_matrix(a)

    def assemble() -> None:
        c.x.array[0] += 1e-9  # Or the coefficient would not be evaluated again.
        bf.assemble_matrix(a, out=matrix)

    times["first assembly"] = best(lambda: bf.assemble_matrix(a).destroy()) / cells
    return times | {"assembly": best(assemble) / cells}


def built_in(family: str, dim: int, degree: int) -> tuple[dict[str, float], dict[str, float]]:
    """The times of FFCx and of the dense tables."""
    a, V, c, cells = problem(fem, family, dim, degree, SIZES[dim][degree][0])
    x, y = fem.Function(V), fem.Function(V)
    x.x.array[:] = np.random.default_rng(0).normal(size=x.x.array.size)
    action, dense = fem.form(ufl.action(a, x), jit_options=NATIVE), dense_action(V, family, c)

    def apply() -> None:
        y.x.array[:] = 0
        fem.assemble_vector(y.x.array, action)

    times, blas = (
        {"action": best(apply) / cells},
        {"action": best(lambda: dense(x.x.array)) / cells},
    )
    assert np.linalg.norm(dense(x.x.array) - y.x.array) < 1e-7 * np.linalg.norm(y.x.array)

    a, _, _, cells = problem(fem, family, dim, degree, SIZES[dim][degree][2])
    form = fem.form(a, jit_options=NATIVE)
    matrix = dolfinx.fem.petsc.create_matrix(form)

    def assemble() -> None:
        matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(matrix, form).assemble()

    def first_assembly() -> None:
        new = dolfinx.fem.petsc.assemble_matrix(form)
        new.assemble()
        new.destroy()

    times["first assembly"] = best(first_assembly) / cells
    return times | {"assembly": best(assemble) / cells}, blas


def measure(family: str, dim: int, degree: int) -> dict[str, dict[str, float]]:
    times = {"ours": ours(family, dim, degree)}
    times["FFCx"], times["BLAS"] = built_in(family, dim, degree)
    if importlib.util.find_spec("ngsolve") and degree >= 2:
        script, size = str(Path(__file__).with_name("ngsolve_operators.py")), SIZES[dim][degree][1]
        times["NGSolve"] = in_process(script, family, dim, degree, size)
        V = problem(bf, family, dim, degree, size)[1]
        assert times["NGSolve"].pop("dofs") == V.dofmap.index_map.size_global
    return times


def fastest(rounds: list[dict[str, dict[str, float]]]) -> dict[str, dict[str, float]]:
    """Each method's best time. Rounds far apart in time ride out a shared machine's slow spells."""
    return {
        method: {task: min(times[method][task] for times in rounds) for task in tasks}
        for method, tasks in rounds[0].items()
    }


def report(title: str, times: dict[int, dict[str, dict[str, float]]], panels: Any) -> None:
    degrees, rows = list(times), []
    for task in ["action", "assembly", "first assembly", "operator set-up"]:
        for method in ["ours", "FFCx", "BLAS", "NGSolve"]:
            known = {
                r: 1e6 * t[method][task] for r, t in times.items() if task in t.get(method, {})
            }
            if not known:
                continue
            high = {r: t for r, t in known.items() if r >= 4}
            fit = (
                np.polyfit(np.log([*high]), np.log([*high.values()]), 1)[0] if len(high) > 1 else ""
            )
            if method == "ours":
                rows.append([f"{task}, µs a cell", *known.values(), fit and f"{fit:.1f}"])
            else:
                gains = [
                    known[r] / 1e6 / times[r]["ours"][task] if r in known else "" for r in degrees
                ]
                rows.append([f"… times faster than {method}", *gains, fit and f"{fit:.1f}"])
            if task in panels:
                label = "bernstein-forms" if method == "ours" else method
                label += f", $r^{{{fit:.1f}}}$" if fit else ""
                colour = f"C{['ours', 'FFCx', 'BLAS', 'NGSolve'].index(method)}"
                panels[task].loglog(known.keys(), known.values(), "o-", label=label, color=colour)
    print_table(title, ["degree", *degrees, "exponent in r, from 4"], rows)
    for task, axes in panels.items():
        axes.set(title=f"{title}: {task}", xlabel="degree r", ylabel="µs a cell")
        axes.set_xticks(degrees, degrees)
        axes.minorticks_off()
        axes.legend()
        axes.grid(alpha=0.3)


def footprint(degree: int, size: int, assembled: bool) -> dict[str, float]:
    """In a fresh process: the set-up time, the time an action, and the memory that it adds."""
    a, V, _, cells = problem(bf, "N1curl", 3, degree, size)
    x, y = fem.Function(V), fem.Function(V)
    x.x.array[:], y.x.array[:] = 1, 1
    make = bf.assemble_matrix if assembled else bf.operator
    first = once(lambda: make(problem(bf, "N1curl", 3, degree, 1)[0]))[0]
    before = _resident()
    setup, A = once(lambda: make(a))
    action = best(lambda: A.mult(x.x.petsc_vec, y.x.petsc_vec))
    held = _resident() - before
    return {"cells": cells, "first": first, "setup": setup, "action": action, "MB": held / 1e6}


def _resident() -> float:
    """Resident bytes, with freed memory given back first. Only Linux tells; elsewhere the peak."""
    statm = Path("/proc/self/statm")
    if not statm.exists():
        return peak_memory()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    return int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def costs() -> None:
    cases = {"matrix": (6, 9, 1), "operator": (6, 9, 0), "operator, larger": (6, 20, 0)}
    rows = []
    for name, case in cases.items():
        in_process(__file__, "--footprint", case[0], 1, case[2])  # Fill the cache.
        found = in_process(__file__, "--footprint", *case)
        rows.append([name, *(found[key] for key in ("cells", "MB", "setup", "action"))])
    print_table("N1curl 6 on tetrahedra", ["", "cells", "MB held", "set-up, s", "action, s"], rows)
    rows = []
    for name, assembled in [("operator", 0), ("matrix", 1)]:
        with tempfile.TemporaryDirectory() as os.environ["XDG_CACHE_HOME"]:
            rows.append([name, in_process(__file__, "--footprint", 8, 1, assembled)["first"]])
    print_table("N1curl 8 on tetrahedra, with an empty cache", ["", "first call, s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--family", nargs="+", default=["N1curl", "RT", "P"])
    parser.add_argument("--dim", nargs="+", type=int, default=[3, 2], choices=[2, 3])
    parser.add_argument("--degree", nargs="+", type=int, default=DEGREES, choices=DEGREES)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("out/benchmark"))
    parser.add_argument("--avx2", action="store_true", help="keep our kernels from AVX-512")
    parser.add_argument("--footprint", nargs=3, type=int, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.footprint:
        return print(json.dumps(footprint(*args.footprint)))
    if args.avx2:
        narrower = jit.processor().replace("avx512", "")
        arrays.processor = jit.processor = cache(lambda: narrower)
        jit.FLAGS = [*jit.FLAGS, "-mno-avx512f"]
    args.out.mkdir(parents=True, exist_ok=True)
    for dim in args.dim:
        for family in args.family:
            cells, figure = (
                ["triangles", "tetrahedra"][dim - 2],
                Figure((10, 4), layout="constrained"),
            )
            rounds = [[measure(family, dim, r) for r in args.degree] for _ in range(args.rounds)]
            times = {r: fastest([row[i] for row in rounds]) for i, r in enumerate(args.degree)}
            panels = dict(zip(["action", "assembly"], figure.subplots(1, 2), strict=True))
            report(f"{family} on {cells}", times, panels)
            figure.savefig(args.out / f"{family}-{cells}.png", dpi=100)
    costs()


if __name__ == "__main__":
    main()
