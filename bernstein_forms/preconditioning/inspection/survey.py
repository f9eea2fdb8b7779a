"""Which fields of a form need more than a small residual, as the sizes of its rows show.

`structure` has named the suspects from the coefficients alone, which costs far less.
"""

import numpy as np
import ufl

from ...fem.parallel import on_any_rank
from ...fem.periodic.spaces import Part, largest_twist
from ...fem.types import EPSILON, Action, Array
from ...fem.vectors import norm, ratios_by_label, row_sizes
from ...kernels.conditions import Constraints
from ...kernels.restriction import BOTH, TEST, ClosedForms, ClosedOperator
from ...kernels.subfields import Subfield
from .coefficients import Coefficients
from .structure import VISIBLE, Hidden, Structure


class Survey:
    """That of one form, for a method by name. Collective.

    Attributes:
        forms: The versions of the form for closed fields.
        split: The fields whose closed fields must be unknowns. Each tells whether it is twisted,
            so that a phase near 1 or -1 makes more fields nearly closed.
        massless: Those with rows that only terms with a derivative of the test function reach.
        currents: Those in H(curl) with a mass term, if the form has other fields too.
        has_unsplit: Whether a field with unknown closed fields has a small mass term.
        is_mass_lost: Whether round-off takes half of that term's digits in some row.
        masses: The sizes of the rows of the mass terms of both kinds of field, or else zero.
        twist: The least of those twists for which the method has no unknowns, or else 1.
        aspect: About the largest aspect ratio of a cell of the split fields.
    """

    def __init__(self, coefficients: Coefficients, method: str, sight: float) -> None:
        """`sight` is the share of a visible mass term that is enough for the method's check."""
        form, pairs = coefficients.form, coefficients.pairs() | coefficients.pairs(on_facets=True)
        is_mixed = form.obstacle or any(a.derivative != b.derivative for a, b in pairs)
        self.forms = ClosedForms(form, is_unmixed=not on_any_rank(form.comm, is_mixed))
        self.method, self.sight, self._form, self._comm = method, sight, form, form.comm
        self.is_direct = method == "direct"
        derived = (coefficients.fields[row.field] for row, _ in pairs if row.derivative)
        is_broken = any(field.definition.discontinuous for field in derived)
        self._may_be_unknown = on_any_rank(form.comm, form.obstacle or is_broken)
        self._subfields: dict[int, Subfield] = {}
        self._masses: dict[int, ClosedOperator] = {}

    def update(self, structure: Structure, constraints: Constraints, times: Action) -> None:
        """Take the present coefficients. `times` is the action of the form under its conditions."""
        self.split: dict[Subfield, bool] = {}
        self.massless, self.currents = list[Subfield](), list[Subfield]()
        self.twist, self.aspect, self.is_mass_lost = 1.0, 1.0, False
        self._times, self._free = times, ~constraints.fixed
        self.forms.update()
        for hidden in structure.hidden:
            if hidden.label not in self._subfields:
                self._subfields[hidden.label] = Subfield(self.forms, hidden.label)
            self._subfields[hidden.label].follow(constraints)
            self._examine(self._subfields[hidden.label], hidden)
        unsplit = self._unsplit() if self._may_be_unknown else np.zeros(len(self._free))
        self.has_unsplit = on_any_rank(self._comm, unsplit.any())
        self.masses = sum((field.embedded(field.measured.sizes) for field in self.split), unsplit)

    def change(self, step: Array, x: Array) -> Array:
        """The relative changes where there are `masses`: that of a field such as A + grad V, and
        that of its current. Unlike A, neither depends on a gauge."""
        has_mass, (labels, _) = (self.masses > 0) & self._free, self._form.trial.field_labels()
        views = [has_mass]
        if not self._form.is_compiled:
            step, x = (self.forms.times((TEST,), field) for field in (step, x))
            views = [has_mass / np.where(has_mass, self.masses, 1), has_mass]
        return np.array([ratios_by_label(self._comm, v * step, v * x, labels) for v in views])

    def outweighs_masses(self, noise: Array, x: Array) -> bool:
        """Whether the rows of a lone field have more round-off than mass, which is all that sees
        its closed fields. Corrections need not show that, as they may not reach those fields."""
        (_, part), *others = self._form.trial.parts
        if others or self._form.is_compiled:
            return False
        kinds = {term.integral_type() for term in self._form.blocks[0, 0].form.integrals()}
        if "interior_facet" in kinds or ("exterior_facet" in kinds and not _is_vector(part)):
            return False
        has_mass = self.masses > 0
        errors = noise[has_mass] / self.masses[has_mass]
        return norm(self._comm, errors) > norm(self._comm, x[has_mass])

    @property
    def strictness(self) -> float:
        """How much less residual than usual a twist or a flat cell leaves of a hidden error."""
        return 1 if self.is_direct else min(self.twist**2 / VISIBLE, 1) / self.aspect

    def _examine(self, field: Subfield, hidden: Hidden) -> None:
        twist = largest_twist(field.bcs)
        is_twisted = 0 < twist**2 < VISIBLE and field.nearly_closed.size[1] > 0
        if is_twisted and not self.is_direct:
            self.twist, is_twisted = min(self.twist, twist), False
        if field.motions and not (field.motions.others.size[1] or is_twisted):
            return
        is_weak = hidden.is_weakly_held and self.method != "iterative"
        if field.own_mass.has_terms:  # Pure magnetostatics may never need to measure.
            beta = field.measured.beta
            marks = (beta < self.sight * hidden.visible_mass) | hidden.has_tiny_cells
            if self._form.obstacle:
                masses, here = map(field.embedded, (field.measured.sizes, ~field.fixed))
                marks = self._weak_rows(masses, here)[0][field.places]
            is_weak |= on_any_rank(self._comm, (marks & (beta > 0) & ~field.fixed).any())
            if field.definition.proxy == "curl" and len(self._form.trial.parts) > 1:
                self.currents.append(field)
        # A step for the closed fields alone would undo what a multiplier does for them.
        if is_twisted or (is_weak and (self.is_direct or not hidden.is_held)):
            self.split[field], self.aspect = is_twisted, max(self.aspect, hidden.aspect)
        if on_any_rank(self._comm, not (field.is_reached | field.fixed).all()):
            self.massless.append(field)

    def _weak_rows(self, masses: Array, here: Array) -> tuple[Array, Array]:
        """Those whose mass is hidden, and those where it is near round-off.

        FFCx's terms show only in the rows of a field, where the mass has the share β h² / α.
        """
        rows = row_sizes(self._comm, lambda x: self._times(x * here), len(here))
        count, dim = self._comm.allreduce(here.sum()), self._form.trial.spaces[0].mesh.topology.dim
        is_weak = here & (masses * count ** (2 / dim) < VISIBLE * rows)
        return is_weak, is_weak & (masses < EPSILON**0.5 * rows)

    def _unsplit(self) -> Array:
        """In H1 a Dirichlet condition leaves no closed field. A compiled form may hide any mass."""
        form, found = self._form, np.zeros(len(self._free))
        labels, _ = form.trial.field_labels()
        for label, (index, part) in enumerate(form.trial.parts):
            here, own, masses = labels == label, form.trial.slices[index], 0 * found
            is_held = on_any_rank(self._comm, (here & ~self._free).any()) and not _is_vector(part)
            is_split = self._subfields.get(label) in self.split
            if is_held or is_split or (index, index) not in form.blocks:
                continue
            if not form.is_compiled:
                masses[own] = self._mass_of(index, here[own])
            elif self.is_direct and _is_vector(part):
                masses = EPSILON * row_sizes(self._comm, self._times, len(here))
            is_weak, is_lost = self._weak_rows(masses, here & self._free)
            self.is_mass_lost |= on_any_rank(self._comm, masses[is_lost].any())
            if on_any_rank(self._comm, masses[is_weak].any()):
                found += masses * here * self._free
        return found

    def _mass_of(self, index: int, here: Array) -> Array:
        """Penalties on jumps are left out, since they do not see the closed fields either."""
        a = self._form.blocks[index, index].form
        terms = [term for term in a.integrals() if term.integral_type() != "interior_facet"]
        if not terms:
            return np.zeros(len(here))
        if index not in self._masses:
            self._masses[index] = ClosedOperator(ufl.Form(terms), BOTH, self._form.compiler)
        (mass := self._masses[index]).update()
        return row_sizes(self._comm, lambda x: mass.times(x * here), len(here))


def _is_vector(part: Part) -> bool:
    maps = ufl.pullback.CovariantPiola, ufl.pullback.ContravariantPiola
    return isinstance(part.element.pullback, maps)
