"""Boundary values as a closed field, and a rest.

A voltage across metal in series with air leaves the metal a field below the last digit of that in
the air. So the boundary values are fitted by a closed field, with the metal weighed most. That
field is as weak on the metal as its boundary values are, and no term with a curl meets it.
"""

import numpy as np

from ...fem.closed import closed_basis, levels_of
from ...fem.dofs import largest_nearby
from ...fem.matrices import adjoint, magnitudes, scaled
from ...fem.periodic.spaces import carried_over, ties_of
from ...fem.types import NOISE, SCALAR, Array
from ...fem.vectors import norm, product, ratios_by_label
from ...kernels.splitting import Pair
from ...preconditioning.stages.factors import unit_factors
from ..limits import ACCURACY, MAX_CORRECTIONS
from .fields import ClosedSolver


class Lift:
    """The fit for the closed fields of one space. Collective."""

    def __init__(self, solver: ClosedSolver) -> None:
        self._solver, mass = solver, solver.mass
        periodic = carried_over(mass.bcs, mass.space)
        ties, self._is_wall = ties_of(mass.space, periodic), mass.fixed & ~mass.ties.is_image
        self._levels = levels = levels_of(mass.comm, mass.beta, ties.is_image)
        basis = closed_basis(mass.space, mass.potentials, levels, periodic)
        self._Z, self._mass = ties.matrix @ basis.matrix(), mass
        # A value on the metal's rim may have come from a cell of air, with that cell's round-off.
        softest = largest_nearby(mass.space, 1 / np.where(sizes := mass.all_sizes, sizes, np.inf))
        weights = self._is_wall * sizes / np.clip(sizes * softest, 1, ACCURACY**-2)
        self._tests, self._terms = adjoint(scaled(self._Z.copy(), weights)), magnitudes(self._Z)
        self._factors = unit_factors(self._tests @ self._Z, "lift_")

    def __call__(self, given: Array) -> Pair:
        """A whole field with some boundary values, less any curl that is only their round-off."""
        mass, comm = self._mass, self._mass.comm
        z, is_closed = self._fit(given)
        is_tiny = (np.abs(given) <= self._noise(given)) & (given != 0)
        # Values that are tiny for a reason fit in with the others, and round-off does not.
        if norm(comm, (given - z) * is_tiny) > ACCURACY**2 * norm(comm, z * is_tiny):
            z, is_closed = self._fit(given * ~is_tiny)
        rest = (given - z) * (self._is_wall & (not is_closed))
        if norm(comm, rest) > ACCURACY * norm(comm, given):  # With so much curl, nothing cancels.
            rest, z = given, 0 * z
        if mass.is_dependent:  # No boundary value shows the flux through a film.
            z = z - mass.ties.expand(self._solver.answer(mass.times(z)))
        return Pair(mass.ties.expand(rest.astype(SCALAR)), z)

    def _fit(self, values: Array) -> tuple[Array, bool]:
        """The closed field, and whether it misses the values by round-off alone."""
        phi, misses, noise = np.zeros(self._Z.getLocalSize()[1]), values, self._noise(values)
        for _ in range(MAX_CORRECTIONS):
            phi = phi + self._factors.solve(product(self._tests, misses))
            misses = (values - (z := product(self._Z, phi))) * self._is_wall
            misses *= np.abs(misses) > noise
        terms = product(self._terms, np.abs(phi)) * self._is_wall
        return z, ratios_by_label(self._mass.comm, misses, terms, self._levels) <= NOISE

    def _noise(self, values: Array) -> Array:
        return NOISE * largest_nearby(self._mass.space, np.abs(values))
