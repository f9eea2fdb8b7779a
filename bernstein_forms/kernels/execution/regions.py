"""The cells that a measure covers."""

from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices

from ...fem.geometry import num_owned_cells
from ...fem.parallel import collectively, warn
from ..analysis.quadrature import Rule
from ..analysis.routing import tags_of

Indices = npt.NDArray[np.int32]


def regions(
    mesh: Mesh, integral: ufl.Integral, data: Any, rule: Rule
) -> list[tuple[Rule, Indices]]:
    """Rules and their sorted cells: one for dx, and one for each local facet for ds. Collective.

    A cell that is in two of the integral's subdomains comes twice.
    """
    kind, tags = fem.IntegralType[integral.integral_type()], integral.subdomain_id()
    numbers = tags_of(integral)
    found = fem.forms.get_integration_domains(kind, data, numbers)
    pieces = [np.zeros(0, np.int32), *(np.ravel(part) for tag, part in found if tag in numbers)]
    if "otherwise" in tags:
        pieces.append(_everywhere(mesh, kind))
    entities = np.concatenate(pieces).astype(np.int32)
    if kind == fem.IntegralType.cell:
        return [(rule, _checked(mesh, entities, num_owned_cells(mesh)))]
    cells, facets = entities.reshape(-1, 2).T
    return [
        (
            rule.on_facet(facet),
            _checked(mesh, cells[facets == facet], len(mesh.geometry.dofmaps[0])),
        )
        for facet in range(mesh.topology.dim + 1)
    ]


def check_subdomains(integral: ufl.Integral, data: Any) -> None:
    """Speak up where DOLFINx would give zero for an integral over a subdomain. Collective."""
    kind, tags = integral.integral_type(), tags_of(integral)
    measure = ufl.measure.integral_type_to_measure_name[kind]
    if tags and data is None:
        raise ValueError(f"{measure}({tags[0]}) needs a measure with subdomain_data.")
    if not tags or not kind.endswith("facet") or not isinstance(data, MeshTags):
        return
    mesh = Mesh(integral.ufl_domain().ufl_cargo(), integral.ufl_domain())
    topology, n = mesh.topology, mesh.topology.dim
    topology.create_connectivity(n - 1, n)
    owned = data.indices < topology.index_map(n - 1).size_local
    values = data.values[owned]
    suits = np.isin(data.indices[owned], exterior_facet_indices(topology)) == (measure == "ds")
    counts = np.array([[(values == tag).sum(), (values[suits] == tag).sum()] for tag in tags])
    for tag, (tagged, suited) in zip(tags, mesh.comm.allreduce(counts), strict=True):
        if tagged and not suited:
            where, other = (
                ("inside the mesh", "dS") if measure == "ds" else ("on the boundary", "ds")
            )
            warn(f"{measure}({tag}) is zero, since all its facets lie {where}. Use {other} there.")


def _everywhere(mesh: Mesh, kind: fem.IntegralType) -> Indices:
    """The owned cells, or the flat pairs (cell, local facet) of the boundary."""
    if kind == fem.IntegralType.cell:
        return np.arange(num_owned_cells(mesh), dtype=np.int32)
    topology, n = mesh.topology, mesh.topology.dim
    topology.create_connectivity(n - 1, n)
    topology.create_connectivity(n, n - 1)
    return np.ravel(
        fem.compute_integration_domains(kind, topology, exterior_facet_indices(topology))
    )


def _checked(mesh: Mesh, cells: Indices, count: int) -> Indices:
    with collectively(mesh.comm):
        if cells.size and not 0 <= cells.min() <= cells.max() < count:
            raise ValueError("subdomain_data lists cells that this rank does not own.")
    return np.sort(cells)
