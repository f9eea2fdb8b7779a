"""The block Riesz map for mixed Poisson: (K σ, τ) + b (u, div τ) ± b (div σ, v) ∓ c (u, v).

The blocks are (K σ, τ) + γ (div σ, div τ) and (b²/γ) (u, v). With γ of the size of K times the
square of the domain's, their quality does not depend on the units of the problem.
"""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..elements.ufl_elements import BernsteinElement
from ..fem.compiling import Compiler
from ..fem.dofs import constrained, num_local, num_owned
from ..fem.geometry import determinants, jacobians, num_owned_cells
from ..kernels.blocks import BlockForm
from ..kernels.jit import SCALAR
from ..kernels.matrix_free import Operator
from .coefficients import Coefficients, Quantity
from .riesz import Preconditioner, scales_from
from .scales import Scales, field_labels
from .schwarz import Schwarz
from .vectors import Array

AUGMENTATION = 10
"""γ over K L². From 1 to 10 saves an eighth of the iterations."""


def flux_field(coefficients: Coefficients) -> int | None:
    """Which field is in H(div), if the fields are that and "DG"."""
    definitions = [field.definition for field in coefficients.fields]
    for flux in range(2 if len(definitions) == 2 else 0):
        vector, scalar = definitions[flux], definitions[1 - flux]
        if vector.proxy == "div" and not vector.discontinuous and scalar.family == "DG":
            return flux
    return None


class BlockRiesz(Preconditioner):
    """For mixed Poisson."""

    def update(self, coefficients: Coefficients, bcs: list[fem.DirichletBC]) -> Scales:
        self.destroy()
        flux, mesh, form = flux_field(coefficients), coefficients.mesh, coefficients.form
        assert flux is not None
        gamma, weight = (fem.Constant(mesh, SCALAR.type(w)) for w in _weights(coefficients, flux))
        for index, field in enumerate(coefficients.fields):
            V = fem.functionspace(mesh, BernsteinElement(field.definition))
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            a = weight * ufl.inner(u, v) * ufl.dx
            if index == flux:
                own = form.blocks[field.space, field.space].form
                pads = (0, 0) if form.test.spaces[1:] else (flux, 1 - flux)
                padded = [ufl.as_vector([0] * pads[0] + list(w) + [0] * pads[1]) for w in (v, u)]
                a = ufl.replace(own, dict(zip(own.arguments(), padded, strict=True)))
                a += gamma * ufl.inner(ufl.div(u), ufl.div(v)) * ufl.dx
            block = BlockForm(a, Compiler()).blocks[0, 0]
            block.update()
            # Both spaces give each DOF to the owner of its entity.
            places = np.empty(num_local(V), np.int32)
            places[block.test.dofs] = field.cell_dofs
            fixed = np.flatnonzero(constrained(field.layout.space, bcs)[places]).astype(np.int32)
            schwarz = Schwarz(block, [fem.dirichletbc(fem.Function(V), fixed)], self._prefix)
            start = form.trial.slices[field.space].start
            self._parts.append((start + places[: num_owned(V)], schwarz))
        return _scales(coefficients, flux)


class Symmetrised(Operator):
    """A mixed operator with the sign of its scalar equation changed, so that MINRES applies."""

    def refresh(self, bcs: list[fem.DirichletBC]) -> None:
        super().refresh(bcs)
        is_flux = field_labels(self.form.test) == flux_field(Coefficients(self.form))
        self.signs = np.where(is_flux | self.form.test.fixed(bcs), 1.0, -1.0)

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        super().apply(self.signs * x if transpose else x, y, transpose)
        if not transpose:
            y *= self.signs

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        super().getDiagonal(matrix, diagonal)
        diagonal.array[:] *= self.signs


def _scales(coefficients: Coefficients, flux: int) -> Scales:
    """The scalar field is scaled by its Schur complement on each cell, which follows K."""
    sigma, div, u = Quantity(flux, False), Quantity(flux, True), Quantity(1 - flux, False)
    K = coefficients.means(sigma, sigma).trace(axis1=1, axis2=2)
    K = K + coefficients.means(div, div).ravel()
    schur = coefficients.means(div, u).ravel() ** 2 / K
    diagonals = [coefficients.diagonal(field) for field in range(2)]
    diagonals[1 - flux] += schur[:, None]
    return scales_from(coefficients, diagonals)


def _weights(coefficients: Coefficients, flux: int) -> tuple[float, float]:
    """γ and b²/γ, from the largest K, b and c and the size of the domain."""
    mesh, means = coefficients.mesh, coefficients.means
    sigma, div, u = Quantity(flux, False), Quantity(flux, True), Quantity(1 - flux, False)
    cells = num_owned_cells(mesh)
    J, volumes = jacobians(mesh)[:cells], np.abs(determinants(mesh)[:cells])
    K = np.linalg.solve(J.mT @ J, means(sigma, sigma)).trace(axis1=1, axis2=2) * volumes
    b, c = means(div, u), means(u, u).ravel() / volumes
    x = mesh.geometry.x
    largest = [np.abs(values).max(initial=0) for values in (K / mesh.topology.dim, b, c)]
    found = np.concatenate(
        [largest, x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)]
    )
    mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    (K, b, c), length = found[:3], (found[3:6] + found[6:]).max()
    weight = b**2 / (AUGMENTATION * K * length**2) + c
    return b**2 / weight, weight
