"""Exact solves on the stars of all vertices, or of all edges, of the skeleton.

The star of an entity holds the DOFs of the faces that contain it. Its matrix comes from the cells
around the entity alone. The entity's owner solves it, and the other ranks with such cells send it
their blocks, so the mesh needs no ghost cells.
"""

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..elements.definition import face_dofs
from ..fem.dofs import global_indices, num_owned
from ..fem.geometry import num_owned_cells
from ..fem.matrices import petsc_sizes
from ..fem.parallel import collectively, exchange, owners
from ..kernels.fields import Layout
from ..kernels.jit import INDEX, SCALAR
from .local_solves import Array, cholesky, library, pack

CHUNK = 2**18
"""Matrix entries factored at a time."""


class Stars:
    """The sum of the solves on the stars of the entities of one dimension.

    Call `add` for all owned cells in order, then `finish`, then `apply`.
    """

    def __init__(self, layout: Layout, dim: int, fixed: npt.NDArray[np.bool_]) -> None:
        V, definition = layout.space, layout.fields[0].definition
        topology, n, self._comm = V.mesh.topology, definition.n, V.mesh.comm
        skeleton = {face: dofs for face, dofs in face_dofs(definition).items() if len(face) <= n}
        # A block is the part of one cell in one star. These have the axes (cell, centre, DOF).
        self._members = np.array(
            [
                [dof for face, dofs in skeleton.items() if set(centre) <= set(face) for dof in dofs]
                for centre in definition.entities[dim]
            ]
        )
        cells = num_owned_cells(V.mesh)
        dofs = np.where(fixed, -1, global_indices(V))[layout.dofs[:cells, self._members]]
        topology.create_connectivity(n, dim)
        centres = topology.connectivity(n, dim).array.reshape(-1, len(self._members))[:cells]
        index_map = topology.index_map(dim)
        self._remote = centres >= index_map.size_local
        self._destinations = owners(index_map)[centres[self._remote]]
        numbers = index_map.ghosts[centres[self._remote] - index_map.size_local]
        numbers, received = exchange(self._comm, self._destinations, numbers, dofs[self._remote])
        dofs[self._remote] = -1

        # From here on the blocks are our own, in order, and then the received ones.
        stars = np.concatenate(
            [centres.ravel() * ~self._remote.ravel(), numbers - index_map.local_range[0]]
        )
        dofs = np.concatenate([dofs.reshape(-1, received.shape[1]), received])
        width = petsc_sizes(V)[1]
        keys = stars[:, None] * width + dofs
        distinct = np.sort(keys[dofs >= 0])
        distinct = distinct[np.diff(distinct, prepend=-1) > 0]
        self._start = np.searchsorted(distinct, np.arange(index_map.size_local + 1) * width)
        positions = np.searchsorted(distinct, keys) - self._start[stars, None]
        self._positions = np.where(dofs < 0, -1, positions).astype(np.int32)
        self._sizes = np.diff(self._start)
        self._offsets = np.concatenate([[0], np.cumsum(self._sizes * (self._sizes + 1) // 2)])
        self._block_offsets = self._offsets[stars]
        self._factors = np.zeros(self._offsets[-1])
        self._outbox = [np.zeros((0, *[self._members.shape[1]] * 2))]
        self._make_vectors(V, distinct % width)

    def _make_vectors(self, V: fem.FunctionSpace, dofs: npt.NDArray[np.int64]) -> None:
        """Work vectors whose ghosts are those of the stars' DOFs that other ranks own."""
        local = dofs - V.dofmap.index_map.local_range[0]
        foreign = (local < 0) | (local >= num_owned(V))
        ghosts, slots = np.unique(dofs[foreign], return_inverse=True)
        local[foreign] = num_owned(V) + slots
        self._dofs = local.astype(np.int32)
        self._residual = PETSc.Vec().createGhost(
            ghosts.astype(INDEX), petsc_sizes(V), comm=self._comm
        )
        self._solution = self._residual.duplicate()
        self._work = np.empty(self._sizes.max(initial=0), SCALAR)

    def add(self, cells: slice, matrices: Array) -> None:
        """Take the skeleton matrices of some cells."""
        blocks = matrices[:, self._members[:, :, None], self._members[:, None, :]]
        self._outbox.append(blocks[self._remote[cells]])
        self._add_blocks(cells.start * len(self._members), blocks.reshape(-1, *blocks.shape[2:]))

    def finish(self) -> None:
        """Complete the stars that cross ranks, and factor all. Collective."""
        (blocks,) = exchange(self._comm, self._destinations, np.concatenate(self._outbox))
        self._add_blocks(self._remote.size, blocks)
        del self._outbox, self._positions, blocks
        with collectively(self._comm):
            for size in np.unique(self._sizes[self._sizes > 0]):
                offsets, lower = self._offsets[:-1][self._sizes == size], np.tri(size, dtype=bool)
                step = max(CHUNK // size**2, 1)
                for part in np.split(offsets, range(step, len(offsets), step)):
                    index = part[:, None] + np.arange(size * (size + 1) // 2)
                    matrices = np.zeros((len(part), size, size))
                    matrices[:, lower] = self._factors[index]
                    self._factors[index] = pack(cholesky(matrices))

    def apply(self, residual: PETSc.Vec) -> PETSc.Vec:
        """The sum of the solves, in a reused vector. Collective."""
        residual.copy(self._residual)
        self._residual.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        stars = len(self._sizes), self._start, self._dofs, self._offsets, self._factors
        with self._residual.localForm() as r, self._solution.localForm() as z:
            z.set(0)
            library().solve_stars(*stars, r.array, z.array, self._work)
        self._solution.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._solution

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._residual.destroy()
        self._solution.destroy()

    def _add_blocks(self, first: int, blocks: Array) -> None:
        places = self._block_offsets[first:], self._positions[first:]
        blocks = np.ascontiguousarray(blocks)
        library().add_blocks(len(blocks), blocks.shape[1], *places, blocks, self._factors)
