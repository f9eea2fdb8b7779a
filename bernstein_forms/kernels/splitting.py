"""A form on pairs (w, z) that stand for the field w + z, where z is closed.

Such a pair holds more digits than its sum, and no term with a grad, curl or div meets its z.
"""

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..fem.closed import levels_of
from ..fem.matrices import add_matrix, galerkin, joined, magnitudes, with_diagonal, zero_matrix
from ..fem.types import NOISE, SCALAR, Array
from ..fem.vectors import adjoint_product, product, read
from .conditions import Constraints
from .restriction import BOTH, TEST, TRIAL, ClosedForms, Sides
from .subfields import Subfield


class Pair(NamedTuple):
    """Two fields, or the loads on them. They are whole: the periodic images have their values."""

    w: Array
    z: Array


class SplitOperator:
    """A form for the unknowns y = (w, φ) of the pair (C w + Y φ, Z φ). Collective.

    C is that of the conditions. Y is zero but for fields that are only nearly closed. w keeps all
    its DOFs, so many y give the same field, and the operator is singular.

    Attributes:
        size: The length of w.
        slices: For each subfield, where the coefficients of its closed fields stand in y.
        fixed: The entries of y that are no unknowns. Their rows are those of the identity.
        fields, field_count: The form's fields, and then one for each block of φ.
        split: Those of them that are the w of a subfield, or a φ.
        materials: For each entry, a number that those of one field and a like β share.
        masses: The sizes of the rows of the subfields' mass terms, and zero in other fields.
    """

    def __init__(
        self, forms: ClosedForms, constraints: Constraints, subfields: dict[Subfield, bool]
    ) -> None:
        """`subfields` tells of each whether it is twisted."""
        self.forms, self._constraints, self.size = forms, constraints, forms.form.trial.size
        blocks: list[tuple[PETSc.Mat, PETSc.Mat]] = []
        unused, levels = [constraints.fixed], [np.zeros(self.size, int)]
        firsts = {}
        for field, is_twisted in subfields.items():
            closed, own, firsts[field] = field.closed, field.columns(is_twisted), len(blocks)
            extra = [np.zeros(Z.getLocalSize()[1], int) for _, Z in own[1:]]
            blocks += own
            unused += [~closed.is_free | field.is_massless, *extra]
            levels += [closed.materials, *extra]
            levels[0][field.places] = levels_of(field.comm, closed.beta, closed.fixed)
        self._maps = [joined([list(row)]) for row in zip(*blocks, strict=True)]
        self.fixed, lengths = np.concatenate(unused) != 0, list(map(len, unused))
        slices = [slice(*ends) for ends in pairwise(np.cumsum(lengths))]
        self.slices = {field: slices[first] for field, first in firsts.items()}
        labels, count = forms.form.trial.field_labels()
        self.fields = np.append(labels, count + np.arange(len(blocks)).repeat(lengths[1:]))
        self.field_count = count + len(blocks)
        self.split = [*(field.label for field in subfields), *range(count, self.field_count)]
        self.materials = self.fields + self.field_count * np.concatenate(levels)
        self.masses = np.sum([field.embedded(field.closed.sizes) for field in subfields], axis=0)

    @property
    def has_mass(self) -> Array:
        """The rows that have such a term. Those of a multiplier, say, have none."""
        return self.terms(0, np.ones(self.size)) > 0

    def pair(self, y: Array) -> Pair:
        """The fields that some unknowns give."""
        w, phi = np.split((y * ~self.fixed).astype(SCALAR), [self.size])
        nearly, z = (product(matrix, phi) for matrix in self._maps)
        return Pair(self._constraints.expand(w) + nearly, z)

    def closed_terms(self, y: Array) -> Array:
        """|Z| |φ|: the size of the terms in each entry of z."""
        return product(self._magnitudes[1], np.abs(y * ~self.fixed)[self.size :]).real

    def tested(self, load: Pair) -> Array:
        """The adjoint of that map."""
        on_phi = sum(map(adjoint_product, self._maps, load))
        return np.append(self._constraints.fold(load.w.astype(SCALAR)), on_phi) * ~self.fixed

    def whole(self, x: Array) -> Array:
        """A vector of the form, with its periodic images filled in."""
        return self._constraints.expand(x.astype(SCALAR))

    def moments(self, x: Array) -> Array:
        """What the terms without a derivative of the test function give for x, in the rows of φ."""
        load = self.forms.times((TEST,), self.whole(x))
        return self.tested(Pair(0 * load, load))

    def bounds(self, load: Pair) -> Array:
        """The size of the terms that it sums for each entry."""
        terms = zip(self._magnitudes, load, strict=True)
        on_phi = sum(product(matrix, np.abs(x), transpose=True).real for matrix, x in terms)
        return np.append(np.abs(load.w), on_phi) * ~self.fixed

    def terms(self, others: Array | float, sizes: Array) -> Array:
        """The same for the mass terms of a field with some sizes, and `others` in the rows of w."""
        return self.bounds(Pair(others + self.masses * sizes, self.masses * sizes))

    def on_pair(self, pair: Pair, transpose: bool = False) -> Pair:
        """The action of the form, without conditions."""
        times, (out, into) = self.forms.times, BOTH[:: -1 if transpose else 1]
        on_z = times((into,), pair.z, transpose)
        between = on_z if self.forms.is_unmixed else times(BOTH, pair.z, transpose)
        return Pair(times((), pair.w, transpose) + on_z, times((out,), pair.w, transpose) + between)

    def times(self, y: Array, transpose: bool = False) -> Array:
        """The action on the unknowns."""
        if transpose:
            load = self.on_pair(Pair(*np.conj(self.pair(y.conj()))), transpose)
            return self.tested(Pair(*np.conj(load))).conj() + y * self.fixed
        return self.tested(self.on_pair(self.pair(y))) + y * self.fixed

    def matrix(self) -> PETSc.Mat:
        """The same as a new matrix, for its factors.

        A nearly closed field may be all but a copy of a closed one. A slightly larger pivot keeps
        round-off from filling both with huge amounts that cancel.
        """
        comm, (Y, Z), ties = self.forms.form.comm, self._maps, self._constraints
        spaces = range(len(ties.ties))
        C = joined([[ties.basis(i) if i == j else None for j in spaces] for i in spaces])
        maps = joined([[C, Y]]), joined([[zero_matrix(comm, self.size, self.size), Z]])
        total = zero_matrix(comm, len(self.fixed), len(self.fixed))
        is_twisted = np.arange(len(self.fixed)) >= self.size
        for own in self.slices.values():
            is_twisted[own] = False
        closed: list[Sides] = [(TEST,), (TRIAL,), BOTH]
        for alike in [[()], *([closed] if self.forms.is_unmixed else ([s] for s in closed))]:
            plain = self.forms.matrix(alike[0])
            for sides in alike:
                term = galerkin(plain, maps[TRIAL in sides], maps[TEST in sides])
                add_matrix(total, term, needs_places=True)
                term.destroy()
            plain.destroy()
        shifts = NOISE**0.5 * is_twisted * read(total.getDiagonal())
        return with_diagonal(total, self.fixed + shifts)

    @cached_property
    def _magnitudes(self) -> list[PETSc.Mat]:
        return list(map(magnitudes, self._maps))
