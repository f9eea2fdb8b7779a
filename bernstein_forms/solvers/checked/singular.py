"""Evidence that a problem has no solution: a vector y with Aᵀy = 0 and y·b ≠ 0."""

from contextlib import suppress
from typing import cast

import numpy as np

from ...fem.parallel import OutOfReach
from ...fem.types import EPSILON, NOISE, NOISE_MARGIN, Array
from ...fem.vectors import round_off
from ...preconditioning.plans import plan_for
from ..errors import NoSolution
from ..inverses.assembled import Direct
from ..limits import MAX_DEFECT
from ..systems.source import Source
from ..systems.system import FormSystem, System
from .correction import Equation

STEPS = 4
"""Of inverse iteration. Each leaves δ / λ of a mode that is not in the kernel."""


def defect(whole: System, equation: Equation, source: Source) -> Array | None:
    """The part of b outside the range of A, or None if no vector of the kernel shows one.

    With the factors of A + δ, it is the limit of (δ (A + δ)^-1)^n b. Collective.

    Raises:
        NoSolution: If that part is not small beside the source.
    """
    with suppress(OutOfReach):
        # A definite form has no leak left on its closed fields. What looks like more is only soft.
        if isinstance(whole, FormSystem) and plan_for(whole.rule()).krylov == "cg":
            return None
    system, scales, b = equation.system, equation.scales, equation.b
    factors, found = cast(Direct, equation.method).factors(), 0 * b
    for _ in range(STEPS):  # Round-off in the factors leaves ε / δ of it for the next round.
        part = b - found
        for _ in range(STEPS):
            part = factors.shift * factors.solve(part)
        found += part
    right = found * scales.rows * scales.columns
    left = right.conj() * scales.rows / scales.columns
    for _ in range(STEPS):
        right = right - factors.solve(system.times(right))
        left = left - factors.solve(system.times(left, transpose=True), transpose=True)

    def tested(*factors: Array) -> float:
        return float(abs(system.comm.allreduce(np.dot(*factors))))

    # A stiff part in a soft one looks like a kernel in the residual, but it has some energy.
    noise = tested(abs(left), abs(round_off(system.times, right)) + EPSILON * scales.terms(right))
    has_energy = tested(left, system.times(right)) > _energy_noise(system, left, right, noise)
    is_loaded = tested(left, b) > NOISE_MARGIN * EPSILON * tested(abs(left), abs(b))
    image, size = scales.columns * system.times(left, transpose=True), left / scales.rows
    is_in_kernel = tested(image.conj(), image) <= NOISE**2 * tested(size.conj(), size)
    if has_energy or not is_loaded or not is_in_kernel:
        return None
    terms = np.pad(source.balanced(whole), (0, len(b) - len(source.b)))
    if (share := scales.of_residual(found, abs(b) + abs(terms))[:2].max()) > MAX_DEFECT:
        raise NoSolution(share)
    return found


def _energy_noise(system: System, left: Array, right: Array, bound: float) -> float:
    """How large left·A right can come out if it is zero, given a bound of first order in ε."""
    samples = [np.dot(left, round_off(system.times, c * right)) / c for c in (1, 0.71, 1.13)]
    spread = np.abs(system.comm.allreduce(np.array(samples))).max()
    # On a uniform mesh the errors of all cells are alike, and add up where the samples cancel.
    count = system.comm.allreduce(len(left))
    return float(NOISE_MARGIN * (count**0.5 * spread + NOISE_MARGIN * EPSILON * bound))
