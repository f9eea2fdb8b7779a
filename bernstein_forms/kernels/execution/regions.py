"""The cells that a measure covers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from ...fem.geometry import mesh_of, num_owned_cells
from ...fem.parallel import collectively, exchange, warn
from ...fem.types import Indices
from ..analysis.quadrature import Rule
from ..analysis.routing import tags_of


def regions(
    mesh: Mesh, measure: str, subdomains: Sequence[Any], data: Any, rule: Rule, side: int = 0
) -> list[tuple[Rule, Indices]]:
    """Rules and their sorted, owned cells: one for dx, and else one for each local facet in use.

    A cell that is in two of the integral's subdomains comes twice. Collective.
    """
    kind = fem.IntegralType[measure]
    numbers = [tag for tag in subdomains if tag != "otherwise"]
    topology, n = mesh.topology, mesh.topology.dim
    if kind != fem.IntegralType.cell:
        topology.create_connectivity(n - 1, n)
        topology.create_connectivity(n, n - 1)
    with collectively(mesh.comm):  # DOLFINx refuses dS on a rank that lacks ghost cells for it.
        found = fem.forms.get_integration_domains(kind, data, numbers)
        pieces = [np.zeros(0, np.int32), *(np.ravel(part) for tag, part in found if tag in numbers)]
        if "otherwise" in subdomains:
            pieces.append(_everywhere(mesh, kind))
    entities = np.concatenate(pieces).astype(np.int32)
    if kind == fem.IntegralType.cell:
        _check_range(mesh, entities, num_owned_cells(mesh))
        return [(rule, np.sort(entities))]
    sides = 2 if kind == fem.IntegralType.interior_facet else 1
    cells, facets = entities.reshape(-1, sides, 2)[:, side].T
    _check_range(mesh, cells, len(mesh.geometry.dofmaps[0]))
    cells, facets = _at_owners(mesh, cells, facets)
    counts = mesh.comm.allreduce(np.bincount(facets, minlength=n + 1))
    used = np.flatnonzero(counts).tolist() or [0]
    return [(rule.on_facet(facet), np.sort(cells[facets == facet])) for facet in used]


def check_subdomains(integral: ufl.Integral, data: Any) -> None:
    """Speak up where DOLFINx would give zero for an integral over a subdomain. Collective."""
    kind, tags = integral.integral_type(), tags_of(integral)
    measure = ufl.measure.integral_type_to_measure_name[kind]
    if tags and data is None:
        raise ValueError(f"{measure}({tags[0]}) needs a measure with subdomain_data.")
    if not tags or not kind.endswith("facet") or not isinstance(data, MeshTags):
        return
    mesh = mesh_of(integral.ufl_domain())
    topology, n = mesh.topology, mesh.topology.dim
    topology.create_connectivity(n - 1, n)
    owned = data.indices < topology.index_map(n - 1).size_local
    values = data.values[owned]
    suits = np.isin(data.indices[owned], exterior_facet_indices(topology)) == (measure == "ds")
    counts = np.array([[(values == tag).sum(), (values[suits] == tag).sum()] for tag in tags])
    for tag, (tagged, suited) in zip(tags, mesh.comm.allreduce(counts), strict=True):
        if tagged and not suited:
            where = "inside the mesh" if measure == "ds" else "on the boundary"
            other = "dS" if measure == "ds" else "ds"
            warn(f"{measure}({tag}) is zero, since all its facets lie {where}. Use {other} there.")


def _everywhere(mesh: Mesh, kind: fem.IntegralType) -> Indices:
    """The owned cells, or a flat list with a pair (cell, local facet) for each side of a facet."""
    topology, n = mesh.topology, mesh.topology.dim
    if kind == fem.IntegralType.cell:
        return np.arange(num_owned_cells(mesh), dtype=np.int32)
    facets = exterior_facet_indices(topology)
    if kind == fem.IntegralType.interior_facet:
        facets = np.delete(np.arange(topology.index_map(n - 1).size_local, dtype=np.int32), facets)
    return np.ravel(fem.compute_integration_domains(kind, topology, facets))


def _at_owners(mesh: Mesh, cells: Indices, facets: Indices) -> tuple[Indices, Indices]:
    """Hand the facets of ghost cells to their owners, since the solvers look at owned cells."""
    index_map = mesh.topology.index_map(mesh.topology.dim)
    is_ghost = cells >= index_map.size_local
    ghosts = cells[is_ghost] - index_map.size_local
    parcels = index_map.ghosts[ghosts], facets[is_ghost]
    numbers, more = exchange(mesh.comm, index_map.owners[ghosts], *parcels)
    received = (numbers - index_map.local_range[0]).astype(np.int32)
    return np.concatenate([cells[~is_ghost], received]), np.concatenate([facets[~is_ghost], more])


def _check_range(mesh: Mesh, cells: Indices, count: int) -> None:
    with collectively(mesh.comm):
        if cells.size and not 0 <= cells.min() <= cells.max() < count:
            raise ValueError("subdomain_data lists cells that this rank does not own.")
