"""Time-harmonic waves: a convergence study, and scattering by a sphere. Needs a complex PETSc.

    curl curl E - k² ε E = 0.

A plane wave decays in the unit cube, where ε is complex, with (curl E) × n - i k E_t = g on the
boundary. Another meets a dielectric sphere. What it scatters dies in a perfectly matched layer, and
the power that it loses is compared with the Mie series.
"""

import argparse
from pathlib import Path
from tempfile import TemporaryFile

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.io.gmsh import MeshData
from ufl import cross, curl, ds, dx, inner

import bernstein_forms as bf

K, EPSILON = 3.0, 2 + 1j
GROUPS = ["sphere", "air", "layer"]
say = PETSc.Sys.Print


def solve(domain: mesh.Mesh, family: str, degree: int) -> tuple[fem.Function, dict[str, float]]:
    """The discrete field and its errors."""
    V = bf.functionspace(domain, (family, degree))
    x, n = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    direction, polarisation = ufl.as_vector([1, 2, 2]) / 3, ufl.as_vector([2, 1, -2]) / 3
    exact = polarisation * ufl.exp(1j * K * EPSILON**0.5 * ufl.dot(direction, x))
    g = cross(curl(exact), n) - 1j * K * cross(n, cross(exact, n))

    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(curl(E), curl(v)) - K**2 * EPSILON * inner(E, v)) * dx
    a -= 1j * K * inner(cross(E, n), cross(v, n)) * ds
    L = inner(g, v) * ds(degree=2 * degree + 4)
    E_h = bf.LinearProblem(a, L).solve()

    error, q = E_h - exact, 2 * degree + 4
    return E_h, {
        "L2": bf.error_norm(error, quadrature_degree=q),
        "Hcurl": bf.error_norm(error, curl(error), quadrature_degree=q),
    }


def scatter(
    data: MeshData, k: float, epsilon: complex, family: str, degree: int
) -> tuple[fem.Function, float]:
    """The field that a sphere at the origin scatters, and its extinction cross-section."""
    domain, tags = data.mesh, {name: tag for name, (_, tag) in data.physical_groups.items()}
    dx = ufl.Measure("dx", domain, subdomain_data=data.cell_tags)
    sphere, air, layer = (dx(tags[name], degree=2 * degree + 2) for name in GROUPS)
    x = ufl.SpatialCoordinate(domain)
    incident = ufl.as_vector([ufl.exp(1j * k * x[2]), 0, 0])

    # In the layer the radius r becomes complex, which acts as a material with ε = μ = stretch.
    # It grows by a like factor on each cell, which resolves a near field that falls as a power.
    start, end, r = radius(sphere, air), radius(dx), ufl.sqrt(ufl.dot(x, x))
    rate = complex(np.log(1 + 3j / (k * end))) / (end - start)
    across = ufl.exp(rate * (r - start))
    along = across * (1 + rate * r)
    radial = ufl.outer(x, x) / r**2
    stretch = across**2 / along * radial + along * (ufl.Identity(3) - radial)
    inverse = along / across**2 * radial + (ufl.Identity(3) - radial) / along

    V = bf.functionspace(domain, (family, degree))
    E, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (inner(curl(E), curl(v)) - k**2 * epsilon * inner(E, v)) * sphere
    a += (inner(curl(E), curl(v)) - k**2 * inner(E, v)) * air
    a += (inner(inverse * curl(E), curl(v)) - k**2 * inner(stretch * E, v)) * layer
    L = k**2 * (epsilon - 1) * inner(incident, v) * sphere

    problem = bf.LinearProblem(a, L, petsc_options={"ksp_rtol": 1e-8})
    say(f"\n{problem.x.size:,} unknowns get the {problem.method} method: {problem.reason}.")
    problem.solver.setMonitor(lambda _, i, r: i % 10 or say(f"  iteration {i:3}: residual {r:.1e}"))
    scattered = problem.solve()
    total = incident + scattered
    absorbed = k * np.imag(epsilon) * bf.integrate(inner(total, total) * sphere).real
    return scattered, absorbed + radiated(k**2 * (epsilon - 1) * total, k, sphere)


def radiated(source: ufl.core.expr.Expr, k: float, ball: ufl.Measure) -> float:
    """The integral of |F|² over all directions, for the far field F exp(ikr) / r of a source.

    The optical theorem would do with one direction. But it takes the imaginary part of F, which for
    a small sphere is less than the error of the real one.
    """
    x, count, power = ufl.SpatialCoordinate(ball.ufl_domain()), int(k * radius(ball)) + 3, 0.0
    n = fem.Constant(ufl.domain.extract_unique_domain(x), np.zeros(3, complex))
    F = cross(n, source) * ufl.exp(-1j * k * ufl.dot(n, x)) / (4 * np.pi)
    for z, weight in zip(*np.polynomial.legendre.leggauss(count), strict=True):
        for turn in np.sqrt(1 - z * z) * np.exp(1j * np.pi * np.arange(2 * count) / count):
            n.value = turn.real, turn.imag, z
            power += np.pi / count * weight * sum(abs(bf.integrate(part * ball)) ** 2 for part in F)
    return power


