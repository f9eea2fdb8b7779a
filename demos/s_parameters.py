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
from support import command, ports, reports
from support.command import LIGHT, METRES, check, say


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
    for i in range(len(ks)):
        k.value, beta.value = ks[i], [port.propagation(ks[i]) for port in ends]
        for p in reversed(range(len(ends))):
            A.value = np.eye(len(ends))[p]
            problem.solve()
            outgoing = [bf.integrate(amplitude) for amplitude in amplitudes] - A.value
            S[i, :, p] = outgoing * np.sqrt(beta.value / beta.value[p])
            absorbed[i, p] = (bf.integrate(heat) / beta.value[p]).real
        decibels = "".join(f"{20 * np.log10(abs(s)):9.3f} dB" for s in S[i, :, 0])
        say(f"{ks[i] * LIGHT / (2e9 * np.pi * METRES[args.unit]):9.4g} GHz{decibels}")
    title = f"|E| at {args.ghz[1]:g} GHz, from {args.ports[0]}"
    reports.save_fields({"E": problem.u}, [title], "E", args.out)
    return S, absorbed


def main(args: argparse.Namespace) -> None:
    data, epsilon, window = ports.load(args)
    hertz = np.unique(np.linspace(1e9 * args.ghz[1], 1e9 * args.ghz[0], args.points).round(3))
    ks = 2 * np.pi * hertz * METRES[args.unit] / LIGHT
    S, absorbed = sweep(data, epsilon, ks, args)
    exact = np.array([ports.window_formula(k, window) for k in ks]) if window else None
    reports.save_network(args.out, hertz, S, exact)
    say(f"The S-parameters, the last field and their pictures are in {args.out}.\n")

    check("The departure from reciprocity", abs(S - S.mT).max(), 1e-5, "The solves are inexact.")
    missing = abs(1 - (abs(S) ** 2).sum(axis=1) - absorbed).max()
    advice = "Other modes reach the ports. Make the guides longer, or end the band lower."
    check("The power that neither leaves nor is absorbed", missing, 1e-2, advice)
    if exact is not None:
        check("The difference from the formula", abs(S - exact).max(), 1e-2, "Raise --degree.")


if __name__ == "__main__":
    parser = command.parser_for(__doc__, "s_parameters")
    ports.add_options(parser)
    command.run(main, parser, needs_complex=True)
