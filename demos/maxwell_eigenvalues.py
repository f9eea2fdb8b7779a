"""The modes of a cavity, and with losses their quality factors.

    curl (curl E / μ) = λ ε E,  with E × n = 0 on the walls.

ε and μ are relative, so λ = k² for the wavenumber k in vacuum. Every gradient has λ = 0, and
`eigenmodes` leaves those out.

A loss tangent makes ε complex. A wall of finite conductivity has E_t = Z H × n in place of E_t = 0,
which adds i k (E_t, v_t) / Z to the form. Then k is complex, and Q = |k| / (2 Im k).
"""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from ufl import curl, dot, inner

import bernstein_forms as bf
from support import cavities, command, groups, reports
from support.command import LIGHT, METRES, say

VACUUM_OHMS = 376.730313


def cavity_modes(
    cavity: cavities.Cavity, args: argparse.Namespace
) -> list[tuple[complex, fem.Function]]:
    """The lowest eigenvalues, or those near a frequency, with their fields."""
    data, domain = cavity.data, cavity.data.mesh
    epsilon = groups.permittivity(data, cavity.epsilon, dict(args.loss_tangent))
    mu = groups.material(data, dict(args.mu))

    V = bf.functionspace(domain, (args.family, cavity.degree))
    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    rule = 2 * cavity.degree + 2 * (domain.geometry.cmaps[0].degree - 1)
    dx, ds, n = ufl.dx(degree=rule), ufl.ds(degree=rule), ufl.FacetNormal(domain)
    a = inner(curl(E) / mu, curl(v)) * dx
    m = inner(epsilon * E, v) * dx

    options = {
        "count": args.modes or len(cavity.known) or 6,
        "target": args.near and (2 * np.pi * args.near * METRES[args.unit] / LIGHT) ** 2,
        "petsc_options": cavities.solver_options(args),
    }
    walls = groups.facets_of(data, args.wall)
    if not args.conductivity:
        bc = bf.dirichletbc(V, 0, np.concatenate([groups.outside(domain), walls]))
        return bf.eigenmodes(a, m, [bc], **options)

    # The skin effect gives Z = (1 + i) √(k / 2σ), in units of the vacuum's. Solve with the Z of a
    # typical k, and then scale the small part of each mode's k that is due to the walls.
    sigma = args.conductivity * VACUUM_OHMS * METRES[args.unit]
    typical = np.pi / abs(bf.integrate(1 * dx(domain))) ** (1 / domain.topology.dim)
    Z = fem.Constant(domain, (1 + 1j) * np.sqrt(typical / (2 * sigma)))
    damping = inner(E - dot(E, n) * n, v - dot(v, n) * n) / Z * ds
    modes, bc = [], bf.dirichletbc(V, 0, walls)
    for value, mode in bf.eigenmodes(a, m, [bc], damping=damping, **options):
        loss, energy = (bf.integrate(ufl.replace(f, {E: mode, v: mode})) for f in (damping, m))
        k, due_to_walls = value**0.5, 0.5j * loss.conjugate() / energy
        modes.append(((k + due_to_walls * ((k.real / typical) ** 0.5 - 1)) ** 2, mode))
    return sorted(modes, key=lambda pair: pair[0].real)


def main(args: argparse.Namespace) -> None:
    cavities.check_options(args)
    rows = []
    for name in [args.mesh.stem] if args.mesh else args.domain:
        cavity = cavities.load(name, args)
        say(f"\n{name}: {args.family} of degree {cavity.degree}")
        if not (modes := cavity_modes(cavity, args)):
            raise ValueError(
                "The mesh is too coarse to have a mode. Refine it or raise the degree."
            )
        values = [complex(value) if cavities.is_lossy(args) else value for value, _ in modes]
        rows += reports.mode_rows(name, values, cavity.known, args.unit)
        reports.save_modes(modes, name, args.out)
    reports.write_table(args.out / "eigenvalues.csv", rows)
    say(f"\nThe values, the fields and their pictures are in {args.out}.")


if __name__ == "__main__":
    parser = command.parser_for(__doc__, "eigenvalues")
    cavities.add_options(parser)
    command.run(main, parser)
