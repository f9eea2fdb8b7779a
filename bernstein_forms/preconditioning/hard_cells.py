"""A direct solve where the reference cell is a poor guide: on flat cells and rough coefficients."""

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ..fem.dofs import global_indices, num_local, num_owned, shared_marks
from ..fem.options import default_options
from ..kernels.analysis.fields import Layout
from ..kernels.arrays import INDEX
from ..kernels.execution.cell_matrices import CellMatrices
from ..kernels.execution.insertion import Side, add_cell_matrices
from ..kernels.execution.sparsity import create_matrix
from .factors import ON_PATCHES, Factors
from .model import Model
from .patches import patches
from .reference import Array

# The distortion of a cell is 1 if it is equilateral, and 1.3 in a cube of six. For flat cells it is
# about half the aspect ratio. A flat part takes about 16 times its root in iterations.
FLAT = 3.5
"""A vertex is in a flat part if its cells have a larger distortion, in the geometric mean."""
VERY_FLAT = 25.0
"""From here on, a flat part costs more iterations than its factors are worth."""
SLIVER = 100.0
"""Up to here, a lone cell costs only a few iterations."""
SMALL = 30_000
"""With so few unknowns, factors are cheap enough for any flat part."""


def hard_dofs(model: Model, rough: Array, fixed: Array) -> Array:
    """The free local DOFs in the stars of the vertices that have hard cells. Collective.

    The model is definite, and `rough` marks owned cells. Whole stars hold the gradients of their
    own potentials, as the kernel of d requires.
    """
    cells, definition = model.cells, model.cells.definition
    vertices, marks = cells.entities(0), np.zeros(num_local(cells.layout.space), bool)
    is_hard = _hard_vertices(model, rough, vertices)[vertices]
    for dim, faces in enumerate(definition.entities):
        for number, face in enumerate(faces if cells.functions[faces[0]] else ()):
            chosen = np.flatnonzero(is_hard[:, face].any(axis=1))
            marks[cells.dofs(dim, chosen, number)] = True
    return shared_marks(cells.layout.space, marks) & ~fixed


class HardCells:
    """The solve of the model on some DOFs, or on patches of them. All methods are collective."""

    def __init__(self, model: Model, chosen: Array, prefix: str) -> None:
        layout, V = model.cells.layout, model.cells.layout.space
        is_touched = chosen[layout.dofs].any(axis=1)
        matrices = CellMatrices([pairing.on(is_touched) for pairing in model.pairings])
        whole = Layout.of(V)
        full, side = (
            create_matrix(whole, whole, matrices.cache, matrices.cells),
            Side(layout.dofs, ~chosen),
        )
        add_cell_matrices(full, matrices, side, side)
        full.assemble()
        self._dofs = np.flatnonzero(chosen[: num_owned(V)])
        rows = PETSc.IS().createGeneral(global_indices(V)[self._dofs].astype(INDEX), V.mesh.comm)
        self._matrix = full.createSubMatrix(rows, rows)
        full.destroy()
        rows.destroy()
        self.solver = Factors(V.mesh.comm, prefix)
        if model.material.in_patches:
            self.solver.split(patches(model.cells, self._dofs))
        with default_options(prefix, ON_PATCHES if model.material.in_patches else {}):
            self.solver.ksp.setFromOptions()
            self.solver.update(self._matrix, V.mesh.topology.dim)

    def correct(self, defect: Array, result: Array) -> None:
        """Set the owned part of `result` to the step that removes a defect."""
        result[:] = 0
        result[self._dofs] = -self.solver.solve(defect[self._dofs])

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.solver.destroy()
        self._matrix.destroy()


def _hard_vertices(model: Model, rough: Array, vertices: Array) -> Array:
    """Which local vertices have a rough cell or a sliver, or lie in a part that is very flat.

    To solve only the worst cells of a flat part would save few iterations, so it is all or none.
    """
    found = np.minimum(model.distortions, 1e9)
    counts = np.array([(found > limit).sum() for limit in (FLAT, VERY_FLAT)])
    flat, very_flat = model.cells.mesh.comm.allreduce(counts)
    dofmap = model.cells.layout.space.dofmap
    if very_flat > flat / 20 or dofmap.index_map.size_global * dofmap.index_map_bs <= SMALL:
        values = np.log(found / FLAT), (found > VERY_FLAT / 2) | rough
    else:
        values = 0 * found, (found > SLIVER) | rough
    sums = la.vector(model.cells.mesh.topology.index_map(0), 2, np.float64)
    own = vertices[: len(found)]
    for i, value in enumerate(values):
        sums.array[i::2] = np.bincount(
            own.ravel(), value.repeat(own.shape[1]), len(sums.array) // 2
        )
    sums.scatter_reverse(la.InsertMode.add)
    sums.scatter_forward()
    return (sums.array.reshape(-1, 2) > 0).any(axis=1)
