"""Weights that take the units out of a linear system, and the norms that they give."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

import numpy as np

from ...fem.matrices import magnitudes, row_norms
from ...fem.parallel import least_positive, on_any_rank, summed
from ...fem.types import Array
from ...fem.vectors import product
from .system import System


class Scales:
    """Diagonal matrices R and C for which R A C has entries of order one. Collective.

    A field is a part of a mixed element or a space of a block form. Each has units of its own.

    Attributes:
        rows, columns: R and C. At a fixed DOF they have the mean of its field.
        softness: R over the geometric mean of its field. It is small in a stiff material.
    """

    def __init__(self, system: System, rows: Array, columns: Array, depends: Array) -> None:
        """`depends` tells whether the solution's field i depends on the data of field j."""
        self._comm, self._fields, self._depends = system.comm, system.fields, depends
        self.rows, self.softness = self._completed(rows, system.fixed)
        self.columns = self.rows if columns is rows else self._completed(columns, system.fixed)[0]

    def _completed(self, values: Array, fixed: Array) -> tuple[Array, Array]:
        """The values with the mean of their field at the fixed DOFs, and those over that mean."""
        fields, count = self._fields[~fixed], len(self._depends)
        sums = np.bincount(fields, np.log(values[~fixed]), count), np.bincount(fields, None, count)
        logs, sizes = summed(self._comm, sums)
        means = np.exp(logs / np.maximum(sizes, 1))[self._fields]
        values = np.where(fixed, means, values)
        return values, values / means

    def ratio(self, part: Array, whole: Array) -> float:
        """The largest norm of a field of `part`, over that of the fields of `whole` behind it."""
        return float(self._ratios([(part, whole)])[0])

    def of_residual(self, residual: Array, whole: Array) -> Array:
        """A residual against another load, in three norms.

        The first is like the energy's. The second weighs all materials alike, and sees a stiff
        part that is out of balance. The third sees an error in a soft part.
        """
        weights = self.rows, self.rows / self.softness, self.rows * self.softness
        return self._ratios((w * residual, w * whole) for w in weights)

    def of_step(self, step: Array, x: Array) -> float:
        """A change against a solution, with all materials weighed alike."""
        return self.ratio(step * self.softness / self.columns, x * self.softness / self.columns)

    def dot(self, x: Array, load: Array) -> complex:
        """The conjugate of x times a load, with the units of all equations made alike."""
        return complex(summed(self._comm, np.vdot(x / self.columns, self.rows * load)))

    def mean_sizes(self, x: Array) -> Array:
        """For each entry, the root mean square of its field."""
        norms, of_ones = self._norms([x, np.ones(len(x))])
        return (norms / np.maximum(of_ones, 1))[self._fields]

    def behind(self, load: Array) -> Array:
        """For each entry, the largest size of a load in the fields that its own depends on."""
        sizes = (self._depends * self._norms([self.rows * load])).max(axis=1)
        return np.where(sizes > 0, sizes, sizes.max() or 1)[self._fields]

    def terms(self, x: Array) -> Array:
        """Roughly the size of the terms in each row of A x."""
        return np.abs(x) / (self.rows * self.columns)

    def _ratios(self, pairs: Iterable[tuple[Array, Array]]) -> Array:
        norms = self._norms(x for pair in pairs for x in pair)
        top, bottom = norms[::2], (self._depends * norms[1::2, None]).max(axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(top == 0, 0, top / bottom).max(axis=1)

    def _norms(self, vectors: Iterable[Array]) -> Array:
        """The axes are (vector, field). One exchange between the ranks serves them all."""
        count = len(self._depends)
        pieces = (x if count == 1 else x[self._fields == i] for x in vectors for i in range(count))
        return np.sqrt(summed(self._comm, [np.vdot(p, p).real for p in pieces])).reshape(-1, count)


def equilibrate(system: System) -> Scales:
    """The scales of a system's assembled matrix. Collective.

    The largest field is scaled by its own block. Each later one is scaled by an estimate of its
    Schur complement, so that a multiplier gets its size from the field that it constrains. Unlike
    the usual sweeps over rows and columns, this gives the same R A C in any units. A split field
    comes after those with a block of their own, since they may give it its stiffness.
    """
    comm, fields, count, free = system.comm, system.fields, system.field_count, ~system.fixed
    if count == 1:
        weights = without_zeros(comm, row_norms(system.assembled()) * free) ** -0.5
        return Scales(system, weights, weights, np.ones((1, 1), bool))
    sizes = comm.allreduce(np.bincount(fields, minlength=count))
    squares = magnitudes(system.assembled(), squared=True)
    depends = np.eye(count, dtype=bool)

    def sums(weights: Any, transpose: bool = False) -> Array:
        return product(squares, weights * free, transpose).real

    # These hold the squares of the scales, and zero for the fields still to come.
    rows, columns = np.zeros((2, len(fields)))
    turns = np.isin(range(count), system.split).astype(int)
    for field in range(count) if system.split else ():
        turns[field] += 2 * (not on_any_rank(comm, sums(fields == field)[fields == field].any()))
    for field in np.lexsort([-sizes, turns]):
        here = fields == field
        reached = sums(here)
        depends[:, field] |= comm.allreduce(np.bincount(fields, reached != 0, count)) > 0
        outward, inward = sums(columns)[here], sums(rows, transpose=True)[here]
        pivots = np.sqrt(reached[here]) + np.sqrt(outward * inward)
        totals = summed(comm, [inward.sum(), outward.sum()])
        skew = np.sqrt(totals[0] / totals[1]) if totals.all() else 1.0
        if not on_any_rank(comm, pivots.any()):  # It has only entries in other fields.
            pivots = np.sqrt(sums(1)[here])
        pivots = without_zeros(comm, pivots)
        rows[here], columns[here] = skew / pivots, 1 / (skew * pivots)
    squares.destroy()
    return Scales(system, np.sqrt(rows), np.sqrt(columns), np.linalg.matrix_power(depends, count))


def without_zeros(comm: MPI.Comm, pivots: Array) -> Array:
    """The pivots, with the least positive one in place of each zero."""
    smallest = least_positive(comm, pivots)
    return np.where(pivots == 0, smallest if np.isfinite(smallest) else 1, pivots)
