"""Materials that the smoother copes badly with, and whether factors for them would be cheaper."""

from typing import NamedTuple

import numpy as np
from dolfinx.mesh import Mesh

from ...fem.geometry import jacobians, num_owned_cells, vertex_sums
from ...fem.parallel import largest, summed
from ...fem.types import Array
from .coefficients import Coefficients, Quantity
from .phases import spans

PLAIN = 25
"""The iterations for waves without a layer."""
MANY = 100
"""A material that would take fewer iterations is left to the smoother."""
TOO_MANY = 700
"""One that would take more is close to a breakdown, and gets factors whatever they cost."""
PATCHES = 250
"""What the factors of a layer's patches cost, with the solves by them, in iterations without."""
JUMP = 10
"""The mean of a coefficient around a vertex over its harmonic mean, at a contrast of about 100."""
THIN, MAX_PARTS = 0.15, 12
"""A flow takes hundreds of iterations if a larger share of the cells at such jumps has no other
vertex, or if those leave more parts."""


class HardMaterial(NamedTuple):
    """The owned cells that get a direct solve, and their name. It is "" if no rank has any."""

    cells: Array
    name: str
    in_patches: bool = False
    """Whether they are so many that the factors of overlapping patches are cheaper."""


def hard_material(coefficients: Coefficients) -> HardMaterial:
    """That of a form on one field, or on the components of a blocked one. Collective."""
    mesh = coefficients.mesh
    if is_rubber := is_solid(coefficients):
        name, iterations = "nearly incompressible material", 18 * np.sqrt(lame_ratios(coefficients))
    else:
        name, iterations = "strongly damped layer", _for_layers(coefficients)
    # A cell whose phases are drawn together would not match a neighbour that has its true ones.
    cells = iterations > (MANY if is_rubber else PLAIN)
    if (worst := largest(mesh.comm, iterations)) > MANY:
        # Patches need a coarse space that ties them together, and in rubber ours locks.
        cost = _cost_of_factors(coefficients, cells)
        limit = TOO_MANY if is_rubber else PATCHES
        if worst > min(cost, limit):
            return HardMaterial(cells, name, in_patches=not is_rubber and cost > limit)
    return HardMaterial(np.zeros_like(cells), "")


def _cost_of_factors(coefficients: Coefficients, cells: Array) -> float:
    """In iterations. In 3D the cost for each unknown grows with their number."""
    mesh = coefficients.mesh
    dofmap = coefficients.fields[0].layout.space.dofmap
    share = mesh.comm.allreduce(int(cells.sum())) / mesh.comm.allreduce(len(cells))
    unknowns = share * dofmap.index_map.size_global * dofmap.index_map_bs
    return float(50 + (mesh.topology.dim == 3) * unknowns / 600)


def is_intricate(mesh: Mesh, alpha: Array) -> bool:
    """Whether the parts between high jumps of a coefficient are thin, or many. Collective.

    Each such part adds modes to a flow that no block sees. A thin one has no vertex of its own, and
    the Euler characteristic of what is left without the jumps counts the others.
    """
    sums = vertex_sums(mesh, np.array([np.ones(len(alpha)), alpha, 1 / alpha]))
    sums.scatter_forward()
    cells, direct, inverse = sums.array.reshape(-1, 3).T
    at_jump, euler = direct * inverse > JUMP * cells**2, 0
    for dim in range(mesh.topology.dim + 1):
        mesh.topology.create_entities(dim)
        mesh.topology.create_connectivity(dim, 0)
        corners = mesh.topology.connectivity(dim, 0).array.reshape(-1, dim + 1)
        marks = at_jump[corners[: mesh.topology.index_map(dim).size_local]]
        euler += (-1) ** dim * (~marks.any(axis=1)).sum()
    counts = euler, marks.all(axis=1).sum(), marks.any(axis=1).sum()
    euler, inside, beside = summed(mesh.comm, counts)
    return bool(abs(euler) > MAX_PARTS or inside > THIN * beside)


def is_solid(coefficients: Coefficients) -> bool:
    """Whether the fields are the components of a displacement."""
    mesh, fields = coefficients.mesh, coefficients.fields
    is_vector = len(fields) == mesh.topology.dim == mesh.geometry.dim > 1
    return is_vector and fields[0].definition.family == "P"


def lame_ratios(coefficients: Coefficients) -> Array:
    """About λ/μ on each owned cell of a solid.

    As a map of the n² entries of grad u, Hooke's tensor has the eigenvalue n λ + 2 μ for the
    identity, and the others add up to (n² + n - 2) μ.
    """
    mesh, n = coefficients.mesh, coefficients.mesh.topology.dim
    J = jacobians(mesh)[: num_owned_cells(mesh)].transpose(1, 2, 0)
    hooke = coefficients.tensors(range(n), derivative=True).reshape(n, n, n, n, -1)
    bulk = np.einsum("fac,fac->c", np.einsum("fagbc,gbc->fac", hooke, J), J) / n
    whole = np.einsum("fafbc,abc->c", hooke, np.einsum("iac,ibc->abc", J, J))
    mu = np.abs(whole - bulk) / (n * n + n - 2)
    return np.abs(bulk) / n / np.where(mu > 0, mu, np.inf)


def _for_layers(coefficients: Coefficients) -> Array:
    """The iterations are about PLAIN / cos²(θ/2), if the phases of a tensor's eigenvalues span θ.

    One weight for each function cannot follow several phases, which a matched layer has.
    """
    widest = np.zeros(num_owned_cells(coefficients.mesh))
    field = coefficients.fields[0]
    for d in () if coefficients.is_real else (False, True):
        for tensors in coefficients.samples(Quantity(0, d)):  # A mean would hide axes that turn.
            widest = np.maximum(widest, spans(tensors, coefficients.unit(field.definition, d)))
    return PLAIN / np.cos(widest / 2) ** 2
