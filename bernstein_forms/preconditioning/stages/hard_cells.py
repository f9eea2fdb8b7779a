"""A direct solve where the reference cell is a poor guide: on flat cells and rough coefficients."""

from petsc4py import PETSc

import numpy as np

from ...fem.dofs import global_indices, num_local, num_owned, shared_marks
from ...fem.geometry import vertex_sums
from ...fem.matrices import galerkin
from ...fem.options import default_options
from ...fem.parallel import summed
from ...fem.types import INDEX, Array
from ...kernels.assembly import matrix_near
from ..functions.boundary import Boundary
from ..functions.sorting import SortedCells
from ..inspection.model import Model
from .factors import Factors
from .patches import patches

# The distortion of a cell is 1 if it is equilateral, and 1.3 in a cube of six. For flat cells it is
# about half the aspect ratio. A flat part takes about 16 times its root in iterations.
FLAT = 3.5
"""A vertex is in a flat part if its cells have a larger distortion, in the geometric mean."""
VERY_FLAT = 25.0
"""From here on, a flat part costs more iterations than its factors are worth."""
SLIVER = 10.0
"""The smoother allows for so much. A worse cell gets factors, unless a flat part has many such."""
SMALL = 30_000
"""With so few unknowns, factors are cheap enough for any flat part."""


def hard_dofs(model: Model, boundary: Boundary) -> tuple[Array, Array]:
    """The free local DOFs around the hard cells of a definite model, and around the rough ones.

    The smoother cannot weigh its functions on rough cells. It keeps those on flat ones, since modes
    across the rim of the direct solve would be left to neither otherwise. Collective.
    """
    hard, rough = _hard_vertices(model, boundary)
    return _in_stars(model.cells, hard, boundary), _in_stars(model.cells, rough, boundary)


def _in_stars(cells: SortedCells, vertices: Array, boundary: Boundary) -> Array:
    """Whole stars hold the gradients of their own potentials, as the kernel of d requires."""
    marks, definition = np.zeros(num_local(cells.layout.space), bool), cells.definition
    is_hard = vertices[cells.entities(0)]
    for dim, faces in enumerate(definition.entities):
        for number, face in enumerate(faces if cells.functions[faces[0]] else ()):
            chosen = np.flatnonzero(is_hard[:, face].any(axis=1))
            marks[cells.dofs(dim, chosen, number)] = True
    return shared_marks(cells.layout.space, marks) & ~boundary.fixed


class HardCells:
    """The solve of the model on some DOFs, or on patches of them. All methods are collective."""

    def __init__(self, model: Model, boundary: Boundary, chosen: Array, prefix: str) -> None:
        V, ties = model.cells.layout.space, boundary.ties
        self._ties = ties
        full = matrix_near(model.pairings, model.cells.layout, chosen)
        if ties:
            plain, full = full, galerkin(full, ties.matrix)
            plain.destroy()
        self._dofs = np.flatnonzero(chosen[: num_owned(V)] & ~ties.is_image)
        rows = PETSc.IS().createGeneral(global_indices(V)[self._dofs].astype(INDEX), V.mesh.comm)
        self._matrix = full.createSubMatrix(rows, rows)
        full.destroy()
        rows.destroy()
        self.solver = Factors(V.mesh.comm, prefix, model.is_symmetric and not ties.may_be_complex)
        if model.material.in_patches:
            self.solver.split(patches(model.cells, self._dofs, boundary))
        options = self.solver.patch_options() if model.material.in_patches else {}
        with default_options(prefix, options):
            self.solver.ksp.setFromOptions()
            self.solver.update(self._matrix, V.mesh.topology.dim)

    def correct(self, defect: Array, result: Array) -> None:
        """Set the owned part of `result` to the step that removes a defect."""
        result[:] = 0
        result[self._dofs] = -self.solver.solve(self._ties.fold(defect)[self._dofs])
        self._ties.expand(result)

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self.solver.destroy()
        self._matrix.destroy()


def _hard_vertices(model: Model, boundary: Boundary) -> tuple[Array, Array]:
    """Which local vertices have a sliver or a rough cell, or lie in a part that is very flat, and
    which have a rough cell.

    To solve only the worst cells of a flat part would save few iterations, so it is all or none.
    """
    found, mesh = np.minimum(model.distortions, 1e9), model.cells.mesh
    logs, dofmap = np.log(found / FLAT), model.cells.layout.space.dofmap
    own = [len(found), (logs > 0).sum(), (found > VERY_FLAT).sum(), logs[logs > 0].sum()]
    count, flat, very_flat, excess = summed(mesh.comm, np.array(own))
    if very_flat > flat / 20 or dofmap.index_map.size_global * dofmap.index_map_bs <= SMALL:
        values = logs, found > SLIVER
    else:  # A few flat cells make no part, and do not raise the limit.
        values = 0 * logs, found > SLIVER * np.exp(excess / max(flat, count / 20))
    sums = vertex_sums(mesh, np.array([*values, model.rough]))
    for column in sums.array.reshape(-1, 3).T if boundary.rules else ():
        column[:] = boundary.over_images(column)
    sums.scatter_forward()
    marks = sums.array.reshape(-1, 3) > 0
    return marks.any(axis=1), marks[:, 2]
