"""The preconditioner for one field, and what all our preconditioners share."""

from abc import ABC, abstractmethod

from petsc4py import PETSc

import numpy as np
from dolfinx import fem, la

from ..fem.dofs import work_vector
from .coefficients import Coefficients
from .scales import Scales, field_labels
from .schwarz import Schwarz
from .vectors import Array


class Preconditioner(ABC):
    """The context of a PETSc preconditioner of type "python". All methods are collective."""

    def __init__(self, prefix: str) -> None:
        self._prefix = prefix
        self._parts: list[tuple[Array | slice, Schwarz]] = []

    @abstractmethod
    def update(self, coefficients: Coefficients, bcs: list[fem.DirichletBC]) -> Scales:
        """Build it for these coefficients, or raise OutOfReach. Gives the scales of the system."""

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        for dofs, schwarz in self._parts:
            y.array[dofs] = schwarz.solve(x.array_r[dofs])

    applyTranspose = apply

    def destroy(self, *_: PETSc.PC) -> None:
        while self._parts:
            self._parts.pop()[1].destroy()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for _, schwarz in self._parts:
            schwarz.view(viewer)


class Riesz(Preconditioner):
    """For α (du, dv) + β (u, v)."""

    def update(self, coefficients: Coefficients, bcs: list[fem.DirichletBC]) -> Scales:
        self.destroy()
        self._parts = [(slice(None), Schwarz(coefficients.form.blocks[0, 0], bcs, self._prefix))]
        return scales_from(coefficients, [coefficients.diagonal(0)])


def scales_from(coefficients: Coefficients, diagonals: list[Array]) -> Scales:
    """The scales of a symmetric system, from each field's diagonals by cell and basis function."""
    stack = coefficients.form.trial
    sums = [work_vector(V, np.float64) for V in stack.spaces]
    for field, diagonal in zip(coefficients.fields, diagonals, strict=True):
        total, dofs = sums[field.space].array, field.cell_dofs[: len(diagonal)]
        total += np.bincount(dofs.ravel(), diagonal.ravel(), len(total))
    for total in sums:
        total.scatter_reverse(la.InsertMode.add)
    weights, labels = stack.owned(total.array for total in sums) ** -0.5, field_labels(stack)
    count = len(coefficients.fields)
    return Scales(coefficients.mesh.comm, weights, weights, labels, np.ones((count, count), bool))
