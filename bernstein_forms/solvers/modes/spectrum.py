"""Where the values of an eigenvalue problem can lie, as its forms show before any solve."""

import numpy as np

from ...fem.geometry import diameter, relative_volumes
from ...fem.parallel import largest, on_any_rank, summed
from ...fem.types import Array
from ...fem.vectors import iterate, random_vector
from ...preconditioning.inspection.couplings import Couplings, Quantity
from ...preconditioning.inspection.structure import through_others
from ...preconditioning.inspection.suitability import is_semidefinite
from ...preconditioning.inspection.tensors import is_definite, magnitude, trace
from ..inverses.krylov import MAX_ITERATIONS, Reason
from ..limits import RTOL
from ..systems.scales import equilibrate
from ..systems.system import FormSystem
from .forms import Forms
from .symmetry import Probes, balancing_factors


class Spectrum:
    """That of some forms. Collective.

    The coefficients that M does not see follow from the others, and alone they have λ = ∞. So do
    those of a *slack* field, which M sees and A does not, and alone they have λ = 0.

    Attributes:
        factors: One for each row, since an equation may be written with any sign and scale.
        skew: With those, the largest share of a row that is not Hermitian.
        is_hermitian: Whether that is 0, and there is no damping.
        is_real: Whether M is also semidefinite, with no slack field, so that all values are real.
        is_definite: Whether M is positive definite as it is written, as well.
        sign: That of all values, if the coefficients show one, and else 0.
        is_slack, has_slack: Which coefficients are in such a field, and whether there is one.
        is_kept: Those of the others that M or C sees.
        weights: For each of those, the size that gives its function about unit mass.
        unit: Roughly α / (β L²), which is below the lowest eigenvalue of a compact body.
        largest: Roughly the largest ratio of a row of A to that of M.
        anchor: Where the values start if the term (u, v) of a is negative somewhere, and else 0.
            If such a term is on facets and the values need not be real, this is -∞.
    """

    def __init__(self, forms: Forms) -> None:
        self._a, self._m, self._comm, self._fields = forms.a, forms.m, forms.a.comm, forms.a.fields
        a, m, *c = probes = [Probes(system) for system in (forms.a, forms.m, forms.c) if system]
        self._by_field = factors = balancing_factors(probes)
        self.factors, self.skew = factors[self._fields], max(form.skew(factors) for form in probes)
        self.is_hermitian = not (self.skew or c)
        in_a, in_m, *in_c = (form.mirrored.any(axis=0) for form in probes)
        counts = [np.bincount(self._fields, x, forms.a.field_count) for x in (in_a, in_m)]
        has_stiffness, self._has_mass = summed(self._comm, counts) > 0
        is_slack = self._has_mass & ~has_stiffness & (not c)
        self.is_slack, self.has_slack = is_slack[self._fields], is_slack.any()
        self.is_kept = np.any([in_m, *in_c], axis=0) & ~self.is_slack
        has_others = on_any_rank(self._comm, not (self.is_kept | forms.a.fixed).all())
        if has_others and not any(has_stiffness & self._has_mass):
            raise ValueError("a or m is zero, so there are no modes.")
        mass_sign = self.is_hermitian and not self.has_slack and self._sign_of_mass(m)
        self.is_real, self.sign = bool(mass_sign), mass_sign and mass_sign * self._sign_of(forms.a)
        self.is_definite = mass_sign > 0 and not has_others and all(factors > 0)
        masses = np.where(m.pivots > 0, m.pivots, np.abs(m.mirrored).sum(axis=0)) * ~self.is_slack
        self._measure(a.pivots, masses)
        masses = masses + (c[0].pivots / self.unit**0.5 if c else 0)
        self.weights = (masses * np.abs(self.factors))[self.is_kept] ** -0.5
        self.anchor = 0.0 if self.sign else self._anchor()

    def kept(self, x: Array) -> Array:
        """The kept coefficients of a field, each over its weight."""
        return x[self.is_kept] / self.weights

    def field(self, y: Array) -> Array:
        """The field that has only those."""
        x = np.zeros(len(self.is_kept), y.dtype)
        x[self.is_kept] = self.weights * y
        return x

    def _sign_of(self, system: FormSystem) -> int:
        """That of a form once the fields without mass are eliminated, or 0 if it does not show.

        Those fields add to the others if their own block has the opposite sign.
        """
        coefficients, turns = system.coefficients(), np.sign(self._by_field)

        def has_sign(marks: Array, sign: int) -> bool:
            fields = [i for label, own in coefficients.groups.items() if marks[label] for i in own]
            return all(is_semidefinite(coefficients, fields, sign * t) for t in set(turns[marks]))

        signs, own = () if system.form.obstacle else (1, -1), self._has_mass
        return next((sign for sign in signs if has_sign(own, sign) and has_sign(~own, -sign)), 0)

    def _sign_of_mass(self, m: Probes) -> int:
        """From a random start, CG cannot converge without meeting each sign that M has."""
        if shown := self._sign_of(self._m):
            return shown
        inverse = 1 / np.where(m.pivots > 0, m.pivots * np.abs(self.factors), np.inf)
        x = random_vector(len(inverse), self._comm.rank) * inverse**0.5
        sign = np.sign(summed(self._comm, x @ (load := self.factors * self._m.times(x))).real)
        actions = (lambda y: sign * self.factors * self._m.times(y)), (lambda r: inverse * r)
        _, reason = iterate(self._comm, load, *actions, "cg", RTOL**0.5, MAX_ITERATIONS)
        return int(sign) if reason > 0 or reason == Reason.DIVERGED_MAX_IT else 0

    def _measure(self, rows: Array, masses: Array) -> None:
        """Where FFCx has the terms, so that no coefficient is known, Weyl's law gives the unit."""
        if self._a.field_count > 1:  # A field also gets stiffness from the others.
            rows = equilibrate(self._a).terms(np.ones(len(rows)))
        here = (rows > 0) & (masses > 0)
        ratios = rows[here] / masses[here]
        self.largest = largest(self._comm, ratios) or 1
        half = self._a.coefficients().mesh.topology.dim / 2
        volume = float(summed(self._comm, ((self.largest / ratios) ** half).sum())) or 1
        self.unit = self._unit() or self.largest / volume ** (1 / half)

    def _unit(self) -> float:
        """These means pass over penalties and stiff parts, which hardly raise the lowest modes."""
        a, m = self._a.coefficients(), self._m.coefficients()
        volumes, length, units = relative_volumes(a.mesh), diameter(a.mesh), []
        couplings = Couplings(a)
        for i, fields in enumerate(a.groups.values()):
            gained = through_others(couplings, Quantity(i, False))
            gained = length**2 * np.nan_to_num(gained, posinf=0)
            alpha, beta = np.abs(a.scalars(True, fields)), np.abs(m.scalars(False, fields))
            alpha = np.where(alpha > 0, alpha, gained)
            sums = [volumes.sum(), (volumes[alpha > 0] / alpha[alpha > 0]).sum(), volumes @ beta]
            whole, softness, mass = summed(self._comm, sums)
            units += [float(whole**2 / (softness * mass * length**2))] if softness * mass else []
        return min(units, default=0)

    def _anchor(self) -> float:
        """The extreme ratio of the terms (u, v) of a and m, where the first opposes (du, dv)."""
        a, m = self._a.coefficients(), self._m.coefficients()
        found = [0.0]
        if self._a.field_count == 1 and a.fields and not self.is_real:
            terms = (a.tensors([0], False, facet) for _, facet in a.facet_terms())
            found += [-np.inf] * any((trace(term).real < 0).any() for term in terms)
        for fields in a.groups.values():
            own, mass = (form.tensors(fields, False) for form in (a, m))
            here = (a.scalars(False, fields) * a.scalars(True, fields).conj()).real < 0
            here &= is_definite(magnitude(mass))
            ratios = np.linalg.eigvals(np.linalg.solve(mass[..., here].T, own[..., here].T))
            found.append(max(ratios.real.ravel(), key=abs, default=0))
        return float(max(self._comm.allgather(max(found, key=abs)), key=abs))
