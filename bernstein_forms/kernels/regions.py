"""The cells that a measure covers."""

from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices

from ..fem.geometry import num_owned_cells
from ..fem.parallel import collectively
from .quadrature import Rule

Indices = npt.NDArray[np.int32]


def regions(
    mesh: Mesh, integral: ufl.Integral, data: Any, rule: Rule
) -> list[tuple[Rule, Indices]]:
    """Rules and their sorted cells: one for dx, and one for each local facet for ds. Collective.

    A cell that is in two of the integral's subdomains comes twice.
    """
    kind, tags = fem.IntegralType[integral.integral_type()], integral.subdomain_id()
    numbers = [tag for tag in tags if tag != "otherwise"]
    if numbers and data is None:
        measure = ufl.measure.integral_type_to_measure_name[kind.name]
        raise ValueError(f"{measure}({numbers[0]}) needs a measure with subdomain_data.")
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
