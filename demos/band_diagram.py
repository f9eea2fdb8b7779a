"""The bands of a photonic crystal, and its gaps. Needs a complex PETSc.

    curl curl E = λ ε E  in one cell,  with E(x + t) = exp(-i k·t) E(x) for each period t.

For each wave vector k the eigenvalues give frequencies f = a √λ / 2π, in units of c / a. Along a
path in k they form bands, and no wave can have a frequency between two bands. In 2D the
polarisation TM has E across the plane, so that it is a scalar, and TE has E in the plane.
"""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from ufl import curl, grad, inner

import bernstein_forms as bf
from support import command, groups, lattices, reports
from support.command import say


def find_bands(
    crystal: lattices.Crystal, epsilon: fem.Function, ks: np.ndarray, args: argparse.Namespace
) -> np.ndarray:
    """The eigenvalues, with axes (k, band)."""
    domain, n = crystal.data.mesh, crystal.data.mesh.topology.dim
    family, d = ("P", grad) if n == 2 and args.polarisation == "TM" else ("N1curl", curl)
    degree = {2: 4, 3: 3}[n] if args.degree is None else args.degree
    V = bf.functionspace(domain, (family, degree))
    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.dx(degree=2 * degree + 2 * (domain.geometry.cmaps[0].degree - 1))
    a, m = inner(d(E), d(v)) * dx, inner(epsilon * E, v) * dx

    # The faces are matched once. Each k then only sets the phases.
    phases = [fem.Constant(domain, 1 + 0j) for _ in crystal.periods]
    bcs = [bf.periodicbc(V, t, phase) for t, phase in zip(crystal.periods, phases, strict=True)]
    bcs.append(bf.dirichletbc(V, 0, groups.facets_of(crystal.data, args.wall)))

    say(f"{crystal.name}: {V.dofmap.index_map.size_global:,} unknowns of {family} {degree}")
    values = []
    for i, k in enumerate(ks, start=1):
        for phase, t in zip(phases, crystal.periods, strict=True):
            phase.value = np.exp(-1j * k @ t)
        modes = bf.eigenmodes(a, m, bcs, count=args.bands)
        if len(modes) < args.bands:
            raise ValueError("The mesh is too coarse for so many bands.")
        values.append([value for value, _ in modes])
        row = "".join(f"{f:8.4f}" for f in frequencies(values[-1], crystal))
        say(f"k {i:3} of {len(ks)}:{row}")
    return np.array(values)


def frequencies(values: np.typing.ArrayLike, crystal: lattices.Crystal) -> np.ndarray:
    return np.sqrt(values) * np.linalg.norm(crystal.periods[0]) / (2 * np.pi)


def check_long_waves(epsilon: fem.Function, k: np.ndarray, value: float, volume: float) -> None:
    """A long wave sees one ε, from the harmonic mean up to the plain one, which TM sees."""
    whole, mean, inverse = (
        bf.integrate(f * ufl.dx).real for f in (epsilon / epsilon, epsilon, 1 / epsilon)
    )
    if abs(whole / volume - 1) < 1e-6:  # That is so only in a cell without holes.
        seen, low, high = k @ k / value, whole / inverse, mean / whole
        say(f"Long waves see ε = {seen:.5f}, and the means are {low:.5f} and {high:.5f}.")
        outside = max(low / seen - 1, seen / high - 1, 0)
        command.check("Its relative distance from that range", outside, 1e-3, "Check --periods.")


def main(args: argparse.Namespace) -> None:
    crystal = lattices.load(args)
    ks, corners = lattices.k_path(crystal.periods, args)
    epsilon, n = groups.material(crystal.data, crystal.epsilon), ks.shape[1]
    values = find_bands(crystal, epsilon, ks, args)
    gaps = lattices.gaps_of(bands := frequencies(values, crystal))
    say("\n".join(f"A gap from {low:.4f} to {high:.4f} c/a." for low, high in gaps) or "No gap.")

    title = crystal.name.replace("_", " ") + f", {args.polarisation}" * (n == 2)
    reports.draw_bands(args.out / "bands.png", ks, corners, bands, gaps, title)
    columns = [*(f"k{axis}" for axis in "xyz"[:n]), *(f"band_{i + 1}" for i in range(args.bands))]
    rows = [dict(zip(columns, row, strict=True)) for row in np.hstack([ks, bands])]
    reports.write_table(args.out / "bands.csv", rows)
    say(f"The bands and their picture are in {args.out}.\n")

    if not (args.wall or args.path):
        check_long_waves(epsilon, ks[0], values[0, 0], abs(np.linalg.det(crystal.periods[:n])))
    if crystal.published:
        say("MPB gives a gap from {} to {}, to about 1%.".format(*crystal.published))
        edges = bands[:, 0].max(), bands[:, 1].min()
        difference = np.abs(np.divide(edges, crystal.published) - 1).max()
        command.check("The relative difference", difference, 0.01, "Raise --degree.")


if __name__ == "__main__":
    parser = command.parser_for(__doc__, "bands")
    lattices.add_options(parser)
    command.run(main, parser, needs_complex=True)
