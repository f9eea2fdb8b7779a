"""Whether forms are Hermitian, as their products with random vectors show row by row."""

from itertools import permutations

import numpy as np

from ...fem.parallel import largest, on_any_rank, summed
from ...fem.types import NOISE, NOISE_MARGIN, Array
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

    def skew(self, factors: Array) -> float:
        """The largest share of a row, times its factor, that is neither Hermitian nor round-off.

        The real and the imaginary part of each row are held against their own sizes. So no other
        term can hide a loss.
        """
        comm, own = self.system.comm, factors[self.system.fields]
        gaps = _sizes((self.images[:, 0] - factors[:, None] * self.mirrored.conj() / own)[:, None])
        gaps *= gaps > NOISE * (sizes := _sizes(self.images))
        if on_any_rank(comm, gaps.any()):
            noise = [[round_off(self.system.times, x) for x in xs] for xs in self._xs]
            gaps *= gaps > NOISE_MARGIN * _sizes(np.array(noise))
        shares = gaps / np.where(gaps, sizes.sum(axis=0) + gaps, 1)
        return float(largest(comm, shares))


def _sizes(images: Array) -> Array:
    return np.linalg.norm([images.real, images.imag], axis=2)


def balancing_factors(forms: list[Probes]) -> Array:
    """For the equation of each field, one that makes a block as large as its mirror. Collective."""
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
