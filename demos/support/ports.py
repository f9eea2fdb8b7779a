"""Ports of rectangular waveguides, and a device whose S-parameters have a formula."""

import argparse
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import MeshData

import bernstein_forms as bf

from . import MESHES, command
from .groups import facets_of, outside, permittivity, read_filled, tag_of

WIDTH, LENGTHS = 22.86, (10, 12, 18)
"""Those of window.msh in mm: the guide's, and those of the air, the window and the air."""
PORTS = ["port1", "port2"]
WINDOW, LOSS = {"window": 4.0}, {"window": 0.01}


class Port(NamedTuple):
    ds: ufl.Measure
    mode: Any
    """The field of the mode TE10, whose square has the integral 1."""
    width: float
    epsilon: float

    def propagation(self, k: float) -> float:
        """β of that mode, for the wavenumber k in vacuum."""
        if (square := self.epsilon * k**2 - (np.pi / self.width) ** 2) <= 0:
            raise ValueError("The band starts below the cut-off of a port. Check --ghz and --unit.")
        return float(square**0.5)


def add_options(parser: argparse.ArgumentParser) -> None:
    command.add_by_group(parser, "--loss-tangent", "tan δ", may_vanish=True)
    parser.add_argument(
        "--ports", nargs="+", default=PORTS, metavar="GROUP", help="rectangles on the boundary"
    )
    parser.add_argument(
        "--wall", nargs="+", action="extend", default=[], metavar="GROUP", help="inner conductors"
    )
    parser.add_argument("--unit", choices=command.METRES, default="mm", help="of the mesh")
    parser.add_argument(
        "--ghz", type=command.positive, nargs=2, default=[8.2, 12.4], metavar=("FROM", "TO")
    )
    parser.add_argument("--points", type=int, default=22, help="the number of frequencies")
    parser.add_argument("--degree", type=int, default=4)


def load(args: argparse.Namespace) -> tuple[MeshData, fem.Function, complex | None]:
    """The mesh and its permittivity, and that of the window if the formula holds."""
    command.require_counts(args, "points")
    if args.ghz[0] > args.ghz[1] or len(set(args.ports)) < len(args.ports):
        raise ValueError("--ghz must rise, and --ports must name each port once.")
    data = read_filled(args.mesh or MESHES / "window.msh")
    values, tangents = ({}, {}) if args.mesh else (WINDOW, LOSS)
    values, tangents = values | dict(args.epsilon), tangents | dict(args.loss_tangent)
    is_changed = args.mesh or args.wall or args.ports != PORTS or {*values, *tangents} != {"window"}
    window = None if is_changed else values["window"] * (1 - 1j * tangents["window"])
    return data, permittivity(data, values, tangents), window


def find_port(data: MeshData, name: str, epsilon: fem.Function) -> Port:
    """The centre and the second moments of a rectangle give its sides, however it lies."""
    if data.mesh.topology.dim < 3:
        raise ValueError("A waveguide needs a mesh of tetrahedra.")
    ds = ufl.Measure("ds", data.mesh, tag_of(data, name, 2), subdomain_data=data.facet_tags)
    if not (area := bf.integrate(1 * ds).real):
        raise ValueError(f'The port "{name}" is not on the boundary.')

    def mean(f: Any) -> complex:
        return complex(bf.integrate(f * ds) / area)

    # With the directions as Constants, each kind of integral is compiled only once.
    x = ufl.SpatialCoordinate(data.mesh)
    centre, a, b = (fem.Constant(data.mesh, np.zeros(3, complex)) for _ in range(3))
    centre.value = [mean(ufl.dot(x, a)) for a.value in np.eye(3)]
    product = ufl.dot(x - centre, a) * ufl.dot(x - centre, b)
    squares, axes = np.linalg.eigh(
        np.real([[mean(product) for b.value in np.eye(3)] for a.value in np.eye(3)])
    )
    depth, height, width = np.sqrt(12 * np.abs(squares))
    if depth > 1e-4 * height or abs(height * width / area - 1) > 1e-4 or height > 0.99 * width:
        raise ValueError(f'The port "{name}" must be a plane rectangle, and wider than it is high.')
    filling = mean(epsilon)
    if abs(mean(epsilon * epsilon) / abs(filling) ** 2 - 1) > 1e-9:
        raise ValueError(f'The port "{name}" must lie in one material, and that without losses.')
    up = axes[:, 1] * np.sign(axes[np.abs(axes[:, 1]).argmax(), 1])
    a.value, b.value = np.pi / width * axes[:, 2], up * (2 / area) ** 0.5
    return Port(ds, ufl.cos(ufl.dot(x - centre, a)) * b, float(width), filling.real)


def metal(data: MeshData, args: argparse.Namespace) -> np.ndarray:
    """The facets that conduct: the boundary but for the ports, and any inner walls."""
    walls = np.setdiff1d(outside(data.mesh), facets_of(data, args.ports))
    return np.concatenate([walls, facets_of(data, args.wall)])


def window_formula(k: float, epsilon: complex) -> np.ndarray:
    """S of window.msh: the wave bounces between the two faces of the window."""
    air, inside = (np.sqrt(e * k**2 - (np.pi / WIDTH) ** 2 + 0j) for e in (1, epsilon))
    face, crossing = (air - inside) / (air + inside), np.exp(-1j * inside * LENGTHS[1])
    bounces = 1 / (1 - (face * crossing) ** 2)
    reflected, passed = face * (1 - crossing**2) * bounces, crossing * (1 - face**2) * bounces
    delays = np.exp(-1j * air * np.array(LENGTHS[::2]))
    return np.array([[reflected, passed], [passed, reflected]]) * np.outer(delays, delays)
