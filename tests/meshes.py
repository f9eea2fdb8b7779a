"""Seeded meshes with shuffled vertex orders, and fields to put on them."""

from itertools import permutations, product

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, graph
from dolfinx.mesh import GhostMode, create_mesh, exterior_facet_indices

from bernstein_forms.fem.parallel import cell_partitioner
from cases import CELLS

WORLD = MPI.COMM_WORLD


def from_arrays(
    cells, points, comm=WORLD, degree=1, warp=None, dtype=np.float64, ghosts=False, idle_rank=False
):
    """A mesh from straight cells, whose nodes of the given degree `warp` may move."""
    n = cells.shape[1] - 1
    variant = basix.LagrangeVariant.equispaced
    if degree > 1:
        X = basix.ufl.element("P", CELLS[n], degree, variant).basix_element.points
        nodes = np.column_stack([1 - X.sum(axis=1), X]) @ points[cells]
        nodes = nodes.reshape(-1, points.shape[1])
        _, first, index = np.unique(nodes.round(9), axis=0, return_index=True, return_inverse=True)
        cells, points = index.reshape(len(cells), -1), nodes[first]
    points = warp(points) if warp else points
    element = basix.ufl.element("P", CELLS[n], degree, variant, shape=points.shape[1:], dtype=dtype)
    if comm.rank > 0:
        cells, points = cells[:0], points[:0]

    def scattered(comm, size, cell_types, topology):
        """Deal out the cells in turn, and leave the last rank without any."""
        owners = np.arange(len(topology[0]) // (n + 1), dtype=np.int32) % max(size - 1, 1)
        return graph.adjacencylist(owners.reshape(-1, 1))._cpp_object

    mode = GhostMode.shared_facet if ghosts else GhostMode.none
    partitioner = scattered if idle_rank else cell_partitioner(mode, 2)
    return create_mesh(comm, cells, element, points.astype(dtype), partitioner)


def cube_arrays(n, size, jitter=0.1):
    """Kuhn's triangulation of the unit cube, with inner points moved and all numbers shuffled."""
    rng = np.random.default_rng(7)
    grid = np.array(list(product(range(size + 1), repeat=n)))
    strides = (size + 1) ** np.arange(n)[::-1]
    corners = grid[(grid < size).all(axis=1)] @ strides
    paths = np.array([np.cumsum([0, *strides[list(axes)]]) for axes in permutations(range(n))])
    cells = (corners[:, None, None] + paths).reshape(-1, n + 1)
    points = (grid + jitter * rng.uniform(-1, 1, grid.shape) * (grid % size > 0)) / size
    numbers = rng.permutation(len(points))
    return rng.permuted(numbers[cells], axis=1), points[np.argsort(numbers)]


def shuffled(n, size=None, jitter=0.1, **options):
    """The unit cube: by default 5, 18 or 48 cells."""
    return from_arrays(*cube_arrays(n, size or {1: 5, 2: 3, 3: 2}[n], jitter), **options)


def curved(n, size=None, **options):
    return shuffled(
        n, size, degree=2, warp=lambda x: x + 0.1 * np.roll(x, 1, axis=1) ** 2, **options
    )


def surface(**options):
    """Flat triangles on a paraboloid."""
    return shuffled(
        2, warp=lambda x: np.column_stack([x, 0.3 * x[:, 0] ** 2 + 0.2 * x.prod(axis=1)]), **options
    )


def boundary(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def random_function(V, seed=0, dtype=None):
    u = fem.Function(V, dtype=dtype)
    rng = np.random.default_rng([seed, V.mesh.comm.rank])
    u.x.array[:] = rng.uniform(-1, 1, u.x.array.size)
    if np.iscomplexobj(u.x.array):
        u.x.array[:] += 1j * rng.uniform(-1, 1, u.x.array.size)
    u.x.scatter_forward()
    return u


def polynomial(x, shape, degree):
    """A full polynomial of the coordinates x, which are NumPy rows or UFL's."""
    n = x.ufl_shape[0] if hasattr(x, "ufl_shape") else 3
    parts = [
        (0.3 + sum(x[i] * (0.2 + 0.1 * ((c + 2 * i) % 5)) for i in range(n))) ** degree
        for c in range(int(np.prod(shape)))
    ]
    if not shape:
        return parts[0]
    if hasattr(x, "ufl_shape"):
        rows = [parts[i : i + shape[-1]] for i in range(0, len(parts), shape[-1])]
        return ufl.as_tensor(rows if len(shape) == 2 else parts)
    return np.array(parts)


def interpolate(V, expression, dtype=None):
    u = fem.Function(V, dtype=dtype)
    points = V.element.interpolation_points
    u.interpolate(fem.Expression(expression, points, dtype=u.dtype.type))
    u.x.scatter_forward()
    return u


def integral(form):
    compiled = fem.form(form)
    return compiled.mesh.comm.allreduce(fem.assemble_scalar(compiled))


def largest(array, comm=WORLD):
    """The largest magnitude on any rank."""
    return comm.allreduce(np.abs(array).max(initial=0), MPI.MAX)


def values(u):
    """A Function at seeded points of every local cell, without compiling anything."""
    mesh, n = u.function_space.mesh, u.function_space.mesh.topology.dim
    mesh.topology.create_entity_permutations()
    weights = np.random.default_rng(1).dirichlet(np.ones(n + 1), 12)
    corners = mesh.geometry.x[mesh.geometry.dofmaps[0][:, : n + 1]]
    cells = np.repeat(np.arange(len(corners), dtype=np.int32), len(weights))
    return u.eval((weights @ corners).reshape(-1, 3), cells)
