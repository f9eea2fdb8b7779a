"""The matrix C of some periodic conditions, for any coefficients that belong to mesh entities.

A coefficient that the conditions determine is an image. C x has all entries of x but the images,
and fills those in. So the matrix of a periodic problem is Cᴴ A C, with a one for each image.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx.mesh import Mesh

from ..lifetime import keep
from ..matrices import magnitudes, matrix_from_entries, scaled
from ..parallel import gathered
from ..types import Array, Indices
from ..vectors import product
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
        # All ranks find all entries, with the coefficients of the orbits numbered in a row.
        first = start = self._comm.exscan(sum(own.size for own in places)) or 0
        entries = []
        for family, own in zip(families, places, strict=True):
            numbers = gathered(self._comm, start + np.arange(own.size).reshape(own.shape))
            entries += _entries(family, numbers, gathered(self._comm, fixed[own]))
            start += own.size
        rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
        is_original = np.zeros(self._comm.allreduce(start - first), bool)
        is_original[columns] = True
        own = np.concatenate(places, axis=None)
        is_own_original = is_original[first:start]
        self._originals = own[is_own_original]
        self._images = own[~is_own_original]
        self.is_image[self._images] = True
        is_own = (first <= rows) & (rows < start) & (rows != columns)
        rows = np.cumsum(~is_original)[rows] - 1
        columns = np.cumsum(is_original)[columns] - 1
        sizes = len(self._images), len(self._originals)
        # This gives the images from the originals, and is all that C has beside ones.
        block = rows[is_own], columns[is_own], values[is_own]
        self._block = keep(matrix_from_entries(self._comm, sizes, *block))
        self._vectors = [keep(vector) for vector in self._block.createVecs()]

    def __bool__(self) -> bool:
        return self._is_tied

    def expand(self, x: Array, conjugate: bool = False) -> Array:
        """C x, in place. With `conjugate`, for the conjugate of C."""
        if self:
            (originals, images) = self._vectors
            turn = np.conj if conjugate else np.asarray
            originals.array_w[:] = turn(x.take(self._originals))
            self._block.mult(originals, images)
            x[self._images] = turn(images.array_r)
        return x

    def fold(self, load: Array, conjugate: bool = False) -> Array:
        """Cᴴ times a load, in place. The images pass their entries on, and get zero."""
        if self:
            originals, images = self._vectors
            images.array_w[:] = load.take(self._images)
            multiply = self._block.multTranspose if conjugate else self._block.multHermitian
            multiply(images, originals)
            load[self._originals] += originals.array_r
            load[self._images] = 0
        return load

    def summed(self, values: Array) -> Array:
        """Values such as those of a diagonal, with each image's added to those of its originals."""
        if self:
            values, sums = values.copy(), product(self._squares, values[self._images], True)
            values[self._originals] += sums if np.iscomplexobj(values) else sums.real
        return values

    def spread(self, marks: Array) -> Array:
        """The marks, and all that is tied to a marked coefficient."""
        if self:
            marks = self.summed(1.0 * marks) != 0
            marks[self._images] |= product(self._squares, marks[self._originals]) != 0
        return marks

    def held(self, fixed: Array) -> Array:
        """The fixed coefficients, and the images that vanish if those do."""
        if self:
            fixed = fixed.copy()
            fixed[self._images] = product(self._squares, ~fixed[self._originals]) == 0
        return fixed

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """C."""
        size = len(self.is_image)
        first = self._comm.exscan(len(self.is_image)) or 0
        kept = first + np.flatnonzero(~self.is_image)
        entries = [(kept, kept, np.ones(len(kept)))]
        if self:
            starts, columns, values = self._block.getValuesCSR()
            originals = gathered(self._comm, first + self._originals)
            images = first + self._images.repeat(np.diff(starts))
            entries.append((images, originals[columns], values))
        whole = map(np.concatenate, zip(*entries, strict=True))
        return keep(matrix_from_entries(self._comm, (size, size), *whole))

    def originals(self) -> tuple[Array, Array]:
        """For a scalar on each entity, the global index of each one's original, and its factor."""
        starts, columns, values = self.matrix.getValuesCSR()
        originals = np.arange(*self.matrix.getOwnershipRange())
        factors = np.zeros(len(originals), values.dtype)
        has_one = np.diff(starts) > 0
        originals[has_one], factors[has_one] = columns, values
        return originals, factors

    def basis(self, fixed: Array) -> PETSc.Mat:
        """A copy of C that is zero in some columns."""
        return scaled(self.matrix.copy(), columns=~fixed)

    @cached_property
    def _squares(self) -> PETSc.Mat:
        return keep(magnitudes(self._block, squared=True))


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
    entries: list[tuple[Array, ...]] = []
    for members, links in orbits_of(tuple(rule.match for rule in family.rules), family.dim)[1]:
        for alike in groups_of(np.packbits(is_fixed[members].reshape(len(members), -1), axis=1)):
            solved = solve_orbit(family.rules, links, family.turns, is_fixed[members[alike[0]]])
            own = numbers[members[alike]].reshape(len(alike), -1)
            (rows, columns) = solved.nonzero()
            values = np.tile(solved[rows, columns], len(alike))
            entries.append((own[:, rows].ravel(), own[:, columns].ravel(), values))
    return entries
