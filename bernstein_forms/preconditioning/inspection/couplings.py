"""The terms between the fields of a form, in physical sizes on each cell."""

from functools import cached_property
from itertools import product

import numpy as np

from ...fem.aliases import Array
from ...fem.geometry import diameter, relative_volumes
from ...fem.parallel import on_any_rank, summed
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
        places = [
            (d.k + d.discontinuous, -len(g))
            for d, g in zip(self.definitions, self.groups, strict=True)
        ]
        self.order = sorted(range(len(places)), key=places.__getitem__)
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
        return {
            (
                Quantity(self._group_of[a.field], a.derivative),
                Quantity(self._group_of[b.field], b.derivative),
            )
            for a, b in self.coefficients.pairs(on_facets)
        }

    def own(self, field: int) -> list[Array]:
        """Its β and α."""
        return [self.coefficients.scalars(d, self.groups[field]) for d in (False, True)]

    def has_own_terms(self, field: int) -> bool:
        """Whether it has any, unlike a multiplier. Collective."""
        return on_any_rank(self.comm, np.any(self.own(field)))

    def inverse_squares(self, field: int) -> Array:
        """About 1/h² on each cell, as the ratio of its terms (du, dv) and (u, v)."""
        mass, stiffness = (
            self.coefficients.unit(self.definitions[field], d) for d in (False, True)
        )
        return trace(stiffness) / trace(mass)

    def size(self, row: Quantity, column: Quantity) -> Array | float:
        """|c| for a term c (a, b), which is 0 if the form has none."""
        found = self.tensors.get((row, column))
        return (
            0 if found is None else np.linalg.norm(found, axis=(0, 1)) / min(found.shape[:2]) ** 0.5
        )

    def strength(self, i: int, j: int, inverse_length: Array | float) -> Array:
        """That of all terms between a test and a trial field, for waves of some length."""
        sizes = (
            self.size(Quantity(i, d), Quantity(j, e)) * inverse_length ** (d + e)
            for d, e in product((False, True), repeat=2)
        )
        return sum(sizes, np.zeros(len(self.own(i)[0])))

    def round_trip(self, a: Quantity, b: Quantity) -> Array:
        """c c' for the terms c (a, b) and c' (b, a), with its sign."""
        there, back = self.tensors.get((a, b)), self.tensors.get((b, a))
        if there is None or back is None:
            return np.zeros(len(self.own(a.field)[0]))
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
        is_so = all(
            is_mirrored(
                scales[row.field] * self._means(row, column, facet),
                np.conj(scales[column.field] * self._means(column, row, facet)),
            )
            for row, column, facet in self._places
        )
        return not on_any_rank(self.comm, not is_so)

    def mirror_phase(self, i: int, j: int) -> complex:
        """That of the number which makes the terms of j's equation mirror those of i's. Collective."""
        overlaps = [
            np.sign(np.einsum("abc,bac->c", self.tensors[a, b], self.tensors[b, a]).conj()).sum()
            for a, b in self.tensors
            if (a.field, b.field) == (i, j) and (b, a) in self.tensors
        ]
        return complex(np.sign(summed(self.comm, np.sum(overlaps) + 0j))) or 1

    @cached_property
    def _places(self) -> list[tuple[Quantity, Quantity, int | None]]:
        facets = range(self.coefficients.mesh.topology.dim + 1)
        on_facets = [(*pair, facet) for pair in self.pairs(True) for facet in facets]
        return [*((*pair, None) for pair in self.pairs()), *on_facets]

    def _means(self, row: Quantity, column: Quantity, facet: int | None) -> Array:
        rows, columns = (
            [Quantity(i, q.derivative) for i in self.groups[q.field]] for q in (row, column)
        )
        blocks = [[self.coefficients.means(a, b, facet) for b in columns] for a in rows]
        return np.concatenate([np.concatenate(line, axis=1) for line in blocks])

    def _frame(self, quantity: Quantity) -> Array:
        """F with F U Fᵀ = 1, for the tensors U that a coefficient of one gives."""
        unit = self.coefficients.unit(self.definitions[quantity.field], quantity.derivative)
        frame = np.linalg.inv(np.linalg.cholesky(unit.T)).transpose(1, 2, 0)
        return np.kron(np.eye(len(self.groups[quantity.field]))[:, :, None], frame)


def first_phase(*terms: Array) -> Array:
    """On each cell, the sign or phase of the first term that is not zero."""
    return np.sign(np.select([term != 0 for term in terms], terms))
