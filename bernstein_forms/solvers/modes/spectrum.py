"""Where the values of an eigenvalue problem can lie, as its forms show before any solve."""

from functools import partial

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...fem.aliases import Array
from ...fem.geometry import diameter, relative_volumes
from ...fem.parallel import on_any_rank, summed
from ...fem.scalars import SCALAR
from ...fem.vectors import iterate, random_vector, row_sizes
from ...preconditioning.inspection.structure import through_others
from ...preconditioning.inspection.suitability import is_semidefinite
from ...preconditioning.inspection.tensors import is_definite, magnitude, trace
from ..inverses.krylov import MAX_ITERATIONS
from ..limits import RTOL
from .forms import Forms
from .symmetry import Probes, Symmetry


class Spectrum:
    """That of some forms. Collective.

    A coefficient that M does not see follows from the others, and a field of such coefficients has
    λ = ∞. Likewise, a field of those that A does not see has λ = 0. The search leaves both out.

    Attributes:
        symmetry: That of the forms.
        is_hermitian: Whether they are, and there is no damping.
        is_real: Whether M is also semidefinite, so that all values are real.
        is_definite: Whether M is positive definite as it is written, as well.
        sign: That of all values, if the coefficients show one, and else 0.
        is_slack, has_slack: Which coefficients M sees and A does not, and whether there are any.
        is_kept: Which both see. With damping, those that M or C sees.
        weights: For each of those, the size that gives its function about unit mass.
        unit: Roughly α / (β L²), which is below the lowest eigenvalue of a compact body.
        largest: Roughly the largest ratio of a row of A to that of M.
        anchor: Where the values start if the term (u, v) of a is negative somewhere, and else 0.
            If such a term is on facets and the values need not be real, this is -∞.
    """

    def __init__(self, forms: Forms) -> None:
        self._forms, self._comm, fields = forms, forms.a.comm, forms.a.fields
        a, m, *c = probes = [Probes(system) for system in (forms.a, forms.m, forms.c) if system]
        self.symmetry = Symmetry(probes)
        self.is_hermitian = not (self.symmetry.skew or c)
        in_a, in_m, *in_c = (form.mirrored.any(axis=0) for form in probes)
        self.is_slack = in_m & ~in_a & (not c)
        self.has_slack = on_any_rank(self._comm, self.is_slack.any())
        self.is_kept = np.any([in_m, *in_c], axis=0) & ~self.is_slack
        if on_any_rank(self._comm, not forms.a.fixed.all()) and not self.count(in_a & in_m):
            raise ValueError("a or m is zero, so there are no modes.")
        self._has_mass = summed(self._comm, np.bincount(fields, in_m, forms.a.field_count)) > 0
        self._mass_sign = self._sign_of_mass(m) if self.is_hermitian else 0
        self.is_real = self._mass_sign != 0
        is_whole = not self.count(~self.is_kept & ~forms.a.fixed)
        self.is_definite = is_whole and self._mass_sign > 0 and all(self.symmetry.factors > 0)
        signs = np.where(self._has_mass, 1, -1)
        self.sign = self._mass_sign and self._mass_sign * self._sign_of(a, signs)
        masses = np.where(m.pivots > 0, m.pivots, np.abs(m.mirrored).sum(axis=0)) * ~self.is_slack
        ratios = self._ratios(a, masses)
        self.largest = self._comm.allreduce(ratios.max(initial=0), MPI.MAX) or 1
        # Weyl's law serves where FFCx has the terms, so that no coefficient is known.
        half = forms.a.coefficients().mesh.topology.dim / 2
        volume = float(summed(self._comm, ((self.largest / ratios) ** half).sum())) or 1
        self.unit = self._unit() or self.largest / volume ** (1 / half)
        masses = masses + (c[0].pivots / self.unit**0.5 if c else 0)
        self.weights = (masses * np.abs(self.symmetry.factors)[fields])[self.is_kept] ** -0.5
        self.anchor = 0.0 if self.sign else self._anchor()

    def count(self, marks: Array) -> int:
        """How many coefficients have a mark. Collective."""
        return int(summed(self._comm, marks.sum()))

    def _sign_of(self, form: Probes, signs: Array) -> int:
        """That of a form once its fields without mass are eliminated, or 0 if it is not known.

        A field adds to the others where its own block has the opposite sign, so it has the sign -1.
        """
        coefficients, factors = form.system.coefficients(), np.sign(self.symmetry.factors) * signs
        groups = coefficients.groups
        labels = {field: label for label, fields in groups.items() for field in fields}
        pairs = coefficients.pairs() | coefficients.pairs(on_facets=True)
        places = {(labels[row.field], labels[column.field]) for row, column in pairs}
        if not groups or on_any_rank(
            self._comm, any(i != j and signs[i] == signs[j] for i, j in places)
        ):
            return 0
        for sign in (1, -1):
            if all(is_semidefinite(coefficients, groups[i], sign * factors[i]) for i in groups):
                return sign
        return 0

    def _sign_of_mass(self, m: Probes) -> int:
        """If no coefficient shows it, CG does: from a random start it cannot converge without
        meeting a field of negative mass. That of a guide's slack field can be too small to show."""
        if (sign := self._sign_of(m, np.ones(len(self._has_mass)))) or self.has_slack:
            return sign
        pivots = np.where(m.pivots > 0, m.pivots * np.abs(self._row_factors), np.inf)
        x = (random_vector(len(pivots), self._comm.rank) / pivots**0.5).astype(SCALAR)
        sign = int(
            np.sign(summed(self._comm, np.vdot(x, self._row_factors * m.system.times(x))).real)
        )

        def times(x: Array) -> Array:
            return sign * self._row_factors * m.system.times(x)

        jacobi = partial(np.multiply, 1 / pivots)
        _, reason = iterate(self._comm, times(x), times, jacobi, "cg", RTOL**0.5, MAX_ITERATIONS)
        return sign * (reason != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT)

    @property
    def _row_factors(self) -> Array:
        return self.symmetry.factors[self._forms.a.fields]

    def _ratios(self, a: Probes, masses: Array) -> Array:
        """Those that are positive. A field also gets stiffness from those that it is coupled to."""
        system, has_mass = a.system, masses > 0

        def by_way_of(pivots: Array) -> Array:
            inverse = 1 / np.where(pivots > 0, pivots, np.inf)
            return row_sizes(
                self._comm,
                lambda x: system.times(inverse * system.times(x * has_mass)),
                len(masses),
            )

        rows = a.pivots
        if system.field_count > 1:
            rows = rows + by_way_of(a.pivots * ~has_mass) + np.sqrt(by_way_of(masses) * masses)
        return rows[has_mass & (rows > 0)] / masses[has_mass & (rows > 0)]

    def _unit(self) -> float:
        """These means pass over penalties and stiff parts, which hardly raise the lowest modes."""
        a, m = self._forms.a.coefficients(), self._forms.m.coefficients()
        volumes, length, units = relative_volumes(a.mesh), diameter(a.mesh), []
        for fields in a.groups.values():
            gained = length**2 * np.nan_to_num(through_others(a, fields, False), posinf=0)
            alpha, beta = np.abs(a.scalars(True, fields)), np.abs(m.scalars(False, fields))
            alpha = np.where(alpha > 0, alpha, gained)
            sums = [volumes.sum(), (volumes[alpha > 0] / alpha[alpha > 0]).sum(), volumes @ beta]
            whole, softness, mass = summed(self._comm, sums)
            units += [float(whole**2 / (softness * mass * length**2))] if softness * mass else []
        return min(units, default=0)

    def _anchor(self) -> float:
        """The extreme ratio of the terms (u, v) of a and m, where the first opposes (du, dv)."""
        a, m = self._forms.a.coefficients(), self._forms.m.coefficients()
        found = [0.0]
        if self._forms.a.field_count == 1 and a.fields and not self.is_real:
            terms = (a.tensors([0], False, facet) for _, facet in a.facet_terms())
            found += [-np.inf] * any((trace(term).real < 0).any() for term in terms)
        for fields in a.groups.values():
            own, mass = (form.tensors(fields, False) for form in (a, m))
            here = (a.scalars(False, fields) * a.scalars(True, fields).conj()).real < 0
            here &= is_definite(magnitude(mass))
            ratios = np.linalg.eigvals(np.linalg.solve(mass[..., here].T, own[..., here].T))
            found.append(max(ratios.real.ravel(), key=abs, default=0))
        return float(max(self._comm.allgather(max(found, key=abs)), key=abs))
