"""The block Riesz map for mixed Poisson: (K σ, τ) + b (u, div τ) ± b (div σ, v) ∓ c (u, v).

The blocks are (K σ, τ) + γ (div σ, div τ) and (b²/γ) (u, v). With γ of the size of K times the
square of the domain's, their quality does not depend on the units of the problem.
"""

from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from ..elements.ufl_elements import BernsteinElement
from ..fem.dofs import constrained, num_owned
from ..fem.geometry import determinants, jacobians, num_owned_cells
from ..kernels.jit import SCALAR
from ..kernels.matrix_free import Operator
from ..kernels.terms import SplitForm
from .coefficients import cell_means
from .schwarz import Schwarz

AUGMENTATION = 10
"""γ over K L². From 1 to 10 saves an eighth of the iterations."""


def flux_field(form: SplitForm) -> int | None:
    """Which field is in H(div), if the space is that and "DG"."""
    definitions = [field.definition for field in form.test.fields]
    for flux in range(2 if len(definitions) == 2 else 0):
        vector, scalar = definitions[flux], definitions[1 - flux]
        if vector.proxy == "div" and not vector.discontinuous and scalar.family == "DG":
            return flux
    return None


class BlockRiesz:
    """The context of a PETSc preconditioner of type "python", for an updated form. Collective."""

    def __init__(self, form: SplitForm, bcs: list[fem.DirichletBC], prefix: str) -> None:
        flux, mesh = flux_field(form), form.mesh
        assert flux is not None
        gamma, weight = (fem.Constant(mesh, SCALAR.type(w)) for w in _weights(form, flux))
        fixed = constrained(form.test.space, bcs)
        self._blocks = []
        for index, field in enumerate(form.test.fields):
            V = fem.functionspace(mesh, BernsteinElement(field.definition))
            u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
            if index == flux:
                a = (
                    _flux_block(form.form, flux, u, v)
                    + gamma * ufl.inner(ufl.div(u), ufl.div(v)) * ufl.dx
                )
            else:
                a = weight * ufl.inner(u, v) * ufl.dx
            block = SplitForm(a)
            block.update()
            # Both spaces give each DOF to the owner of its entity.
            in_mixed = np.empty(num_owned(V) + V.dofmap.index_map.num_ghosts, np.int32)
            in_mixed[block.test.dofs] = form.test.dofs[:, field.dofs]
            bc = fem.dirichletbc(fem.Function(V), np.flatnonzero(fixed[in_mixed]).astype(np.int32))
            self._blocks.append((in_mixed[: num_owned(V)], Schwarz(block, [bc], prefix)))

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        for dofs, schwarz in self._blocks:
            y.array[dofs] = schwarz.solve(x.array_r[dofs])

    applyTranspose = apply

    def destroy(self, pc: PETSc.PC) -> None:
        for _, schwarz in self._blocks:
            schwarz.destroy(pc)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for _, schwarz in self._blocks:
            schwarz.view(pc, viewer)


class Symmetrised(Operator):
    """A mixed operator with the sign of its scalar equation changed, so that MINRES applies."""

    def __init__(self, form: SplitForm, bcs: list[fem.DirichletBC]) -> None:
        super().__init__(form, bcs)
        (dofs,) = (field.dofs for field in form.test.fields if field.definition.family == "DG")
        self.signs = np.ones(num_owned(form.test.space))
        self.signs[form.test.dofs[: num_owned_cells(form.mesh), dofs]] = -1

    def apply(self, x: npt.NDArray[Any], transpose: bool = False, lift: bool = False) -> Any:
        if transpose:
            return super().apply(self.signs * x, transpose, lift)
        return self.signs * super().apply(x, transpose, lift)

    def getDiagonal(self, matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        super().getDiagonal(matrix, diagonal)
        diagonal.array[:] *= self.signs


def _flux_block(form: ufl.Form, flux: int, trial: Any, test: Any) -> ufl.Form:
    """The form with the scalar parts of both arguments set to zero."""
    padded = [ufl.as_vector([0] * flux + list(w) + [0] * (1 - flux)) for w in (test, trial)]
    return ufl.replace(form, dict(zip(form.arguments(), padded, strict=True)))


def _weights(form: SplitForm, flux: int) -> tuple[float, float]:
    """γ and b²/γ, from the largest K, b and c and the size of the domain."""
    mesh, sigma, div, u = form.mesh, (flux, False), (flux, True), (1 - flux, False)
    cells = num_owned_cells(mesh)
    J, volumes = jacobians(mesh)[:cells], np.abs(determinants(mesh)[:cells])
    K = np.linalg.solve(J.mT @ J, cell_means(form, sigma, sigma)).trace(axis1=1, axis2=2) * volumes
    b, c = cell_means(form, div, u), cell_means(form, u, u).ravel() / volumes
    x = mesh.geometry.x
    largest = [np.abs(values).max(initial=0) for values in (K / mesh.topology.dim, b, c)]
    found = np.concatenate(
        [largest, x.max(axis=0, initial=-np.inf), -x.min(axis=0, initial=np.inf)]
    )
    mesh.comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    (K, b, c), length = found[:3], (found[3:6] + found[6:]).max()
    weight = b**2 / (AUGMENTATION * K * length**2) + c
    return b**2 / weight, weight
