"""The solve in the lowest-order space."""

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from ..fem.dofs import num_owned
from ..fem.geometry import num_owned_cells
from ..kernels.fields import Layout
from ..kernels.insertion import Side, add_cell_matrices, add_to_diagonal
from ..kernels.jit import SCALAR
from ..kernels.sparsity import create_matrix
from .local_solves import Array


class Coarse:
    """An assembled matrix and a KSP for it. It is filled and used as `Stars` is."""

    def __init__(self, layout: Layout, fixed: npt.NDArray[np.bool_], prefix: str) -> None:
        self._layout, self._fixed, self._prefix = layout, fixed, prefix
        cells = num_owned_cells(layout.space.mesh)
        self._matrices = np.empty((cells, layout.size, layout.size), SCALAR)

    def add(self, cells: slice, matrices: Array) -> None:
        """Take the matrices of some cells."""
        self._matrices[cells] = matrices

    def finish(self) -> None:
        """Assemble, and set up the solver. Collective."""
        layout, everything = self._layout, slice(len(self._matrices))
        matrix, dofs = create_matrix(layout, layout), Side(layout.dofs, self._fixed)
        add_cell_matrices(
            matrix, [(everything, self._matrices)], dofs, dofs, np.ones(len(layout.dofs), bool)
        )
        add_to_diagonal(matrix, self._fixed[: num_owned(layout.space)], 1)
        matrix.assemble()
        del self._matrices
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self._solver = PETSc.KSP().create(layout.space.mesh.comm)
        self._solver.setOptionsPrefix(self._prefix)
        self._solver.setOperators(matrix)
        self._solver.setType("preonly")
        self._solver.getPC().setType("cholesky")
        self._solver.getPC().setFactorSolverType("mumps")
        self._solver.setFromOptions()
        self._solver.setUp()
        self._solution = matrix.createVecRight()

    def apply(self, residual: PETSc.Vec) -> PETSc.Vec:
        """The solution, in a reused vector. Collective."""
        residual.array[self._fixed[: residual.getLocalSize()]] = 0
        self._solver.solve(residual, self._solution)
        return self._solution

    def destroy(self) -> None:
        """Free the PETSc objects."""
        self._solver.destroy()
        self._solution.destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the solver."""
        self._solver.view(viewer)
