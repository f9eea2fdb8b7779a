"""Whether forms are Hermitian, as their products with random vectors show row by row."""

from itertools import permutations

from mpi4py import MPI

import numpy as np

from ...fem.aliases import Action, Array
from ...fem.parallel import on_any_rank, summed
from ...fem.scalars import NOISE, NOISE_MARGIN
from ...fem.vectors import random_vector, round_off
from ..systems.system import FormSystem


class Probes:
    """A system's products with real vectors, each in one field. All methods are collective.

    Attributes:
        images: They have the axes (field, vector, row).
        mirrored: Those of the transpose with the first vector of each field.
        pivots: The size of each row in the block of its own field.
    """

    def __init__(self, system: FormSystem) -> None:
        self.system, free, count = system, ~system.fixed, system.field_count
        x = random_vector(3 * len(free), system.comm.rank).reshape(3, len(free)) * free
        self._xs = [x * (system.fields == field) for field in range(count)]
        self.images = np.array([[system.times(x) for x in xs] for xs in self._xs])
        self.mirrored = np.array([system.times(x, transpose=True) for x, *_ in self._xs])
        self.pivots = np.linalg.norm(self.images[system.fields, :, np.arange(len(free))], axis=1)

    def defect(self, factors: Array, part: Action, sign: int) -> float:
        """How far the real or the imaginary `part` of the rows times some factors is from `sign`
        times its transpose, as a share of a row. It is 0 if round-off explains that.

        Each part of each row is held against its own size, so no other term can hide a loss.
        """
        comm, own = self.system.comm, factors[self.system.fields]
        mirrored = sign * factors[:, None] * self.mirrored / own
        gaps = np.abs(part(self.images[:, 0] - mirrored))
        gaps *= gaps > NOISE * np.linalg.norm(part(self.images), axis=1)
        if on_any_rank(comm, gaps.any()):
            noise = np.array([[round_off(self.system.times, x) for x in xs] for xs in self._xs])
            gaps *= gaps > NOISE_MARGIN * np.linalg.norm(part(noise), axis=1)
        sizes = np.linalg.norm(self.images, axis=1) + gaps
        return float(comm.allreduce((gaps / np.where(gaps, sizes, 1)).max(initial=0), MPI.MAX))


class Symmetry:
    """That of some forms, once the equation of each field has a suitable factor. Collective.

    Attributes:
        factors, by_row: Those. An equation may be written with either sign, and in any units.
        skew: The largest share of a row that is not Hermitian.
        is_symmetric: Whether all forms equal their transposes.
    """

    def __init__(self, forms: list[Probes]) -> None:
        self.factors = factors = _factors(forms)
        self.by_row = factors[forms[0].system.fields]
        real, unlike, like = (
            max(form.defect(factors, part, sign) for form in forms)
            for part, sign in [(np.real, 1), (np.imag, -1), (np.imag, 1)]
        )
        self.skew, self.is_symmetric = max(real, unlike), not (real or like)


def _factors(forms: list[Probes]) -> Array:
    """Each field takes its factor from one that it is coupled with, by a block and its mirror."""
    system = forms[0].system
    factors = np.zeros(system.field_count)
    while not factors.all():
        factors[np.argmin(factors != 0)] = 1
        for i, j in [*permutations(range(len(factors)), 2)] * len(factors):
            for form in forms if factors[j] and not factors[i] else ():
                x, y = (z[system.fields == i] for z in (form.images[j, 0], form.mirrored[j]))
                xx, yy, xy = summed(system.comm, [np.vdot(x, x), np.vdot(y, y), x @ y]).real
                if xx and yy:
                    factors[i] = factors[j] * np.copysign((yy / xx) ** 0.5, xy)
                    break
    return factors
