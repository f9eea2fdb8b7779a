"""From an approximate inverse to a solution, or to the reason why there is none.

A solver's own report is not enough: its norm may have units, its residual may have drifted from
the true one, and a factorisation of a singular matrix seldom fails. So the true residual is
measured in the scales of the system, and reduced further if need be.
"""

from collections.abc import Callable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..fem.vectors import Array
from .scales import Scales

MAX_CORRECTIONS = 6
MAX_REMAINDER = 1e-5
"""Data that is compatible with a singular matrix may miss its range by this much, as by errors of
quadrature."""
MAX_DRIFT = 1e-2
"""A solution at the limit of round-off must be known to this relative accuracy."""
NOISE_MARGIN = 30


class Failure(PETSc.Error):
    """A solve has no result. Like all of PETSc's errors, this is a RuntimeError."""

    def __init__(self, message: str) -> None:
        super().__init__(91)  # PETSC_ERR_NOT_CONVERGED
        self.args = (message,)

    def __str__(self) -> str:
        return str(self.args[0])

    def __repr__(self) -> str:
        return f"Failure({self.args[0]!r})"


class NoSolution(Failure):
    """The data is outside the range of the matrix."""


class NotFinite(RuntimeError):
    """Some data is NaN or infinite."""

    def __init__(self, where: str) -> None:
        super().__init__(
            f"The values in {where} are not finite. Look for a NaN or a division by 0."
        )


def name_of(solver: PETSc.Object) -> str:
    """The name of the converged reason of a KSP, a SNES or an EPS."""
    reason, names = solver.getConvergedReason(), vars(solver.ConvergedReason)
    return next((name for name, code in names.items() if code == reason), f"reason {reason}")


class Equation(NamedTuple):
    """A x = b. All methods are collective."""

    times: Callable[[Array], Array]
    b: Array
    scales: Scales
    source: Callable[[], Array] | None = None
    """Gives the part of b that does not come from boundary values."""

    def size(self, residual: Array) -> float:
        """A residual against the data, free of units."""
        return self.scales.ratio(self.scales.rows * residual, self.scales.rows * self.b)

    def is_round_off(self, x: Array, residual: Array) -> bool:
        """Whether a residual is no larger than the error of computing it."""
        noise = self.times(x * 1.37) / 1.37 - self.times(x)
        return self.size(residual) <= NOISE_MARGIN * self.size(noise)

    def is_remainder(self, residual: Array) -> bool:
        """Whether a residual is small, also where large coefficients give it little weight."""
        loads = self.scales.norms(self.b)
        plain = (self.scales.norms(residual) <= MAX_REMAINDER * loads)[loads > 0].all()
        return bool(plain) and self.size(residual) <= MAX_REMAINDER


def refine(
    equation: Equation,
    x: Array,
    correct: Callable[[Array, float], Array] | None,
    goal: float,
    allow_remainder: bool,
) -> Array:
    """Improve x until it is a solution, or raise Failure. Collective.

    Args:
        equation: The equation.
        x: A first approximation.
        correct: Solves for a residual, to a relative tolerance. None forbids corrections.
        goal: The size of a residual that settles the matter.
        allow_remainder: Whether a small residual that cannot be reduced is taken to be the part of
            the data outside the range of a singular matrix.
    """
    columns, drifts = equation.scales.columns, list[float]()
    residual = equation.b - equation.times(x)
    size, stalls = equation.size(residual), 0
    while size > goal and correct and stalls < 2 and len(drifts) < MAX_CORRECTIONS:
        try:
            step = correct(residual, min(goal / size, 1) / 100)
        except Failure:
            drifts.append(np.inf)
            break
        drifts.append(equation.scales.ratio(step / columns, x / columns))
        new_residual = equation.b - equation.times(x + step)
        new_size = equation.size(new_residual)
        stalls += not new_size < size / 2
        # At the limit of round-off a correction improves x, though the residual does not show it.
        if new_size < size or drifts[-1] < MAX_DRIFT:
            x, residual, size = x + step, new_residual, new_size
    if size <= goal or (allow_remainder and equation.is_remainder(residual)):
        return x
    # With a high contrast round-off bounds the residual, and x stays put when it is corrected.
    # With a singular matrix x has blown up, and each correction is as large again.
    if max(drifts[-2:], default=np.inf) < MAX_DRIFT and equation.is_round_off(x, residual):
        return x
    raise Failure(f"it left a relative residual of {size:.1e}")
