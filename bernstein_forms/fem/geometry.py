"""The maps from the reference cell to the cells of a mesh, ghost cells included."""

from math import comb

from mpi4py import MPI

import basix
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import la
from dolfinx.mesh import Mesh

from .parallel import on_any_rank
from .types import Array, Indices, Selection

ALL = slice(None)


def mesh_of(domain: ufl.Mesh) -> Mesh:
    """The mesh behind a domain of UFL, which keeps only its C++ object."""
    return Mesh(domain.ufl_cargo(), domain)


def num_owned_cells(mesh: Mesh) -> int:
    """The number of cells that this rank owns. They come before the ghosts."""
    return int(mesh.topology.index_map(mesh.topology.dim).size_local)


def cell_entities(mesh: Mesh, dim: int) -> Indices:
    """The local indices of the entities of each cell, with axes (cell, entity). Collective."""
    n = mesh.topology.dim
    mesh.topology.create_entities(dim)
    mesh.topology.create_connectivity(n, dim)
    return mesh.topology.connectivity(n, dim).array.reshape(-1, comb(n + 1, dim + 1))


def vertex_sums(mesh: Mesh, values: Array) -> la.Vector:
    """For each row of values on the owned cells, its sum around each owned vertex. Collective."""
    sums = la.vector(mesh.topology.index_map(0), len(values), np.float64)
    corners = cell_entities(mesh, 0)[: values.shape[1]]
    for column, row in zip(sums.array.reshape(-1, len(values)).T, values, strict=True):
        column[:] = np.bincount(corners.ravel(), row.repeat(corners.shape[1]), len(column))
    sums.scatter_reverse(la.InsertMode.add)
    return sums


def push_forward(mesh: Mesh, points: Array, cells: Selection = ALL) -> Array:
    """The images of reference points, with axes (cell, point, 3)."""
    shape_functions = coordinate_element(mesh).tabulate(0, points.astype(mesh.geometry.x.dtype))
    return shape_functions[0, :, :, 0] @ nodes_of(mesh, cells)


def jacobians_at(mesh: Mesh, points: Array, cells: Selection) -> Array:
    """J, with axes (cell, point, physical, reference). Affine cells get a single point."""
    if mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        points = points[:1]
    gradients = coordinate_element(mesh).tabulate(1, points.astype(mesh.geometry.x.dtype))[1:]
    nodes = nodes_of(mesh, cells)[:, :, : mesh.geometry.dim]
    return np.tensordot(nodes - nodes[:, :1], gradients[..., 0], (1, 2)).transpose(0, 3, 1, 2)


def jacobians(mesh: Mesh) -> npt.NDArray[np.float64]:
    """J of the affine map through each cell's vertices, with axes (cell, physical, reference).

    The cells are adjacent in memory, which makes arithmetic on the entries several times faster.
    """
    x = mesh.geometry.x.T[: mesh.geometry.dim].astype(np.float64)
    nodes = mesh.geometry.dofmaps[0]
    corners = x.take(nodes.T[: mesh.topology.dim + 1], axis=1)
    return (corners[:, 1:] - corners[:, :1]).transpose(2, 0, 1)


def determinants(mesh: Mesh) -> npt.NDArray[np.float64]:
    """det J of affine cells."""
    return determinant(jacobians(mesh))


def relative_volumes(mesh: Mesh) -> Array:
    """The volumes of the owned cells, taken as straight, over that of the reference cell."""
    return np.abs(determinants(mesh)[: num_owned_cells(mesh)])


def determinant(J: Array) -> Array:
    """det J of a stack: signed, except on a manifold, where UFL takes it as positive."""
    if J.shape[-2] > J.shape[-1]:
        return np.sqrt(determinant(J.mT @ J))
    if J.shape[-1] == 3:
        return np.asarray(sum(J[..., k, 0] * _cofactor(J, k, 0) for k in range(3)))
    return np.einsum("...i,...i->...", _adjugate(J)[..., 0, :], J[..., 0])


def inverse(J: Array) -> Array:
    """The inverses of a stack of Jacobians, or on a manifold their left inverses."""
    if J.shape[-2] > J.shape[-1]:
        return inverse(J.mT @ J) @ J.mT
    return _adjugate(J) / determinant(J)[..., None, None]


def bounding_box(mesh: Mesh) -> tuple[npt.NDArray[np.float64], npt.NDArray[np.float64]]:
    """The lowest and the highest corner of the box around a mesh. Collective."""
    x = np.ascontiguousarray(mesh.geometry.x.T, np.float64)  # NumPy is slow along a first axis.
    ends = np.array([x.max(axis=1, initial=-np.inf), -x.min(axis=1, initial=np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    return -ends[1], ends[0]


def diameter(mesh: Mesh) -> float:
    """The longest side of that box. Collective."""
    low, high = bounding_box(mesh)
    return float((high - low).max())


def diameters(mesh: Mesh) -> npt.NDArray[np.float64]:
    """The diameter of each owned cell."""
    return mesh.h(mesh.topology.dim, np.arange(num_owned_cells(mesh), dtype=np.int32))


def is_curved(mesh: Mesh) -> bool:
    """Whether a cell on any rank departs from its affine map by more than round-off."""
    element = coordinate_element(mesh)
    if element.degree == 1:
        return False
    nodes = nodes_of(mesh)[:, :, : mesh.geometry.dim]
    straight = nodes[:, :1] + element.points @ jacobians(mesh).transpose(0, 2, 1)
    round_off = 16 * np.finfo(nodes.dtype).eps * np.abs(nodes).max(axis=(1, 2), keepdims=True)
    return on_any_rank(mesh.comm, (np.abs(nodes - straight) > round_off).any())


def coordinate_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    """Basix's scalar element for the maps of the cells."""
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def nodes_of(mesh: Mesh, cells: Selection = ALL) -> Array:
    """The nodes of some cells, with axes (cell, node, 3). The vertices come first."""
    return mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]


def _cofactor(J: Array, k: int, i: int) -> Array:
    return J[..., k - 2, i - 2] * J[..., k - 1, i - 1] - J[..., k - 1, i - 2] * J[..., k - 2, i - 1]


def _adjugate(J: Array) -> Array:
    # For such small matrices, LAPACK's overhead is many times the arithmetic.
    if J.shape[-1] == 3:
        found = np.empty_like(J)
        for i, k in np.ndindex(3, 3):
            found[..., i, k] = _cofactor(J, k, i)
        return found
    if J.shape[-1] == 2:
        return J[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]], J.dtype)
    return np.ones_like(J)
