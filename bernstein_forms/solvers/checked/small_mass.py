"""Equations in which a mass term is so small that the residual of the whole does not show it."""

import numpy as np

from ...fem.types import EPSILON, SCALAR, Array
from ...kernels.split_load import SplitLoad
from ...kernels.splitting import Pair
from ..closed.laws import Laws
from ..closed.split import BlockSteps, SplitSystem
from ..errors import Failure
from ..inverses.krylov import Method
from ..limits import ACCURACY, SLACK
from ..systems.source import Source
from .correction import Equation


class SplitEquation(Equation):
    """That for w and φ. Its `field` is x, with zero in the place of φ."""

    system: SplitSystem

    def __init__(self, method: Method, source: Source, laws: Laws) -> None:
        super().__init__(method, source.b, laws.in_range)
        operator, self._survey, self._size = self.system.operator, laws.survey, len(source.b)
        self._boundary = source.boundary + np.zeros(self._size, SCALAR)
        given, lift = Pair(source.unlifted(), source.on_closed_fields()), self.system.lifted
        pivots = self.scales.terms(np.ones(len(operator.fixed)))[: self._size]
        self._load = SplitLoad(operator, given, lift(self._boundary), pivots, source.state)
        self.b, self.is_strict = self._load.b, operator.has_mass
        if source.state is not None:  # A nonlinear residual has the round-off of larger terms.
            self.b = b = self.in_range(self.b)
            for field, own in operator.slices.items():
                z = laws.solver(field).answer(b[field.places], less=b[own])
                b[field.places] -= field.closed.times(z)

    def solve(self, b: Array, x: Array | None, guess: Array | None, rtol: float | None) -> Array:
        if isinstance(self.method, BlockSteps):
            self.method.expect(self._load, 0 * b if x is None else x)
        return super().solve(b, x, guess, rtol)

    def tidied(self, x: Array) -> Array:
        """Where w and z have cancelled, their sum is mostly round-off, and φ must mend it."""
        if (y := self._load.merged(x, self.by_material)) is None:
            return x
        for _ in range(2):  # The second pass makes up for the added mass in the first.
            y += self.system.closed_step(self.b - self.system.times(y), self._load.all_terms(y))
        return y

    def sizes(self, residual: Array, x: Array, is_final: bool = False) -> Array:
        return super().sizes(self._load.above_noise(residual), x, is_final)

    def is_settled(self, residual: Array, x: Array, goal: float, is_reached: bool) -> bool:
        """The rows of φ must hold against all the terms that they are sums of."""
        on_phi = residual * (np.arange(len(x)) >= self._size)
        is_lawful = self.by_material(on_phi, self._load.all_terms(x)) <= SLACK * goal
        return is_lawful and super().is_settled(residual - on_phi, x, goal, is_reached)

    def terms(self, x: Array) -> Array:
        return self._load.net_terms(x)

    def field(self, x: Array) -> Array:
        return np.pad(self._load.field(x), (0, len(x) - self._size))

    def change(self, step: Array, field: Array) -> Array:
        of_others = super().change(step * ~np.isin(self.system.fields, self.system.split), field)
        return np.maximum(of_others, self._survey.change(step[: self._size], field[: self._size]))

    def solution(self, x: Array) -> Array:
        """A boundary value that was only round-off gives way to that of the lift."""
        rest, given = self._load.field(x) - self._boundary, np.abs(self._boundary)
        return rest * (~self.system.whole.fixed | (given > 0) & (np.abs(rest) > ACCURACY * given))

    def review(self, x: Array, error: float) -> list[str]:
        return [
            f"The solution is right, but its {name} is {size:.0e} off. The tiny term (u, v) gives "
            f"it a huge part without a {name}, and 16 digits cannot hold both. If that term is "
            "only a gauge, leave it out."
            for name, size in self._load.derivative_errors(x, least=ACCURACY**2)
            if size > ACCURACY
        ]


class UnsplitEquation(Equation):
    """Where the closed fields are not known, the rows must hold against their mass terms alone."""

    def __init__(self, method: Method, source: Source, laws: Laws) -> None:
        super().__init__(method, source.b, laws.in_range)
        self._survey, self.is_strict = laws.survey, laws.survey.masses > 0

    def terms(self, x: Array) -> Array:
        return np.where(self.is_strict, self._survey.masses * np.abs(x), super().terms(x))

    def change(self, step: Array, field: Array) -> Array:
        return self._survey.change(step, field)

    def review(self, x: Array, error: float) -> list[str]:
        if error > ACCURACY or self._survey.outweighs_masses(EPSILON * super().terms(x), x):
            raise Failure("its result would be wrong")
        return []
