"""The terms between the fields of a form, in physical sizes on each cell."""

from functools import cached_property
from itertools import product

import numpy as np

from ...fem.geometry import diameter, num_owned_cells, relative_volumes
from ...fem.parallel import on_any_rank, summed
from ...fem.types import Array
from .coefficients import Coefficients, Quantity, is_mirrored
from .tensors import trace


class Couplings:
    """Here a field is one of our elements with all its components, and a `Quantity` names that.

    Attributes:
        groups: For each, the fields of the coefficients that it has.
        definitions: Their elements.
        order: Their numbers along the complex, with a velocity before its pressure.
        length: The size of the domain.
        tensors: For each pair of test and trial quantities that the form has, the means between
            orthonormal frames, with axes (row, column, cell). A term on facets is spread over the
            length of the domain, as the smoothest fields feel it.
    """

    def __init__(self, coefficients: Coefficients) -> None:
        self.coefficients, self.groups = coefficients, list(coefficients.groups.values())
        self.definitions = [coefficients.fields[group[0]].definition for group in self.groups]
        self.comm, self.length = coefficients.mesh.comm, diameter(coefficients.mesh)
        ranks = [own.k + own.discontinuous for own in self.definitions]
        self.order = sorted(range(len(ranks)), key=lambda i: (ranks[i], -len(self.groups[i])))
        self._none = np.zeros((1, 1, num_owned_cells(coefficients.mesh)))
        self._group_of = {field: i for i, group in enumerate(self.groups) for field in group}

    @cached_property
    def tensors(self) -> dict[tuple[Quantity, Quantity], Array]:
        mesh = self.coefficients.mesh
        share = relative_volumes(mesh) ** (1 / mesh.topology.dim) / self.length
        found = dict[tuple[Quantity, Quantity], Array]()
        for row, column, facet in self._places:
            means = self._means(row, column, facet) * (1 if facet is None else share)
            framed = np.einsum("iac,abc->ibc", self._frame(row), means)
            framed = np.einsum("ibc,jbc->ijc", framed, self._frame(column))
            found[row, column] = found.get((row, column), 0) + framed
        return found

    def pairs(self, on_facets: bool = False) -> set[tuple[Quantity, Quantity]]:
        """Those that the form has on cells, or on facets."""
        found, group = self.coefficients.pairs(on_facets), self._group_of
        return {(Quantity(group[i], d), Quantity(group[j], e)) for (i, d), (j, e) in found}

    def own(self, field: int) -> list[Array]:
        """Its β and α."""
        return [self.coefficients.scalars(d, self.groups[field]) for d in (False, True)]

    def has_own_terms(self, field: int) -> bool:
        """Whether it has any, unlike a multiplier. Collective."""
        return on_any_rank(self.comm, np.any(self.own(field)))

    def inverse_squares(self, field: int) -> Array:
        """About 1/h² on each cell, as the ratio of its terms (du, dv) and (u, v)."""
        unit, definition = self.coefficients.unit, self.definitions[field]
        return trace(unit(definition, True)) / trace(unit(definition, False))

    def size(self, row: Quantity, column: Quantity) -> Array:
        """|c| for a term c (a, b), which is 0 if the form has none."""
        found = self.tensors.get((row, column), self._none)
        return np.linalg.norm(found, axis=(0, 1)) / min(found.shape[:2]) ** 0.5

    def strength(self, i: int, j: int, wavenumber: Array | float) -> Array:
        """That of all terms between a test and a trial field, for some waves."""
        sides = list(product((False, True), repeat=2))
        pairs = ((Quantity(i, d), Quantity(j, e), d + e) for d, e in sides)
        return np.sum([self.size(a, b) * wavenumber**order for a, b, order in pairs], axis=0)

    def round_trip(self, a: Quantity, b: Quantity) -> Array:
        """c c' for the terms c (a, b) and c' (b, a), with its sign."""
        there, back = (self.tensors.get(pair, self._none) for pair in [(a, b), (b, a)])
        return np.einsum("abc,bac->c", there, back) / min(there.shape[:2])

    def link(self, i: int, j: int) -> Array:
        """The same between the derivative of one field and the value of another."""
        return self.round_trip(Quantity(i, True), Quantity(j, False))

    def move_gradient(self, vector: int, scalar: int) -> None:
        """Take (grad p, v) for -(p, div v), and likewise its mirror image."""
        (u, du), (p, dp) = ((Quantity(i, False), Quantity(i, True)) for i in (vector, scalar))
        if (found := self.tensors.pop((u, dp), None)) is not None:
            found = found.reshape(len(found) ** 2, 1, -1)
            self.tensors[du, p] = self.tensors.get((du, p), 0) - found
        if (found := self.tensors.pop((dp, u), None)) is not None:
            found = found.transpose(1, 0, 2).reshape(1, len(found) ** 2, -1)
            self.tensors[p, du] = self.tensors.get((p, du), 0) - found

    def is_hermitian(self, scales: Array) -> bool:
        """Whether the form is, once each field's equation is multiplied by a number. Collective."""
        is_so = True
        for a, b, facet in self._places:
            mirror = scales[b.field] * self._means(b, a, facet)
            is_so &= is_mirrored(scales[a.field] * self._means(a, b, facet), mirror.conj())
        return not on_any_rank(self.comm, not is_so)

    def mirror_phase(self, i: int, j: int) -> complex:
        """That of the number which makes j's terms in i mirror those of i in j. Collective."""
        trips = [self.round_trip(a, b) for a, b in self.tensors if (a.field, b.field) == (i, j)]
        return complex(np.sign(summed(self.comm, np.sign(trips).sum() + 0j))).conjugate() or 1

    @cached_property
    def _places(self) -> list[tuple[Quantity, Quantity, int | None]]:
        facets = range(self.coefficients.mesh.topology.dim + 1)
        on_facets = [(*pair, facet) for pair in self.pairs(True) for facet in facets]
        return [*((*pair, None) for pair in self.pairs()), *on_facets]

    def _means(self, row: Quantity, column: Quantity, facet: int | None) -> Array:
        rows, columns = ([Quantity(i, d) for i in self.groups[g]] for g, d in (row, column))
        return self.coefficients.joined(rows, columns, facet)

    def _frame(self, quantity: Quantity) -> Array:
        frame = self.coefficients.unit.frame(self.definitions[quantity.field], quantity.derivative)
        return np.kron(np.eye(len(self.groups[quantity.field]))[:, :, None], frame)


def first_phase(*terms: Array) -> Array:
    """On each cell, the sign or phase of the first term that is not zero."""
    return np.sign(np.select([term != 0 for term in terms], terms))
