"""The maps from the reference cell to the cells of a mesh, ghost cells included."""

from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx.mesh import Mesh

from .parallel import on_any_rank


def num_owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns. They come before the ghosts."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def push_forward(mesh: Mesh, points: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """The images of reference points, with axes (cell, point, 3)."""
    shape_functions = _coordinate_element(mesh).tabulate(0, points.astype(mesh.geometry.x.dtype))
    return shape_functions[0, :, :, 0] @ _nodes(mesh)


def jacobians(mesh: Mesh) -> npt.NDArray[np.float64]:
    """J of the affine map through each cell's vertices, with axes (cell, physical, reference)."""
    corners = _nodes(mesh)[:, : mesh.topology.dim + 1, : mesh.geometry.dim].astype(np.float64)
    return (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)


def determinants(mesh: Mesh) -> npt.NDArray[np.float64]:
    """det J of affine cells: signed, except on a manifold, where UFL takes it as positive."""
    J = jacobians(mesh)
    if J.shape[1] == J.shape[2]:
        return np.linalg.det(J)
    return np.sqrt(np.linalg.det(J.transpose(0, 2, 1) @ J))


def is_curved(mesh: Mesh) -> bool:
    """Whether a cell on any rank departs from its affine map by more than round-off."""
    element = _coordinate_element(mesh)
    if element.degree == 1:
        return False
    nodes = _nodes(mesh)[:, :, : mesh.geometry.dim]
    straight = nodes[:, :1] + element.points @ jacobians(mesh).transpose(0, 2, 1)
    round_off = 16 * np.finfo(nodes.dtype).eps * np.abs(nodes).max(axis=(1, 2), keepdims=True)
    return on_any_rank(mesh.comm, (np.abs(nodes - straight) > round_off).any())


def _coordinate_element(mesh: Mesh) -> Any:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def _nodes(mesh: Mesh) -> npt.NDArray[Any]:
    return mesh.geometry.x[mesh.geometry.dofmaps[0]]
