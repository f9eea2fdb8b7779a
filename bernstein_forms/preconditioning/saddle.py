"""The block Riesz map for mixed Poisson: (K σ, τ) + b (u, div τ) ± b (div σ, v) ∓ c (u, v).

The blocks are (K σ, τ) + γ (div σ, div τ) and (b²/γ) (u, v). With γ of the size of K times the
square of the domain's, their quality does not depend on the units of the problem.
"""

from collections.abc import Sequence

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ..fem.aliases import Array
from ..fem.geometry import diameter
from ..fem.periodic.spaces import Condition
from ..kernels.matrix_free import Operator
from .functions.sorting import SortedCells
from .inspection.averaging import Averaged
from .inspection.coefficients import Coefficients, Quantity
from .inspection.model import Model, cell_terms
from .inspection.suitability import flux_field
from .inspection.tensors import trace
from .riesz import Preconditioner

AUGMENTATION = 10
"""γ over K L². From 1 to 10 saves an eighth of the iterations."""


class BlockRiesz(Preconditioner):
    """For mixed Poisson."""

    def _groups(self, coefficients: Coefficients) -> list[Sequence[int]]:
        flux = flux_field(coefficients)
        assert flux is not None
        return [[flux], [1 - flux]]

    def _models(self, coefficients: Coefficients, cells: list[SortedCells]) -> list[Model]:
        (flux,), (scalar,) = self._groups(coefficients)
        mass, divergence = (coefficients.unit(cells[0].definition, d) for d in (False, True))
        volumes = coefficients.unit(cells[1].definition, False)
        comm = coefficients.mesh.comm
        K = trace(coefficients.tensors([flux], False)) / trace(mass)
        K = (
            K
            + trace(coefficients.tensors([flux], True) / divergence)
            / diameter(coefficients.mesh) ** 2
        )
        b = coefficients.means(Quantity(flux, True), Quantity(scalar, False))
        own = coefficients.tensors([scalar], False)
        K, b, c = (comm.allreduce(np.abs(v).max(initial=0), MPI.MAX) for v in (K, b, own / volumes))
        weight = b**2 / (AUGMENTATION * K * diameter(coefficients.mesh) ** 2) + c
        no_stiffness = 0 * coefficients.unit(cells[1].definition, True)
        return [
            Averaged(cells[0], coefficients, [flux], added_stiffness=b**2 / weight * divergence),
            Model(cells[1], cell_terms(weight * volumes, no_stiffness), coefficients.form.compiler),
        ]

    def _diagonals(self, coefficients: Coefficients) -> list[Array]:
        """The scalar field's are its Schur complement on each cell, which follows K."""
        (flux,), (scalar,) = self._groups(coefficients)
        K = sum(trace(coefficients.tensors([flux], derivative)) for derivative in (False, True))
        b = coefficients.means(Quantity(flux, True), Quantity(scalar, False)).ravel()
        diagonals = super()._diagonals(coefficients)
        diagonals[scalar] += (b**2 / K)[:, None]
        return diagonals


class Symmetrised(Operator):
    """A mixed operator with the sign of its scalar equation changed, so that MINRES applies."""

    def refresh(self, bcs: list[Condition]) -> None:
        super().refresh(bcs)
        is_flux = self.form.test.field_labels()[0] == flux_field(Coefficients(self.form))
        self.signs = np.where(is_flux | self.constraints[0].fixed, 1.0, -1.0)

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        super().apply(self.signs * x if transpose else x, y, transpose)
        if not transpose:
            y *= self.signs

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        super().getDiagonal(matrix, diagonal)
        diagonal.array[:] *= self.signs
