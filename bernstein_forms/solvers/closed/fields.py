"""Solves with a mass term on the closed fields of one space."""

from functools import cached_property
from typing import cast

import numpy as np

from ...fem.options import Options
from ...fem.periodic.spaces import conditions_like
from ...fem.types import Array
from ...fem.vectors import singular_gmres, weighted_gmres
from ...kernels.execution.blocks import BlockForm
from ...kernels.masses import ClosedMass
from ...kernels.restriction import for_potentials
from ...preconditioning.stages.floating import FloatingParts
from ..inverses.choice import Inverse
from ..inverses.krylov import Krylov
from ..limits import RTOL, SLACK, STEPS
from ..systems.system import FormSystem

TOLERANCE = RTOL / SLACK
"""Two more digits than usual, since β may vary a great deal within what counts as one material."""


class ClosedSolver:
    """GMRES for Zᴴ (M + N) Z. It follows the changes of its mass. All methods are collective."""

    def __init__(self, mass: ClosedMass, is_direct: bool) -> None:
        """`is_direct` asks for factors for the potentials."""
        self.mass, self._is_direct, self._floating = mass, is_direct, FloatingParts(mass)
        self._set_up_for: Array | None = None

    def solve(self, moments: Array, terms: Array, within: Array | bool = True) -> Array:
        """Unchecked coefficients of the closed z for which (M + N) z has some moments.

        Each material is solved for in its own units, and no further than the round-off of the
        `terms` that its moments were summed from. Only the columns `within` take part.
        """
        mass, times = self.mass, self.mass.moments_of
        given, noise = mass.norms(moments * within), mass.noise * mass.norms(terms)
        if (given <= noise).all():
            return 0 * moments
        if mass.is_dependent:  # An answer to a strong material's round-off would swamp a weak one.
            within = within & np.logical_or.accumulate(given > noise)[mass.materials]

        def smooth(left: Array) -> Array:
            return self._precondition(left * within) * within

        first, pivots = smooth(moments), mass.diagonal * within
        units = (given + mass.norms(pivots * first))[mass.materials] * pivots
        if mass.is_dependent:
            return singular_gmres(mass.comm, first, times, smooth, units, TOLERANCE, STEPS)
        goal = units + noise[mass.materials] * pivots / TOLERANCE, TOLERANCE, STEPS
        return first + weighted_gmres(mass.comm, moments - times(first), times, smooth, *goal)

    def answer(self, load: Array, within: Array | bool = True, less: Array | float = 0) -> Array:
        """The closed field for the moments of a load, `less` some others."""
        mass = self.mass
        return mass.field(self.solve(mass.moments(load) - less, mass.bounds(load), within))

    def potentials(self) -> Inverse:
        """The system and the method of the potentials alone."""
        mass = self.mass
        if self._set_up_for is not mass.diagonal:
            bcs = conditions_like(mass.bcs, mass.potentials, ~mass.basis.is_free)
            cast(FormSystem, self._inverse.system).update(bcs)
            self._floating.update()
            self._set_up_for = mass.diagonal
        return self._inverse

    def _precondition(self, moments: Array) -> Array:
        """Factors for the floating parts if they are many, and then a cycle for the potentials."""
        if self.mass.basis.derivative is None:
            return moments / self.mass.diagonal
        count, inverse = len(self.mass.basis.is_free), self.potentials()
        coarse = self._floating.solve(moments) if self._floating else 0 * moments
        left = moments - self.mass.moments_of(coarse) if self._floating else moments
        others = (left / self.mass.diagonal)[count:]
        return coarse + np.append(inverse.precondition(left[:count]), others)

    @cached_property
    def _inverse(self) -> Inverse:
        mass = self.mass
        form = BlockForm(for_potentials(mass.form, mass.potentials), mass.compiler)
        inverse = Inverse(FormSystem(form), Krylov(mass.comm, Options(None, None)))
        inverse.demand = "the fields have factors" * self._is_direct
        return inverse
