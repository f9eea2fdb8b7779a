"""An estimate of the energy error on each cell."""

from collections.abc import Iterable, Sequence

import numpy as np
from dolfinx import fem

from ..fem.parallel import OutOfReach, summed
from ..fem.periodic.spaces import Condition
from ..fem.spaces import cellwise
from ..fem.types import Blocks
from .jumps import check_conditionals, check_means
from .parts import split_residual
from .pollution import pollution
from .residual import Residual

SATURATION = 1.5
"""One degree more shows all of a smooth error, and at degree 6 about half of that at a corner."""


def error_indicators(
    F: Blocks, u: fem.Function | Sequence[fem.Function], bcs: Iterable[Condition] | None = None
) -> fem.Function:
    """For a solution of F(u; v) = 0, an estimate of its energy error on each cell. Collective.

    If the derivative of F is α (du, dv) + β (u, v), the energy of an error e is the integral of
    |α| |de|² + |β| |e|², with any terms on facets. For mixed Poisson it is that of the flux, and
    of the scalar if that has a term of its own. Errors of the geometry and of Dirichlet values
    are not seen.

    Args:
        F: The residual, as for `NonlinearProblem`. For a linear problem it is `action(a, u) - L`,
            and for an eigenpair `action(a - value * m, u)`.
        u: The solution, or a list of Functions for blocks.
        bcs: The Dirichlet and periodic conditions of the solve.

    Returns:
        A real Function in "DG" of degree 0. The root of the sum of its squares over the owned
        cells of all ranks estimates the root of the error's energy.

    Raises:
        ValueError: At a family's highest degree, for a form of another kind, or where the estimate
            could be far off, as it is if a material jumps inside a cell.
    """
    residual = Residual(F, u, bcs)
    try:
        return _indicators(residual)
    except OutOfReach as reason:
        raise ValueError(
            f"error_indicators cannot treat F, for a reason in its derivative: {reason}."
        ) from None


def _indicators(residual: Residual) -> fem.Function:
    parts = split_residual(residual)
    check_conditionals(residual)

    def total() -> float:
        return float(summed(residual.mesh.comm, sum(part.squares.sum() for part in parts)))

    for part in parts:
        part.measure(is_local=True)
    for part in parts:
        if part.norm.smooth_part(part.load) > total():  # u does not quite solve its equations.
            part.measure(is_local=False)
    if not np.isfinite(local := total()):
        raise ValueError("F is not finite at u.")
    check_means(residual, squares := np.sum([part.squares for part in parts], axis=0))
    # Pollution has its cause where the local error is, so the cells share it in that proportion.
    scale = local and np.sqrt(SATURATION**2 + pollution(residual, parts[0], SATURATION) / local)
    indicators = cellwise(residual.mesh, scale * np.sqrt(squares))
    indicators.name = "indicators"
    return indicators
