"""The modes of cavities, guides and other systems, by SLEPc."""

from collections.abc import Iterable
from numbers import Complex
from typing import Any

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ...exterior.indices import whole_number
from ...fem.dofs import set_owned
from ...fem.lifetime import free_dropped
from ...fem.options import Options
from ...fem.parallel import interruptible, on_any_rank, warn
from ...fem.periodic.spaces import Condition
from ...fem.types import IS_COMPLEX, Blocks, Functions, Settings
from ...fem.vectors import by_parts
from ...kernels.conditions import checked_conditions
from ..limits import ACCURACY
from ..modes import davidson
from ..modes.check import Mode
from ..modes.forms import Forms
from ..modes.pencil import LOG, Pencil
from ..modes.search import Search
from ..modes.slepc import check_options


def eigenmodes(
    a: Blocks,
    m: Blocks,
    bcs: Iterable[Condition] | None = None,
    *,
    count: int = 6,
    target: complex | None = None,
    damping: Blocks = None,
    petsc_options: Settings | None = None,
) -> list[tuple[Any, Functions]]:
    """Solutions (λ, u) of a + i √λ damping - λ m = 0. Collective.

    The forms may be mixed or in blocks, and each u is then as in `LinearProblem`. A multiple value
    comes as often as it has modes. Fields with λ = 0, such as gradients, or λ = ∞ are left out.
    The values are in the order of their real parts, and |m(u, u)| = 1. For Hermitian forms with a
    semidefinite m, they are floats, and the modes are orthogonal in m.

    With λ = ω² and time as exp(iωt), a mode with Im λ > 0 decays. The lowest modes with losses are
    those with the least |λ|, without the fields that only decay.

    Args:
        a: A form such as (curl u / μ, curl v).
        m: One such as (ε u, v). It may be singular or indefinite.
        bcs: Periodic conditions, and Dirichlet ones where the modes vanish, also inside the mesh.
            The values of those are not read.
        count: How many modes. A space that has fewer gives all, with a warning.
        target: Give the modes nearest to this value, which may be complex, and not the lowest.
        damping: A form such as (σ u, v) in a conductor, or (u × n, v × n) / R on a wall or a port
            with the surface resistance R. It needs complex scalars.
        petsc_options: Options for SLEPc's EPS, and for the solves as in `LinearProblem`. By default
            small problems are factorised, and large ones get Davidson's method with our cycle.

    Raises:
        RuntimeError: If the modes do not converge, or one fails a check.
    """
    if whole_number("count", count) == 0:
        raise ValueError("count must be at least 1.")
    if target is not None and not (isinstance(target, Complex) and np.isfinite(target)):
        raise ValueError(f"target must be a finite eigenvalue, got {target!r}.")
    check_options(options := petsc_options or {})
    forms = Forms(a, m, damping, checked_conditions(bcs))
    forms.a.constraints.warn_if_void()
    free_dropped(forms.a.comm)
    with interruptible(forms.a.comm):
        modes = _find(pencil := Pencil(forms, options), count, target, options)
    pencil.solver.warnings.clear()  # They are about the field of one solve, which is no mode.
    pencil.solver.report()
    if len(modes) < count:
        kind = "modes" if pencil.spectrum.is_hermitian else "modes that oscillate"
        warn(f"The space has only {len(modes)} {kind}. Refine the mesh or raise the degree.")
    modes.sort(key=lambda mode: mode.value.real)
    return [(mode.value, _functions(pencil, mode)) for mode in modes]


def _find(pencil: Pencil, count: int, target: complex | None, given: Settings) -> list[Mode]:
    """By Davidson's method where that is the cheapest. The search with solves is surer."""
    is_left_to_us = all(key.lstrip("-").startswith(("eps_tol", "eps_monitor")) for key in given)
    if target is None and is_left_to_us and davidson.suits(pencil):
        try:
            modes = davidson.lowest(pencil, count, given)
            LOG.info("Davidson's method has found %d modes", count)
            return modes
        except PETSc.Error as failure:
            LOG.info("Turning to Arnoldi's method: %s", failure)
            pencil.use_solves()
    return Search(pencil, count, target, Options(None, given)).run()


def _functions(pencil: Pencil, mode: Mode) -> Functions:
    """The mode, turned so that its largest coefficient is positive. It is real if it can be."""
    stack = pencil.forms.a.form.trial
    x = mode.vector / (pencil.norm(mode.vector) if mode.mass else 1)
    own = np.append(x[pencil.spectrum.is_kept], 0)
    largest = max(pencil.comm.allgather(own[np.abs(own).argmax()]), key=abs)
    x = by_parts(pencil.forms.a.constraints.expand, x * abs(largest) / largest)
    has_phases = (abs(x.imag) > ACCURACY**2 * abs(largest)).any()
    if not IS_COMPLEX and not on_any_rank(pencil.comm, has_phases):
        x = x.real
    functions = [fem.Function(V, dtype=x.dtype.type) for V in stack.spaces]
    for u, part in zip(functions, stack.slices, strict=True):
        set_owned(u, x[part])
    return functions if pencil.forms.is_blocked else functions[0]
