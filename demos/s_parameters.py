"""The S-parameters of a waveguide device over a band of frequencies. Needs a complex PETSc.

    curl curl E - k² ε E = 0,  with E × n = 0 on the metal, for time as exp(iωt).

Each port is the end of a rectangular guide, whose mode TE10 has the field e and travels as
exp(-iβz). There a wave of amplitude A comes in, and any wave goes out freely:

    n × curl E = i β (E_t - 2 A e).

The wave that goes out has the amplitude (E, e) - A. It carries a power of β times its square.
"""

import argparse

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData
from ufl import cross, curl, inner

import bernstein_forms as bf
from support import MESHES, command, groups, ports, reports
from support.command import LIGHT, METRES, say


def sweep(
    data: MeshData, epsilon: fem.Function, ks: np.ndarray, args: argparse.Namespace
) -> tuple[np.ndarray, np.ndarray]:
    """S with axes (k, port out, port in), and the share of each port's power that is absorbed."""
    domain, ends = data.mesh, [ports.find_port(data, name, epsilon) for name in args.ports]
    k = fem.Constant(domain, 0j)
    beta, A = (fem.Constant(domain, np.zeros(len(ends), complex)) for _ in range(2))

    V = bf.functionspace(domain, ("N1curl", args.degree))
    E, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    dx = ufl.dx(degree=2 * args.degree + 2 * (domain.geometry.cmaps[0].degree - 1))
    a, L = (inner(curl(E), curl(v)) - k * k * inner(epsilon * E, v)) * dx, 0
    for p, port in enumerate(ends):
        a += 1j * beta[p] * inner(cross(n, E), cross(n, v)) * port.ds
        L += 2j * beta[p] * A[p] * inner(port.mode, v) * port.ds
    metal = bf.dirichletbc(V, 0, ports.metal(data, args))
    problem = bf.LinearProblem(a, L, [metal], petsc_options={"ksp_rtol": 1e-8})
    amplitudes = [inner(problem.u, port.mode) * port.ds for port in ends]
    heat = -ufl.imag(epsilon) * k * k * inner(problem.u, problem.u) * dx

    say(f"{problem.x.size:,} unknowns. The waves that leave each port, for one into the first:")
    S, absorbed = np.zeros((len(ks), len(ends), len(ends)), complex), np.zeros((len(ks), len(ends)))
    for i, k.value in enumerate(ks):
        beta.value = [port.propagation(ks[i]) for port in ends]
        for p in reversed(range(len(ends))):
            A.value = np.eye(len(ends))[p]
            problem.solve()
            outgoing = [bf.integrate(amplitude) for amplitude in amplitudes] - A.value
            S[i, :, p] = outgoing * np.sqrt(beta.value / beta.value[p])
            absorbed[i, p] = (bf.integrate(heat) / beta.value[p]).real
        decibels = "".join(f"{20 * np.log10(abs(s)):9.3f} dB" for s in S[i, :, 0])
        say(f"{ks[i] * LIGHT / (2e9 * np.pi * METRES[args.unit]):9.4g} GHz{decibels}")
    reports.save_fields(
        {"E": problem.u}, [f"|E| at {args.ghz[1]:g} GHz, from {args.ports[0]}"], "E", args.out
    )
    return S, absorbed


def main(args: argparse.Namespace) -> None:
    command.require_counts(args, "points")
    if args.ghz[0] > args.ghz[1] or len(set(args.ports)) < len(args.ports):
        raise ValueError("--ghz must rise, and --ports must name each port once.")
    data = groups.read_filled(args.mesh or MESHES / "window.msh")
    values, tangents = ({}, {}) if args.mesh else (ports.WINDOW, ports.LOSS)
    values, tangents = values | dict(args.epsilon), tangents | dict(args.loss_tangent)
    hertz = np.unique(np.linspace(1e9 * args.ghz[1], 1e9 * args.ghz[0], args.points).round(3))
    ks = 2 * np.pi * hertz * METRES[args.unit] / LIGHT
    S, absorbed = sweep(data, groups.permittivity(data, values, tangents), ks, args)

    exact = None
    if (
        not (args.mesh or args.wall)
        and {*values, *tangents} == {"window"}
        and args.ports == ["port1", "port2"]
    ):
        epsilon = values["window"] * (1 - 1j * tangents["window"])
        exact = np.array([ports.window_formula(k, epsilon) for k in ks])
    reports.save_network(args.out, hertz, S, exact)
    say(f"The S-parameters, the last field and their pictures are in {args.out}.\n")

    command.check(
        "The departure from reciprocity, S = Sᵀ",
        np.abs(S - S.mT).max(),
        1e-5,
        "The solves are inexact.",
    )
    missing = np.abs(1 - (np.abs(S) ** 2).sum(axis=1) - absorbed).max()
    advice = "Other modes reach the ports. Make the guides longer, or end the band lower."
    command.check("The power that neither leaves nor is absorbed", missing, 1e-2, advice)
    if exact is not None:
        command.check(
            "The difference from the formula", np.abs(S - exact).max(), 1e-2, "Raise --degree."
        )


if __name__ == "__main__":
    parser = command.parser_for(__doc__, "s_parameters")
    ports.add_options(parser)
    command.run(main, parser, needs_complex=True)
