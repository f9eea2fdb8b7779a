"""Weights that take the units out of a linear system, and the norms that they give."""

from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

from ..fem.dofs import cell_dofs, num_local, parts
from ..fem.vectors import Array, product
from ..kernels.blocks import Stack

Reals = npt.NDArray[np.float64]


class Scales(NamedTuple):
    """Diagonal matrices R and C for which R A C has entries of order one.

    A field is a part of a mixed element or a space of a block form. Each has units of its own.
    """

    comm: MPI.Comm
    rows: Reals
    columns: Reals
    fields: npt.NDArray[np.int8]
    """The field of each entry of a vector."""
    depends: npt.NDArray[np.bool_]
    """Whether the solution's field i depends on the data of field j."""

    def norms(self, values: Array) -> Reals:
        """The Euclidean norm of each field of a vector. Collective."""
        count = len(self.depends)
        pieces = [values] if count == 1 else [values[self.fields == i] for i in range(count)]
        squares = np.array([np.vdot(piece, piece).real for piece in pieces])
        return np.sqrt(self.comm.allreduce(squares))

    def ratio(self, part: Array, whole: Array) -> float:
        """The largest size of a field of `part`, over that of the fields of `whole` behind it."""
        top, bottom = self.norms(part), (self.depends * self.norms(whole)).max(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(np.where(top == 0, 0, top / bottom).max())


def field_labels(stack: Stack) -> tuple[npt.NDArray[np.int8], int]:
    """The field of each entry of a vector, and the number of fields in all the spaces."""
    labels, field = [], 0
    for V in stack.spaces:
        labels.append(np.full(num_local(V), field, np.int8))
        first = 0
        for part in parts(V.ufl_element()):
            if first:
                labels[-1][cell_dofs(V)[:, first : first + part.dim]] = field
            first, field = first + part.dim, field + 1
    return stack.owned(labels), field


def equilibrate(matrix: PETSc.Mat, stack: Stack) -> Scales:
    """The scales of an assembled matrix. Collective.

    The largest field is scaled by its own block. Each later one is scaled by an estimate of its
    Schur complement, so that a multiplier gets its size from the field that it constrains. Unlike
    the usual sweeps over rows and columns, this gives the same R A C in any units.
    """
    comm, (fields, count) = stack.spaces[0].mesh.comm, field_labels(stack)
    sizes = comm.allreduce(np.bincount(fields, minlength=count))
    squares, depends = _squares(matrix), np.eye(count, dtype=bool)

    def sums(weights: Any, transpose: bool = False) -> Reals:
        return product(squares, weights, transpose).real

    # These hold the squares of the scales, and zero for the fields still to come.
    rows, columns = np.zeros((2, stack.size))
    for field in np.argsort(-sizes, kind="stable"):
        here = fields == field
        reached = sums(here)
        depends[:, field] |= comm.allreduce(np.bincount(fields, reached != 0, count)) > 0
        pivots, skew = np.sqrt(reached[here]), 1.0
        if count > 1:
            outward, inward = sums(columns)[here], sums(rows, transpose=True)[here]
            pivots += np.sqrt(outward * inward)
            totals = comm.allreduce(np.array([inward.sum(), outward.sum()]))
            skew = np.sqrt(totals[0] / totals[1]) if totals.all() else 1.0
        if not comm.allreduce(pivots.any(), MPI.LOR):  # It has only entries in other fields.
            pivots = np.sqrt(sums(np.ones(stack.size))[here])
        smallest = comm.allreduce(pivots[pivots > 0].min(initial=np.inf), MPI.MIN)
        pivots[pivots == 0] = smallest if np.isfinite(smallest) else 1
        rows[here], columns[here] = skew / pivots, 1 / (skew * pivots)
    squares.destroy()
    closure = np.linalg.matrix_power(depends, count).astype(bool)
    return Scales(comm, np.sqrt(rows), np.sqrt(columns), fields, closure)


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy in compressed-row form. Collective."""
    return matrix.convert("aij", PETSc.Mat())


def _squares(matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix of the squared magnitudes of the entries."""
    plain = matrix if matrix.getType() in ("seqaij", "mpiaij") else as_aij(matrix)
    starts, columns, values = plain.getValuesCSR()
    if plain is not matrix:
        plain.destroy()
    values *= values.conj()
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, values), comm=matrix.comm)
