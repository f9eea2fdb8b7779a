"""Materials that the smoother copes badly with, and whether factors for them would be cheaper."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..fem.geometry import jacobians, num_owned_cells
from ..fem.vectors import Array
from .coefficients import Coefficients
from .tensors import trace

MANY = 100
"""A material that would take fewer iterations is left to the smoother."""
TOO_MANY = 700
"""One that would take more is close to a breakdown, and gets factors whatever they cost."""


class HardMaterial(NamedTuple):
    """The owned cells that get a direct solve, and their name. It is "" if no rank has any."""

    cells: Array
    name: str


def hard_material(coefficients: Coefficients) -> HardMaterial:
    """That of a form on one field, or on the components of a blocked one. Collective."""
    mesh, fields = coefficients.mesh, coefficients.fields
    is_displacement = len(fields) == mesh.topology.dim == mesh.geometry.dim > 1
    if is_displacement and fields[0].definition.family == "P":
        name, iterations = "nearly incompressible material", _for_rubber(coefficients)
    else:
        name, iterations = "strongly damped layer", _for_layers(coefficients)
    cells = iterations > MANY
    worst = mesh.comm.allreduce(iterations.max(initial=0), MPI.MAX)
    if worst > MANY and worst > min(_cost_of_factors(coefficients, cells), TOO_MANY):
        return HardMaterial(cells, name)
    return HardMaterial(np.zeros_like(cells), "")


def _cost_of_factors(coefficients: Coefficients, cells: Array) -> float:
    """In iterations. In 3D the cost for each unknown grows with their number."""
    mesh, dofmap = coefficients.mesh, coefficients.fields[0].layout.space.dofmap
    share = mesh.comm.allreduce(int(cells.sum())) / mesh.comm.allreduce(len(cells))
    unknowns = share * dofmap.index_map.size_global * dofmap.index_map_bs
    return float(50 + (mesh.topology.dim == 3) * unknowns / 600)


def _for_rubber(coefficients: Coefficients) -> Array:
    """The iterations are about 18 √(λ/μ).

    As a map of the n² entries of grad u, Hooke's tensor has the eigenvalue n λ + 2 μ for the
    identity, and the others add up to (n² + n - 2) μ.
    """
    mesh, n = coefficients.mesh, coefficients.mesh.topology.dim
    J = jacobians(mesh)[: num_owned_cells(mesh)].transpose(1, 2, 0)
    hooke = coefficients.tensors(range(n), derivative=True).reshape(n, n, n, n, -1)
    bulk = np.einsum("fac,fac->c", np.einsum("fagbc,gbc->fac", hooke, J), J) / n
    whole = np.einsum("fafbc,abc->c", hooke, np.einsum("iac,ibc->abc", J, J))
    mu = np.abs(whole - bulk) / (n * n + n - 2)
    return 18 * np.sqrt(np.abs(bulk) / n / np.where(mu > 0, mu, np.inf))


def _for_layers(coefficients: Coefficients) -> Array:
    """The iterations are about 25 / cos²(θ/2), if the phases of a tensor's eigenvalues span θ.

    One weight for each function cannot follow several phases, which a matched layer has.
    """
    spans, definition = (
        np.zeros(num_owned_cells(coefficients.mesh)),
        coefficients.fields[0].definition,
    )
    for derivative in () if coefficients.is_real else (False, True):
        G = coefficients.tensors([0], derivative)
        G = G / np.where((sizes := np.abs(G).max(axis=(0, 1))) > 0, sizes, 1)
        # The two are equal if G is a complex number times a real tensor.
        chosen = np.abs((G * G).sum(axis=(0, 1))) < 0.999 * (np.abs(G) ** 2).sum(axis=(0, 1))
        if chosen.any():
            unit = coefficients.unit(definition, derivative)[:, :, chosen]
            values = np.linalg.eigvals(np.linalg.solve((unit / trace(unit)).T, G[:, :, chosen].T))
            between = np.abs(np.angle(values[:, :, None] * values[:, None].conj()))
            spans[chosen] = np.maximum(spans[chosen], between.max(axis=(1, 2)))
    return 25 / np.cos(spans / 2) ** 2
