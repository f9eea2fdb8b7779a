"""Materials and walls, by the names or the numbers of a mesh's groups."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from dolfinx import fem, mesh
from dolfinx.io.gmsh import MeshData

import bernstein_forms as bf

from .command import ALL


def read_filled(path: Path) -> MeshData:
    """A mesh of a volume. Triangles will do if they lie in one plane, whichever that is."""
    data = bf.read_mesh_data(path)
    n = data.mesh.topology.dim
    x = np.vstack(data.mesh.comm.allgather(data.mesh.geometry.x * (n < 3)))
    if n == 1 or np.linalg.matrix_rank(x - x[0], rtol=1e-7) > n:
        raise ValueError(
            f"{path} holds only lines or a surface. Gmsh saves only physical groups, if there are "
            "any, so the volume may have none: add a Physical Volume, and mesh with gmsh -3."
        )
    return data


def material(data: MeshData, values: Mapping[str, float], elsewhere: float = 1) -> fem.Function:
    """A value on each of some groups of cells."""
    c = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))
    c.x.array[:] = elsewhere
    for name, value in values.items():
        cells = slice(None) if name == ALL else members(data, name, data.mesh.topology.dim)
        c.x.array[cells] = value
    return c


def permittivity(
    data: MeshData, values: Mapping[str, float], tangents: Mapping[str, float]
) -> fem.Function:
    """ε (1 - i tan δ), for time as exp(iωt)."""
    epsilon = material(data, values)
    if tangents:
        epsilon.x.array[:] *= 1 - 1j * material(data, tangents, elsewhere=0).x.array
    return epsilon


def facets_of(data: MeshData, names: Iterable[str]) -> np.ndarray:
    """The facets of some groups."""
    found = [members(data, name, data.mesh.topology.dim - 1) for name in names]
    return np.concatenate([np.zeros(0, np.int32), *found])


def outside(domain: mesh.Mesh) -> np.ndarray:
    """The facets of the boundary."""
    domain.topology.create_connectivity(domain.topology.dim - 1, domain.topology.dim)
    return mesh.exterior_facet_indices(domain.topology)


def members(data: MeshData, name: str, dim: int) -> np.ndarray:
    """The cells or facets of a group."""
    number = tag_of(data, name, dim)
    return (data.cell_tags if dim == data.mesh.topology.dim else data.facet_tags).find(number)


def tag_of(data: MeshData, name: str, dim: int) -> int:
    """The number of a group, which is given by its name or its number."""
    tags = data.cell_tags if dim == data.mesh.topology.dim else data.facet_tags
    own = [] if tags is None else np.unique(tags.values).tolist()
    present = set().union(*data.mesh.comm.allgather(own))
    named = data.physical_groups.items()
    groups = {str(tag): tag for tag in sorted(present)}
    groups |= {key: tag for key, (d, tag) in named if d == dim and tag in present}
    if name not in groups:
        raise ValueError(
            f'No group of dimension {dim} is called "{name}". There are {list(groups)}.'
        )
    return int(groups[name])
