"""The matrix C of some periodic conditions, for any coefficients that belong to mesh entities.

A coefficient that the conditions determine is an image. C x has all entries of x but the images,
and fills those in. So the matrix of a periodic problem is Cᴴ A C, with a one for each image.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from ..dofs import Indices
from ..lifetime import keep
from ..matrices import galerkin, magnitudes, matrix_from_entries, scaled, with_diagonal
from ..parallel import gathered
from ..vectors import Array, product
from .equations import Rule, solve_orbit
from .orbits import groups_of, orbits_of


class Family(NamedTuple):
    """The coefficients of one field on the entities of one dimension."""

    dim: int
    rules: Sequence[Rule]
    turns: Array
    """The axes are (order, function, function)."""
    places: Callable[[Indices], Indices]
    """Where those of some owned entities stand in a vector, with axes (entity, function and
    component). The vertices of each entity are taken in ascending global order."""


class Ties:
    """C at the present phases. Without conditions it is the identity, and counts as false.

    Methods take the owned entries of a vector, which ghosts may follow, and are collective.

    Attributes:
        is_image: Which owned coefficients are images.
        may_be_complex: Whether C is complex, or may become so with other phases.
    """

    def __init__(self, mesh: Mesh, fixed: Array, families: Sequence[Family] = ()) -> None:
        """`fixed` marks the owned coefficients that Dirichlet conditions fix. None is an image."""
        self._comm, self._is_tied = mesh.comm, bool(families)
        self.is_image = np.zeros(len(fixed), bool)
        self.may_be_complex = any(rule.may_be_complex for f in families for rule in f.rules)
        if not families:
            return
        places = [family.places(_owned_entities(mesh, family)) for family in families]
        self._places = np.concatenate([own.ravel() for own in places])
        # The coefficients of all orbits get numbers of their own, and C among them is a matrix.
        first = start = self._comm.exscan(len(self._places)) or 0
        entries = []
        for family, own in zip(families, places, strict=True):
            numbers = gathered(self._comm, start + np.arange(own.size).reshape(own.shape))
            entries += _entries(family, numbers, gathered(self._comm, fixed[own]))
            start += own.size
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        is_own = (first <= rows) & (rows < start)
        self._entries = self._places[rows[is_own] - first], columns[is_own], values[is_own]
        self.is_image[self._places] = True
        self.is_image[self._entries[0][(rows == columns)[is_own]]] = False
        sizes = len(self._places), len(self._places)
        self._block = matrix_from_entries(
            self._comm, sizes, *(a[is_own] for a in (rows, columns, values))
        )
        self._vectors = [keep(vector) for vector in keep(self._block).createVecs()]

    def __bool__(self) -> bool:
        return self._is_tied

    def expand(self, x: Array, conjugate: bool = False) -> Array:
        """C x, in place. With `conjugate`, for the conjugate of C."""
        return self._apply(self._block.mult, x, conjugate) if self else x

    def fold(self, load: Array, conjugate: bool = False) -> Array:
        """Cᴴ times a load, in place. The images pass their entries on, and get zero."""
        return self._apply(self._block.multHermitian, load, conjugate) if self else load

    def summed(self, values: Array) -> Array:
        """Values such as those of a diagonal, with each image's added to those of its originals."""
        if self:
            values, own = values.copy(), values[self._places]
            sums = product(self._squares, own, transpose=True)
            sums = sums if np.iscomplexobj(values) else sums.real
            values[self._places] = np.where(self.is_image[self._places], own, sums)
        return values

    def spread(self, marks: Array) -> Array:
        """The marks, and all that is tied to a marked coefficient."""
        if self:
            marks, originals = marks.copy(), product(self._squares, marks[self._places], True)
            marks[self._places] |= product(self._squares, originals) != 0
        return marks

    def held(self, fixed: Array) -> Array:
        """The fixed coefficients, and the images that vanish if those do."""
        if self:
            fixed = fixed.copy()
            fixed[self._places] = product(self._squares, ~fixed[self._places]) == 0
        return fixed

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """C."""
        size, first = len(self.is_image), self._comm.exscan(len(self.is_image)) or 0
        is_plain, tied = np.ones(size, bool), (np.zeros(0, int),) * 3
        if self:
            is_plain[self._places], (rows, columns, values) = False, self._entries
            tied = first + rows, gathered(self._comm, first + self._places)[columns], values
        plain = first + np.flatnonzero(is_plain)
        entries = map(np.concatenate, zip(tied, (plain, plain, np.ones(len(plain))), strict=True))
        return keep(matrix_from_entries(self._comm, (size, size), *entries))

    def originals(self) -> tuple[Array, Array]:
        """For a scalar on each entity, the global index of each one's original, and its factor."""
        starts, columns, values = self.matrix.getValuesCSR()
        originals = np.arange(*self.matrix.getOwnershipRange())
        factors, has_one = np.zeros(len(originals), values.dtype), np.diff(starts) > 0
        originals[has_one], factors[has_one] = columns, values
        return originals, factors

    def basis(self, fixed: Array) -> PETSc.Mat:
        """A copy of C that is zero in some columns."""
        return scaled(self.matrix.copy(), columns=~fixed)

    @cached_property
    def _squares(self) -> PETSc.Mat:
        return keep(magnitudes(self._block, squared=True))

    def _apply(self, multiply: Any, x: Array, conjugate: bool) -> Array:
        source, target = self._vectors
        source.array_w[:] = x[self._places].conj() if conjugate else x[self._places]
        multiply(source, target)
        x[self._places] = target.array_r.conj() if conjugate else target.array_r
        return x


def tied_matrix(matrix: PETSc.Mat, ties: Ties) -> PETSc.Mat:
    """Cᴴ A C, with a one on the diagonal for each image. Collective."""
    return with_diagonal(galerkin(matrix, ties.matrix), ties.is_image)


def tied_map(matrix: PETSc.Mat, rows: Ties, columns: Ties) -> PETSc.Mat:
    """A map between two spaces, such as d, for vectors that have zero at the images. Collective."""
    if not (rows or columns):
        return matrix
    return scaled(matrix.matMult(columns.matrix), rows=~rows.is_image)


def _owned_entities(mesh: Mesh, family: Family) -> Indices:
    entities = orbits_of(tuple(rule.match for rule in family.rules), family.dim)[0]
    first, end = mesh.topology.index_map(family.dim).local_range
    return entities[(first <= entities) & (entities < end)] - first


def _entries(family: Family, numbers: Indices, is_fixed: Array) -> list[tuple[Array, ...]]:
    """Rows, columns and values of C. Orbits with the same links and fixed places share them."""
    entries = []
    for members, links in orbits_of(tuple(rule.match for rule in family.rules), family.dim)[1]:
        for alike in groups_of(np.packbits(is_fixed[members].reshape(len(members), -1), axis=1)):
            solved = solve_orbit(family.rules, links, family.turns, is_fixed[members[alike[0]]])
            own, (rows, columns) = numbers[members[alike]].reshape(len(alike), -1), solved.nonzero()
            values = np.tile(solved[rows, columns], len(alike))
            entries.append((own[:, rows].ravel(), own[:, columns].ravel(), values))
    return entries
