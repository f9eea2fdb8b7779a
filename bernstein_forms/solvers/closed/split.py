"""The system for x = w + Z φ, where Z is a basis of the closed fields.

Where a mass term M is tiny beside the terms K with a grad, curl or div, an error in a closed field
changes A x by less than the round-off of K x. The rows and columns of φ have no K, so they keep
all digits of M.
"""

from functools import cache, partial

from petsc4py import PETSc

import numpy as np

from ...fem.parallel import on_any_rank
from ...fem.types import Array
from ...fem.vectors import norm, norms_by_label, weighted_gmres
from ...kernels.split_load import SplitLoad
from ...kernels.splitting import Pair, SplitOperator
from ...preconditioning.inspection.structure import Structure
from ..inverses.assembled import Direct
from ..inverses.choice import Inverse
from ..inverses.krylov import Krylov, Method
from ..limits import ACCURACY, STEPS
from ..systems.scales import Scales
from ..systems.system import System
from .laws import Laws
from .lift import Lift


class SplitSystem(System):
    """That for the present version of a system, with the unknowns of its `operator`. Collective."""

    def __init__(self, laws: Laws) -> None:
        self.laws, self.whole, survey = laws, laws.system, laws.survey
        self.operator = operator = SplitOperator(survey.forms, self.whole.constraints, survey.split)
        super().__init__(self.whole.comm, operator.fields, operator.field_count, None)
        self.fixed, self.materials, self.split = operator.fixed, operator.materials, operator.split
        # Within one material, the plain boundary values lose too few digits to matter.
        fields = (f for f in survey.split if f.definition.proxy and f.closed.has_contrast)
        self._lifts = {field: cache(partial(Lift, laws.solver(field))) for field in fields}

    def assembled(self) -> PETSc.Mat:
        self.existing_matrix = self.existing_matrix or self.operator.matrix()
        return self.existing_matrix

    def times(self, x: Array, transpose: bool = False) -> Array:
        return self.operator.times(x, transpose)

    def structure(self) -> Structure:
        return Structure(is_singular=True)

    def closed_step(self, b: Array, terms: Array) -> Array:
        """The φ with which each field's own mass balances a load that is a sum of some `terms`."""
        y = np.zeros_like(b)
        for field, own in self.operator.slices.items():
            y[own] = self.laws.solver(field).solve(b[own], terms[own])
        return y * ~self.fixed

    def lifted(self, boundary: Array) -> Pair:
        """A whole field with some boundary values."""
        lift = Pair(self.operator.whole(boundary), 0 * boundary)
        for field, fit in self._lifts.items():
            if on_any_rank(self.comm, (own := boundary[field.places]).any()):
                lift.w[field.places], lift.z[field.places] = fit()(own)
        return lift


class BlockSteps(Method):
    """Gauss and Seidel's method for φ and w, with the method of the whole system for w."""

    system: SplitSystem

    def __init__(self, system: SplitSystem, inner: Inverse) -> None:
        super().__init__(system, inner.krylov)
        self._inner = inner

    def expect(self, load: SplitLoad, y: Array) -> None:
        """The next b is what y leaves of a load, and so has the round-off of their terms."""
        self._load, self._terms = load, load.all_terms(y)

    def set_up(self) -> None:
        own, count = self._inner.method.scales, self.system.field_count
        on_phi = np.concatenate([f.closed.diagonal for f in self.system.operator.slices]) ** -0.5
        rows, columns = np.append(own.rows, on_phi), np.append(own.columns, on_phi)
        self.scales = Scales(self.system, rows, columns, np.ones((count, count), bool))

    def solve(self, b: Array, guess: Array | None = None, rtol: float | None = None) -> Array:
        """Another field can return more to the rows of φ than their own mass gives them. The sweeps
        alone then diverge, so for the corrections of coupled fields they precondition GMRES."""
        split, weights = self.system, self.scales.rows * self.scales.softness
        if split.whole.field_count == 1 and not self.krylov.wishes().is_demanding:
            return self._sweep(b, guess, rtol)
        # No other method is sure to get far on a matrix that is nearly singular.
        sweep = partial(self._sweep, guess=guess, rtol=ACCURACY)
        if rtol is None or split.whole.field_count == 1:
            return sweep(b)
        sizes = norms_by_label(split.comm, weights * (self._terms + np.abs(b)), split.materials)
        units = sizes[split.materials] / weights
        atol = rtol * norm(split.comm, b / np.where(units, units, 1))
        return weighted_gmres(split.comm, b, split.times, sweep, units, atol, STEPS)

    def _sweep(self, b: Array, guess: Array | None, rtol: float | None) -> Array:
        """The method for w cannot see the closed fields, so it gets a load that is zero on them."""
        split, operator = self.system, self.system.operator
        y = split.closed_step(b, self._terms)
        left = split.laws.in_range((b - split.times(y))[: operator.size], also=operator.slices)
        if (enough := ACCURACY * self._load.share_of_noise(left)) < 1:
            y[: operator.size] = self._inner.method.solve(left, guess, max(rtol or 0, enough))
        terms = self._terms + operator.terms(0, np.abs(operator.pair(y)).sum(axis=0))
        return y + split.closed_step(b - split.times(y), terms)


def split_method(laws: Laws, inverse: Inverse) -> Method:
    """Factors of the split system in place of those of the whole, or else its `BlockSteps`."""
    if laws.survey.is_direct:
        return Direct(SplitSystem(laws), Krylov(laws.system.comm, inverse.krylov.options), None)
    return BlockSteps(SplitSystem(laws), inverse)
