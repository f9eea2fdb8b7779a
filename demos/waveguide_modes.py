"""The modes of a waveguide, and their dispersion.

A mode E(x, y) exp(-i β z) solves curl curl E = k² ε E, with E × n = 0 on the walls. Lee, Sun and
Cendes take e = β E_t and p = -i E_z as the unknowns. That makes the problem linear in β²:

    (curl e, curl v) - k² (ε e, v) = -β² [(e + grad p, v + grad q) - k² (ε p, q)].

The right side is indefinite, and any p with e = 0 is a false mode with β = 0. `eigenmodes` leaves
those out. Its lowest value is that of the fundamental mode, and a mode propagates if -β² < 0.
"""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from ufl import curl, grad, inner

import bernstein_forms as bf
from support import command, groups, guides, reports
from support.command import say

Modes = list[tuple[float, list[fem.Function]]]


def sweep(
    epsilon: fem.Function, walls: np.ndarray, ks: np.ndarray, args: argparse.Namespace
) -> list[Modes]:
    """For each wavenumber k in vacuum, the β and the [e, p] of the modes that propagate."""
    domain = epsilon.function_space.mesh
    spaces = [bf.functionspace(domain, (family, args.degree)) for family in ("N1curl", "P")]
    W = ufl.MixedFunctionSpace(*spaces)
    (e, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    dx = ufl.dx(degree=2 * args.degree + 2 * (domain.geometry.cmaps[0].degree - 1))
    k2 = fem.Constant(domain, epsilon.dtype.type(0))
    a = (inner(curl(e), curl(v)) - k2 * inner(epsilon * e, v)) * dx
    m = (inner(e + grad(p), v + grad(q)) - k2 * inner(epsilon * p, q)) * dx
    bcs = [bf.dirichletbc(V, 0, walls) for V in spaces]

    found = []
    for k in ks:
        k2.value = k**2
        modes = bf.eigenmodes(a, m, bcs, count=args.modes)
        found.append([(abs(value) ** 0.5, w) for value, w in modes if value == -abs(value)])
        say(f"k = {k:<9.4g} β / k =", *(f"{beta / k:8.5f}" for beta, _ in found[-1]))
    return found


def main(args: argparse.Namespace) -> None:
    command.require_counts(args, "modes", "steps")
    data = groups.read_filled(args.mesh or guides.ROD)
    if data.mesh.topology.dim != 2:
        raise ValueError(f"{args.mesh} is a volume. Give the guide's cross-section, in triangles.")
    materials = ({} if args.mesh else {"core": guides.EPSILON}) | dict(args.epsilon)
    epsilon = groups.material(data, materials)
    walls = np.concatenate([groups.outside(data.mesh), groups.facets_of(data, args.wall)])

    # By Weyl's law, about k² ∫ε / 2π modes propagate in a closed guide.
    enough = np.sqrt(4 * np.pi * args.modes / bf.integrate(epsilon * ufl.dx).real)
    highest = 2 * np.pi / args.wavelength if args.wavelength else enough if args.mesh else guides.K
    ks = highest * np.arange(1, args.steps + 1) / args.steps
    found = sweep(epsilon, walls, ks, args)
    if not found[-1]:
        raise ValueError("No mode propagates. Give a shorter --wavelength.")

    rows = [
        {"k": k, "mode": i, "beta": beta}
        for k, modes in zip(ks, found, strict=True)
        for i, (beta, _) in enumerate(modes, start=1)
    ]
    is_rod = not (args.mesh or args.epsilon or args.wall or args.wavelength)
    reports.write_table(args.out / "dispersion.csv", rows)
    guides.draw_dispersion(args.out / "dispersion.png", rows, is_rod)
    fields = {f"mode_{i}": e for i, (_, (e, _)) in enumerate(found[-1], start=1)}
    titles = [
        f"|E_t| of mode {row['mode']}, β / k = {row['beta'] / highest:.5f}"
        for row in rows[-len(fields) :]
    ]
    reports.save_fields(fields, titles[:6], "modes", args.out)
    say(f"The curves, the fields and their pictures are in {args.out}.\n")

    if is_rod:  # The six lowest modes have faded before they reach the pipe.
        pairs = zip(found[-1], guides.rod_modes(highest)[:6], strict=False)
        difference = max(abs(beta / exact - 1) for (beta, _), exact in pairs)
        command.check("The difference from a free rod's β", difference, 1e-4, "Raise --degree.")


if __name__ == "__main__":
    parser = command.parser_for(__doc__, "waveguide")
    parser.add_argument("--wall", nargs="+", default=[], metavar="GROUP", help="inner conductors")
    parser.add_argument("--wavelength", type=command.positive, help="the least, in mesh units")
    parser.add_argument("--steps", type=int, default=12, help="how many wavenumbers")
    parser.add_argument("--modes", type=int, default=6)
    parser.add_argument("--degree", type=int, default=3)
    command.run(main, parser)
