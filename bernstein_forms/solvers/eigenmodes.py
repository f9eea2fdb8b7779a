"""The modes of cavities and membranes, by SLEPc."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from dolfinx import fem

from ..exterior.indices import whole_number
from ..fem.options import Options
from ..fem.parallel import warn
from ..fem.vectors import NOISE, NOISE_MARGIN, Array, round_off
from ..kernels.assembly import checked_conditions
from .checks.errors import Failure
from .checks.refinement import ACCURACY
from .methods.arnoldi import nearest
from .problems.pencil import Pencil

TOLERANCE = ACCURACY**2
OFFSET = 6.18e-4
"""The shift keeps this relative distance from a target, which may well be an eigenvalue."""
REACH = 100
"""A shift that is so many times as large as the lowest value no longer tells the modes apart."""


class Mode(NamedTuple):
    """An eigenvalue with its owned coefficients."""

    value: float
    vector: Array
    noise: float
    """The error that round-off may leave in the value."""

    @property
    def is_static(self) -> bool:
        """Whether the value is zero."""
        return abs(self.value) <= self.noise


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
            small problems are factorised, and large ones get the iterative method.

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
    search = _Search(pencil, Options(None, petsc_options))
    modes = search.lowest(count) if target is None else search.around(float(target), count)
    pencil.solver.report()
    if len(modes) < count:
        warn(f"The space has only {len(modes)} modes. Refine the mesh or raise the degree.")
    modes.sort(key=lambda mode: mode.value)
    return [(mode.value, _function(pencil, mode.vector)) for mode in modes]


class _Search(NamedTuple):
    """Chooses shifts, finds the modes near them, and checks those. All methods are collective."""

    pencil: Pencil
    options: Options

    def lowest(self, count: int) -> list[Mode]:
        """The lowest modes.

        Unless the coefficients show that a is positive, the shift starts below the whole spectrum
        and climbs towards the lowest value in steps, each of which locates it better.
        """
        pencil = self.pencil
        shift = -pencil.unit if pencil.sign > 0 else -(REACH**2) * pencil.largest - pencil.unit
        while pencil.sign == 0:
            pencil.set_shift(shift)
            found = self._look([])
            if not found or 0 < found.value - shift <= 10 * max(abs(found.value), pencil.unit):
                break
            shift = found.value - abs(found.value - shift) / (10 if found.value > shift else 0.1)
        return self._find(shift, -np.inf, count)

    def around(self, target: float, count: int) -> list[Mode]:
        """The modes nearest to a target."""
        is_near_zero = abs(target) < self.pencil.unit
        return self._find(-self.pencil.unit if is_near_zero else target, target, count)

    def _find(self, shift: float, centre: float, count: int) -> list[Mode]:
        """A Krylov method can miss copies of a multiple value. So search again, away from the modes
        that are known, until all that turns up is further off."""
        self.pencil.set_shift(shift := shift * (1 + OFFSET))
        known, modes, middle = list[Mode](), list[Mode](), shift if np.isinf(centre) else centre
        while True:
            if len(modes) >= count:
                reach = abs(modes[count - 1].value - middle) * (1 - 10 * TOLERANCE)
                is_below_all = shift < 0 < self.pencil.sign or np.isinf(centre)
                ends = [middle + reach, middle - reach][: 2 - is_below_all]
                other = self._look(known)
                if not other or abs(other.value - shift) >= max(abs(end - shift) for end in ends):
                    break
            vectors = [mode.vector for mode in known]
            new = nearest(self.pencil, vectors, max(count - len(modes), 1), TOLERANCE, self.options)
            if not new:
                break
            known += map(self._mode, new)
            modes = sorted(
                (m for m in known if not m.is_static), key=lambda m: abs(m.value - middle)
            )
            size = max(abs(modes[0].value) if modes else 0, 0 if np.isinf(centre) else abs(centre))
            if modes and shift < 0 < self.pencil.sign and -shift > REACH * size:
                return self._find(-size, centre, count)
        for mode in modes[:count]:
            self._check(mode, known)
        return modes[:count]

    def _look(self, known: list[Mode]) -> Mode | None:
        """Roughly the mode nearest to the shift, of those that are not known."""
        found = nearest(self.pencil, [mode.vector for mode in known], 1, ACCURACY, self.options)
        return self._mode(found[0]) if found else None

    def _mode(self, x: Array) -> Mode:
        pencil = self.pencil
        x = x / pencil.norm(x)
        noise = NOISE_MARGIN * abs(pencil.dot(x, round_off(pencil.stiffness, x)))
        value = float(pencil.dot(x, pencil.stiffness(x)).real)
        return Mode(value, x, noise + 100 * NOISE * pencil.unit)

    def _check(self, mode: Mode, known: list[Mode]) -> None:
        """If (A - σ M)^-1 (A - λ M) x has the norm η, an eigenvalue is within η |λ - σ| of λ.

        That is a residual which stiff terms do not swamp. The other known modes are left out of it.
        """
        pencil, x, gap = self.pencil, mode.vector, mode.value - self.pencil.shift
        others = [other.vector for other in known if other is not mode]
        size = pencil.norm(pencil.without(others, x - gap * pencil.solve(pencil.mass(x))))
        loosest = max(float(self.options.get(key) or 0) for key in ("eps_tol", "ksp_rtol"))
        if not size <= max(ACCURACY, loosest**0.5):
            raise Failure(
                f"The mode with the value {mode.value:g} has a relative residual of {size:.1e}. "
                "The problem may be too badly conditioned. Try a target near that value."
            )


def _function(pencil: Pencil, x: Array) -> fem.Function:
    """The mode, turned so that its largest coefficient is positive."""
    own = x[np.abs(x).argmax()] if len(x) else 0
    largest = max(pencil.space.mesh.comm.allgather(own), key=abs)
    u = fem.Function(pencil.space)
    u.x.array[: len(x)] = x * abs(largest) / largest
    u.x.scatter_forward()
    return u
