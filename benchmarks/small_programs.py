"""Small programs with our classes, and with DOLFINx's own and MUMPS.

Each runs in a fresh process with a warm cache. It is timed from the mesh to the last solution, and
also as a whole process with its imports.
"""

import json
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem import petsc
from ufl import dx, grad, inner

from timing import in_process, once, print_table

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Library(NamedTuple):
    """What a user swaps."""

    functionspace: Any
    linear: Any
    nonlinear: Any
    options: dict[str, Any]


def ours() -> Library:
    import bernstein_forms as bf

    return Library(bf.functionspace, bf.LinearProblem, bf.NonlinearProblem, {})


def built_in() -> Library:
    options = {"petsc_options": MUMPS, "petsc_options_prefix": "small_"}
    return Library(fem.functionspace, petsc.LinearProblem, petsc.NonlinearProblem, options)


LIBRARIES = {"ours": ours, "DOLFINx": built_in}


def square(library: Library, size: int, degree: int) -> tuple[Any, Any, list[fem.DirichletBC]]:
    """A space, a source and walls."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, size, size)
    V, x = library.functionspace(domain, ("P", degree)), ufl.SpatialCoordinate(domain)
    domain.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(domain.topology))
    source = 50 * ufl.exp(-20 * ((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2))
    return V, source, [fem.dirichletbc(fem.Function(V), wall)]


def poisson(library: Library, degree: int) -> None:
    V, f, bcs = square(library, 8, degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    library.linear(
        inner(grad(u), grad(v)) * dx, inner(f, v) * dx, bcs=bcs, **library.options
    ).solve()


def newton(library: Library, degree: int) -> None:
    V, f, bcs = square(library, 64, degree)
    u, v = fem.Function(V), ufl.TestFunction(V)
    F = (1 + u**2) * inner(grad(u), grad(v)) * dx - inner(f, v) * dx
    library.nonlinear(F, u, bcs=bcs, **library.options).solve()


def sweep(library: Library, degree: int) -> None:
    V, f, bcs = square(library, 48, degree)
    u, v, k = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Constant(V.mesh, default_scalar_type(1)),
    )
    a = (inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx
    problem = library.linear(a, inner(f, v) * dx, bcs=bcs, **library.options)
    for k.value in np.linspace(5, 15, 20):
        problem.solve()


PROGRAMS: dict[str, Callable[[Library, int], None]] = {
    "Poisson on 8² squares": poisson,
    "Newton's method on 64²": newton,
    "20 frequencies on 48²": sweep,
}


def row(name: str, degree: int) -> list[Any]:
    """The two take turns, and the fastest of five runs counts."""
    turns = [
        [once(partial(in_process, __file__, name, key, degree)) for key in LIBRARIES]
        for _ in range(5)
    ]
    (our_whole, our_part), (whole, part) = np.min(turns, axis=0).tolist()
    return [name, degree, our_part, our_part / part, our_whole, our_whole / whole]


if __name__ == "__main__":
    if len(sys.argv) > 1:
        name, key, degree = sys.argv[1:]
        print(json.dumps(once(partial(PROGRAMS[name], LIBRARIES[key](), int(degree)))[0]))
    else:
        header = ["", "degree", "seconds", "times DOLFINx's", "with imports", "times DOLFINx's"]
        print_table("Small programs", header, (row(name, r) for name in PROGRAMS for r in (1, 2)))
