"""The modes of cavities and membranes, by SLEPc."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..exterior.indices import whole_number
from ..fem.options import Options
from ..fem.parallel import warn
from ..fem.vectors import Array
from ..kernels.assembly import checked_conditions
from .methods import davidson
from .methods.search import Mode, Search
from .problems.pencil import LOG, Pencil


def eigenmodes(
    a: Any,
    m: Any,
    bcs: Iterable[fem.DirichletBC] | None = None,
    *,
    count: int = 6,
    target: float | None = None,
    petsc_options: Mapping[str, Any] | None = None,
) -> list[tuple[float, fem.Function]]:
    """Solutions (λ, u) of a(u, v) = λ m(u, v) in H1 or H(curl), with λ ascending. Collective.

    A multiple value comes as often as it has modes. Gradients and static fields, which have λ = 0,
    are left out. The modes are orthonormal in m.

    Args:
        a: A Hermitian form, such as (curl u / μ, curl v).
        m: A positive definite one, such as (ε u, v).
        bcs: Where the modes vanish, also inside the mesh. Their values are not read.
        count: How many modes. A space that has fewer gives all, with a warning.
        target: Give the modes nearest to this value, and not the lowest.
        petsc_options: Options for SLEPc's EPS, and for the solves as in `LinearProblem`. By default
            small problems are factorised, and large ones get Davidson's method with our cycle.

    Raises:
        RuntimeError: If the modes do not converge, or one fails the check of its residual.
    """
    if whole_number("count", count) == 0:
        raise ValueError("count must be at least 1.")
    if target is not None and not (isinstance(target, Real) and np.isfinite(target)):
        raise ValueError(f"target must be a finite real eigenvalue, got {target!r}.")
    pencil = Pencil(a, m, checked_conditions(bcs), petsc_options or {})
    if target is None and pencil.sign < 0:
        raise ValueError("a has a negative coefficient, so give a target below its lowest value.")
    modes = _find(pencil, count, target, petsc_options or {})
    pencil.solver.report()
    if len(modes) < count:
        warn(f"The space has only {len(modes)} modes. Refine the mesh or raise the degree.")
    modes.sort(key=lambda mode: mode.value)
    return [(mode.value, _function(pencil, mode.vector)) for mode in modes]


def _find(pencil: Pencil, count: int, target: float | None, given: Mapping[str, Any]) -> list[Mode]:
    """By Davidson's method where that is the cheapest, and else by Arnoldi's, which is surer."""
    options = Options(None, given)
    is_left_to_us = all(key.lstrip("-").startswith(("eps_tol", "eps_monitor")) for key in given)
    if target is None and is_left_to_us and davidson.suits(pencil):
        try:
            modes = davidson.lowest(pencil, count, options)
            LOG.info("Davidson's method has found %d modes", count)
            return modes
        except PETSc.Error as failure:
            LOG.info("Turning to Arnoldi's method: %s", failure)
            pencil.use_solves()
    search = Search(pencil, options)
    return search.lowest(count) if target is None else search.around(float(target), count)


def _function(pencil: Pencil, x: Array) -> fem.Function:
    """The mode, turned so that its largest coefficient is positive."""
    own = x[np.abs(x).argmax()] if len(x) else 0
    largest = max(pencil.space.mesh.comm.allgather(own), key=abs)
    u = fem.Function(pencil.space)
    u.x.array[: len(x)] = x * abs(largest) / largest
    u.x.scatter_forward()
    return u
