"""One periodic condition: a space, the facets that it ties, and a phase."""

from functools import reduce
from typing import Any

import numpy as np
from dolfinx import fem

from ..types import IS_COMPLEX, NOISE
from .matching import Match

UNIT = 1e-6
"""So far the modulus of a phase may be from 1, as it is in single precision."""


class Periodicity:
    """u(mapping(x)) = phase u(x) on some facets.

    Attributes:
        function_space: The space, or the subspace.
        phase: The number or the Constant.
    """

    def __init__(self, V: fem.FunctionSpace, match: Match, phase: Any) -> None:
        self.function_space, self._match, self.phase = V, match, phase
        self._known: dict[Any, Any] = {}


def on_space(bc: Periodicity, V: fem.FunctionSpace, depth: int = 0) -> Periodicity:
    """The same condition on another space of the mesh, or on the same component of that.

    V may stand for a subspace, `depth` calls of `sub` below the condition's whole space.
    """
    part = reduce(fem.FunctionSpace.sub, bc.function_space.component()[depth:], V)
    return Periodicity(part, bc._match, bc.phase)


def present_phase(phase: Any) -> complex:
    """The value of a number or a Constant. One that is 1 or -1 but for round-off becomes that."""
    value = phase.value if isinstance(phase, fem.Constant) else phase
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iufc":
        raise TypeError(f"phase must be a number or a scalar Constant, got {phase!r}.")
    value = complex(value)
    if not abs(abs(value) - 1) <= UNIT:
        raise ValueError(
            f"phase must have modulus 1, as exp(1j * k * period) has for a real k, got {value:g}."
        )
    if abs(value.imag) <= NOISE:
        return float(np.sign(value.real))
    if not IS_COMPLEX:
        raise ValueError(
            f"The phase {value:g} is complex, and this PETSc has real scalars. Use the complex "
            "build of DOLFINx, or a phase of 1 or -1."
        )
    return value / abs(value)
