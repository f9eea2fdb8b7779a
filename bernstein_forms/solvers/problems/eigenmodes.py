"""The modes of cavities and membranes, by SLEPc."""

from collections.abc import Iterable
from numbers import Complex
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ...exterior.indices import whole_number
from ...fem.aliases import Array, Settings
from ...fem.dofs import set_owned
from ...fem.options import Options
from ...fem.parallel import on_any_rank, warn
from ...fem.periodic.spaces import Condition
from ...fem.scalars import IS_COMPLEX
from ...fem.vectors import by_parts
from ...kernels.conditions import checked_conditions
from ..limits import ACCURACY
from ..modes import davidson
from ..modes.lossy import lossy_modes
from ..modes.pencil import LOG, Pencil
from ..modes.search import Mode, Search


def eigenmodes(
    a: ufl.Form,
    m: ufl.Form,
    bcs: Iterable[Condition] | None = None,
    *,
    count: int = 6,
    target: complex | None = None,
    damping: ufl.Form | None = None,
    petsc_options: Settings | None = None,
) -> list[tuple[Any, fem.Function]]:
    """Solutions (λ, u) of a + i √λ damping - λ m = 0 in H1 or H(curl). Collective.

    A multiple value comes as often as it has modes. Gradients and static fields, which have λ = 0,
    are left out. For Hermitian forms the values are floats in ascending order, and the modes are
    orthonormal in m.

    Otherwise the values are complex, ordered by their real parts, and |m(u, u)| = 1. With λ = ω²
    and time as exp(iωt), a mode with Im λ > 0 decays. Those that do not oscillate, which is where
    |Im λ| ≥ 10 Re λ, are left out. The lowest modes are those with the least |λ|.

    Args:
        a: A form such as (curl u / μ, curl v).
        m: One such as (ε u, v). If it is Hermitian, it must be positive definite.
        bcs: Periodic conditions, and Dirichlet ones where the modes vanish, also inside the mesh.
            The values of those are not read.
        count: How many modes. A space that has fewer gives all, with a warning.
        target: Give the modes nearest to this value, and not the lowest. With losses it may be
            complex.
        damping: A form such as (σ u, v) in a conductor, or (u × n, v × n) / R on a wall or a port
            with the surface resistance R. It needs complex scalars.
        petsc_options: Options for SLEPc's EPS, and for the solves as in `LinearProblem`. By default
            small problems are factorised, and large ones get Davidson's method with our cycle.

    Raises:
        RuntimeError: If the modes do not converge, or one fails the check of its residual.
    """
    if whole_number("count", count) == 0:
        raise ValueError("count must be at least 1.")
    if target is not None and not (isinstance(target, Complex) and np.isfinite(target)):
        raise ValueError(f"target must be a finite eigenvalue, got {target!r}.")
    pencil = Pencil(a, m, checked_conditions(bcs), petsc_options or {}, damping)
    pencil.constraints.warn_if_void()
    if target is None and pencil.sign < 0 and pencil.is_hermitian:
        raise ValueError("a has a negative coefficient, so give a target below its lowest value.")
    modes = _find(pencil, count, target, petsc_options or {})
    pencil.solver.report()
    if len(modes) < count:
        kind = "modes" if pencil.is_hermitian else "modes that oscillate"
        warn(f"The space has only {len(modes)} {kind}. Refine the mesh or raise the degree.")
    modes.sort(key=lambda mode: mode.value.real)
    return [(mode.value, _function(pencil, mode.vector)) for mode in modes]


def _find(pencil: Pencil, count: int, target: complex | None, given: Settings) -> list[Mode]:
    """Without losses, by Davidson's method where that is the cheapest. Arnoldi's is surer."""
    options = Options(None, given)
    if not pencil.is_hermitian:
        return lossy_modes(pencil, count, target, options)
    if target is not None and target.imag:
        raise ValueError(f"a and m are Hermitian, so target must be real, got {target!r}.")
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
    return search.lowest(count) if target is None else search.around(float(target.real), count)


def _function(pencil: Pencil, x: Array) -> fem.Function:
    """The mode, turned so that its largest coefficient is positive. It is real if it can be."""
    own = x[np.abs(x).argmax()] if len(x) else 0
    largest = max(pencil.space.mesh.comm.allgather(own), key=abs)
    x = by_parts(pencil.constraints.expand, x * abs(largest) / largest)
    has_phases = (abs(x.imag) > ACCURACY**2 * abs(largest)).any()
    if not IS_COMPLEX and not on_any_rank(pencil.comm, has_phases):
        x = x.real
    u = fem.Function(pencil.space, dtype=x.dtype.type)
    set_owned(u, x)
    return u
