"""The model of a form: its coefficients, averaged over each cell.

Cells on which a coefficient varies strongly keep it as it is. A matched layer gets less damping,
unless its cells get factors.
"""

from collections.abc import Sequence

import numpy as np

from ...fem.geometry import diameter
from ...fem.parallel import largest, least_positive, on_any_rank
from ...fem.types import Array
from ...kernels.execution.integral import Pairing
from ..functions.sorting import SortedCells
from .coefficients import Coefficients
from .materials import hard_material
from .model import Model, Term, cell_terms
from .phases import narrowed
from .tensors import trace

FLOOR = 1e-4, 1e-1
"""The range for β L²/α of the mass term that the model gets where it has none."""
UNEVEN = 1.5
"""A coefficient that exceeds its mean on a cell by a larger factor is not averaged there."""
ROUGH = 100
"""One that varies so much within a cell takes 100 iterations, which cost as much as factors."""
ROUGH_IF_SIGNED = 30
"""The same for a rule with a negative weight, under which a jump can make the matrix indefinite.
With less, smooth coefficients such as saturated iron would get factors too."""
MASSLESS = 1e-12
"""Where β h²/α is less, round-off hides the mass term, and the model gets one of its own."""


def mean_terms(coefficients: Coefficients, fields: Sequence[int]) -> list[Term]:
    """The terms of a model with the means of some fields' own coefficients."""
    terms = cell_terms(*(coefficients.tensors(fields, d) for d in (False, True)))
    for derivative, facet in coefficients.facet_terms():
        tensors = coefficients.tensors(fields, derivative, facet)
        chosen = terms[0].cells[tensors.any(axis=(0, 1))]
        is_trace = coefficients.sees_traces(derivative, facet)
        terms.append(Term(derivative, facet, chosen, tensors[:, :, chosen], is_trace))
    return terms


class Averaged(Model):
    """The model of a form on one element. Collective.

    Where the form has no mass term to speak of, the model gets a small one, the floor.
    """

    def __init__(self, cells: SortedCells, coefficients: Coefficients) -> None:
        fields = range(len(coefficients.fields))
        super().__init__(cells, mean_terms(coefficients, fields), coefficients.form.compiler)
        self._coefficients, self._fields = coefficients, fields
        mass, stiffness = self._means = [term.tensors for term in self.terms[:2]]
        # On a flat cell, the fields along it have the least mass.
        hidden = MASSLESS * np.abs(trace(stiffness)) * coefficients.flatness(fields[0])
        is_massless = np.abs(trace(mass)) <= hidden
        if on_any_rank(cells.mesh.comm, is_massless.any()):
            self.is_massless = not on_any_rank(cells.mesh.comm, mass.any())
            mass = mass + is_massless * self._least_mass(stiffness, hidden)
        self.terms[:2] = cell_terms(mass, stiffness)
        self.material = hard_material(coefficients)
        self.peaks, self.rough = self._variation()
        for i, term in enumerate(self.terms[:2] if len(fields) == 1 else ()):
            if np.iscomplexobj(term.tensors):
                tensors = narrowed(term.tensors, self._unit(term.derivative), self.rough)
                self.terms[i] = term._replace(tensors=tensors)

    def _on_cells(self) -> tuple[list[Term], list[Pairing]]:
        """On uneven cells, the form's own integrals take the place of the means."""
        is_uneven = self.rough | (self.peaks > UNEVEN)
        if not on_any_rank(self.cells.mesh.comm, is_uneven.any()):
            return super()._on_cells()
        pairs = zip(self.terms[:2], self._means, strict=True)
        rest = [term._replace(tensors=term.tensors - is_uneven * mean) for term, mean in pairs]
        own = (term for term in self._coefficients.integrals[0, 0] if term.rule.facet is None)
        return rest, [term.of_fields(self.cells.layout, self._fields).on(is_uneven) for term in own]

    def _unit(self, derivative: bool) -> Array:
        return self._coefficients.unit(self.cells.definition, derivative, self.cells.copies)

    def _least_mass(self, stiffness: Array, hidden: Array) -> Array:
        """A mass term that makes the model definite, and is too small to change its other modes.

        The preconditioner then suits the singular problem as well, if its data is compatible.
        """
        mesh, sizes = self.cells.mesh, np.abs(trace(stiffness))
        unit_mass, unit_stiffness = map(self._unit, (False, True))
        lowest_mode = least_positive(mesh.comm, sizes / trace(unit_stiffness)) / diameter(mesh) ** 2
        # It must show above round-off, except in H1, where only the sum over a piece counts.
        visible = (1e2 if self.cells.definition.proxy else 0.1) * hidden / trace(unit_mass)
        # If it can be the same on all cells, it gives the L2 projection of a source.
        beta = np.clip(largest(mesh.comm, visible), FLOOR[0] * lowest_mode, FLOOR[1] * lowest_mode)
        return np.maximum(beta, visible) * unit_mass

    def _variation(self) -> tuple[Array, Array]:
        """The peaks, and the rough cells. A term that the other one hides does not count."""
        rough = self.material.cells.copy()
        peaks = np.ones(len(rough))
        limit = ROUGH_IF_SIGNED if self._coefficients.has_negative_weights else ROUGH
        sizes = [np.abs(trace(term.tensors)) for term in self.terms[:2]]
        for field in self._fields:
            for derivative in (False, True):
                least, most = self._coefficients.ranges(field, derivative, np.abs)
                # Only the mass term sees the kernel of d, but in H1 that is just the constants.
                is_alone = self.cells.definition.proxy and not derivative
                other = MASSLESS * sizes[1] if is_alone else sizes[not derivative] / limit
                rough |= most > limit * (least + other)
                mean = np.abs(trace(self._coefficients.tensors([field], derivative))) + other
                usual = np.maximum(mean, least)
                peaks = np.maximum(peaks, most / np.where(usual > 0, usual, np.inf))
        return peaks, rough