def radius(*measures: ufl.Measure) -> float:
    """That of a ball with the volume of some parts of the mesh."""
    return (sum(bf.integrate(1 * part).real for part in measures) * 3 / (4 * np.pi)) ** (1 / 3)


def mie_extinction(k: float, epsilon: complex, a: float) -> float:
    """The cross-section of a sphere of radius a, after Bohren and Huffman, section 4.8."""
    x, m = k * a, np.sqrt(complex(epsilon))
    count = int(x + 4 * x ** (1 / 3) + 2)
    D = np.zeros(count + int(abs(m * x)) + 16, complex)
    for n in range(len(D) - 1, 0, -1):
        D[n - 1] = n / (m * x) - 1 / (D[n] + n / (m * x))
    last, xi, total = np.exp(1j * x), -1j * np.exp(1j * x), 0.0
    for n in range(1, count + 1):
        last, xi = xi, (2 * n - 1) / x * xi - last
        for c in (D[n] / m + n / x, D[n] * m + n / x):
            total += (2 * n + 1) * ((c * xi.real - last.real) / (c * xi - last)).real
    return float(2 * np.pi / k**2 * total)


def plane_wave(args: argparse.Namespace) -> None:
    comm, study = MPI.COMM_WORLD, bf.ConvergenceStudy()
    for degree in args.degree:
        expected = {"L2": degree + (args.family == "N2curl"), "Hcurl": degree}
        for level in range(args.levels):
            cube = mesh.create_unit_cube(comm, *[2 + 2 * level] * 3)
            E, errors = solve(cube, args.family, degree)
            study.add(args.family, degree, E.function_space, errors, expected)
    study.write(args.out)
    say(f"\n{study.table()}")
    save(E, "E", args.out)


def sphere(data: MeshData, args: argparse.Namespace) -> None:
    tag = data.physical_groups["sphere"].tag
    a = radius(ufl.Measure("dx", data.mesh, tag, subdomain_data=data.cell_tags))
    E, found = scatter(data, args.ka / a, args.epsilon, args.family, max(args.degree))
    exact = mie_extinction(args.ka / a, args.epsilon, a)
    say(f"extinction cross-section: {found:.5g}. The Mie series gives {exact:.5g}.")
    say(f"relative difference: {abs(found / exact - 1):.1e}")
    save(E, "scattered", args.out)


def save(E: fem.Function, name: str, out: Path) -> None:
    E.name = name
    with io.VTKFile(MPI.COMM_WORLD, out / f"{name}.pvd", "w") as file:
        file.write_function(bf.to_lagrange(E))
    panels = {f"{name}: real part along x": ufl.real(E[0]), f"{name}: magnitude": E}
    bf.plot_slice(panels, out / f"{name}.png", normal=(0, 1, 0))


def main(args: argparse.Namespace) -> None:
    if not (0 < args.ka < np.inf and np.isfinite(args.epsilon) and args.epsilon not in (0, 1)):
        raise ValueError("--ka must be positive, and --epsilon finite and neither 0 nor 1.")
    args.out.mkdir(parents=True, exist_ok=True)
    TemporaryFile(dir=args.out).close()
    problems = args.problem or ["plane-wave", "sphere"][bool(args.mesh) :]
    if "sphere" in problems:
        data = bf.read_mesh_data(args.mesh or Path(__file__).with_name("meshes") / "sphere.msh")
        volumes = [name for name, (dim, _) in data.physical_groups.items() if dim == 3]
        if sorted(volumes) != sorted(GROUPS) or data.cell_tags is None:
            raise ValueError(f"The mesh needs the volumes {GROUPS}, and has {volumes}.")
    if "plane-wave" in problems:
        plane_wave(args)
    if "sphere" in problems:
        sphere(data, args)
    say(f"\nThe results, the fields and their pictures are in {args.out}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--problem", nargs="+", choices=["plane-wave", "sphere"], help="default: both"
    )
    parser.add_argument("--family", choices=["N1curl", "N2curl"], default="N1curl")
    parser.add_argument("--degree", type=int, nargs="+", choices=range(1, 13), default=[2, 3])
    parser.add_argument("--levels", type=int, choices=range(1, 9), default=3)
    parser.add_argument("--mesh", type=Path, metavar="FILE", help=f"balls around 0, named {GROUPS}")
    parser.add_argument("--ka", type=float, default=1.5, help="k times the radius of the sphere")
    parser.add_argument("--epsilon", type=complex, default=4, help="of the sphere, such as 4+0.5j")
    parser.add_argument("--out", type=Path, default=Path("out/time_harmonic"), metavar="DIR")
    arguments = parser.parse_args()
    if not np.issubdtype(PETSc.ScalarType, np.complexfloating):
        parser.exit(2, "error: this PETSc is real. `make demo-complex` sets up a complex one.\n")
    try:
        main(arguments)
    except (ValueError, OSError) as error:
        parser.exit(2, f"error: {error}\n")
