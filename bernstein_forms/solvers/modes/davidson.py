"""The lowest modes without inner solves, by SLEPc's Davidson method with our cycle.

In H(curl) the gradients would be the lowest modes. So the method gets A plus a penalty, which lifts
them and vanishes on all other modes. The same problem at half the degree gives the first guess, the
weight of the penalty, and the shift of the cycle.
"""

from collections.abc import Callable

from slepc4py import SLEPc

import numpy as np

from ...fem.ksp import name_of
from ...fem.options import Options
from ...fem.parallel import on_any_rank, summed
from ...fem.types import Action, Array, Settings
from ...fem.vectors import norm
from ..errors import Failure
from ..limits import ACCURACY
from .check import Mode, backward_error
from .pencil import Pencil
from .search import Search
from .slepc import eigenpairs, eigensolver

TOLERANCE = 5e-5
"""For the residual A x - λ M x against λ M x, in scales without units. It is about the error of
the mode, and its square about that of the value."""
LOOK, GUESS = 2e-2, 0.1
"""The same for telling which modes are the lowest, and for the modes of a lower degree."""
SPARE = 2
"""So many more modes are in the first guess, since a higher degree may change their order."""
LIFT = 1.5
"""The gradients get at least so many times the highest value of the guess. More would slow it."""
MAX_STEPS = 150
"""For each mode. With more, the solves of Arnoldi's method are cheaper."""
MAX_DIRECT = {3: 40_000, 2: 400_000}
"""By dimension, the most unknowns for which factors and Arnoldi's method are faster."""
ROUGH_SHARE = 0.2
"""For a mere guess, they are faster only up to this share of that."""


def suits(pencil: Pencil, share: float = 1) -> bool:
    """Whether the problem is positive, and large enough for this method to pay."""
    element, spectrum = pencil.definition, pencil.spectrum
    if not element or element.degree == 1 or element.discontinuous or element.proxy == "div":
        return False
    return spectrum.is_definite and spectrum.sign > 0 and pencil.exceeds(MAX_DIRECT, share)


def lowest(pencil: Pencil, count: int, given: Settings) -> list[Mode]:
    """The lowest modes, checked, or Failure. Collective."""
    monitors = {key: value for key, value in given.items() if "eps_tol" not in key}
    method = _Davidson(pencil, count, Options(None, monitors))
    modes, missed = method.find(method.guesses, [], len(method.guesses), LOOK), 0

    def may_be_wanted(mode: Mode) -> bool:
        return mode.value < modes[count - 1].value * (1 + LOOK**2)

    # A mode that the lower degree has put too high is missing, and shows from a random start.
    while may_be_wanted(other := method.find([method.random()], modes, 1, LOOK)[0]):
        # A copy of the last wanted value is no miss.
        missed += other.value < modes[count - 1].value * (1 - LOOK**2)
        modes = sorted([*modes, other], key=lambda mode: mode.value)
        if missed > len(method.guesses):
            raise Failure("the lower degree misses most of the modes")
    wanted, starts = sum(map(may_be_wanted, modes)), [mode.vector for mode in modes]
    tolerance = float(Options(None, given).get("eps_tol") or TOLERANCE)
    for tighter in (1, 10, 100):
        modes = method.find(starts, [], wanted, tolerance / tighter)
        if (size := max(map(method.residual, modes[:count]))) <= max(ACCURACY, 2 * tolerance):
            return modes[:count]
        starts[:wanted] = [mode.vector for mode in modes]
    raise Failure(f"Davidson's method left a relative residual of {size:.1e}")


def _guesses(pencil: Pencil, count: int) -> tuple[list[Mode], list[Array]]:
    """Roughly so many of the lowest modes with some spare ones, and the static ones that came up.

    A mode that a lower degree does not resolve is mostly a gradient in this one. Davidson's method
    may then stop at that, which shows by its lifted value.
    """
    wanted = count + SPARE
    if suits(pencil, ROUGH_SHARE):
        method = _Davidson(pencil, wanted, Options(None, None))
        found = method.find(method.guesses, [], wanted, GUESS)
        if len(modes := [mode for mode in found if mode.value < method.lift]) >= count:
            return modes, method.static
        pencil.use_solves()
    search = Search(pencil, wanted, None, Options(None, {"eps_tol": ACCURACY}))
    return search.run(), [mode.vector for mode in search.known if mode.is_static]


class _Davidson:
    """The operators for one pencil. All methods are collective.

    Attributes:
        guesses: The modes of the lower degree, in this space.
        lift: The least value that the penalty gives a gradient.
        static: The modes with λ = 0, but not the closed fields of H(curl). Each degree finds its
            own basis of those, and SLEPc would deflate the round-off between two bases.
    """

    def __init__(self, pencil: Pencil, count: int, options: Options) -> None:
        self._pencil, self._options = pencil, options
        lower, include = pencil.at_half_the_degree()
        modes, static = _guesses(lower, count)
        if len(modes) < count:
            raise Failure("the lower degree has too few modes")
        self.guesses = [include(mode.vector) for mode in modes]
        self._unit, self.lift = modes[-1].value, LIFT * modes[-1].value
        pencil.forms.set_shift(-self._unit)
        self._inverse = pencil.use_cycle()
        self.static = [include(x) for x in static]
        self._harmonic = pencil.gradients.harmonic_fields() if pencil.gradients else []
        self._penalty = pencil.gradients and pencil.gradients.penalty()
        self._scales, x = self._inverse.method.scales.rows, self.guesses[-1]
        # SLEPc holds a residual against the vector, and this turns that into λ M x.
        load, field = self._scales * pencil.mass(x), x / self._scales
        self._size = self._unit * norm(pencil.comm, load) / norm(pencil.comm, field)

    def random(self) -> Array:
        """A smooth start that has a part of each mode, and none of the gradients."""
        x = self._pencil.spectrum.field(self._pencil.random(len(self._pencil.spectrum.weights)))
        for _ in range(2):
            x = self._unit * self._cycle(self._pencil.mass(x))
        return self._pencil.without_gradients(x)

    def find(
        self, starts: list[Array], known: list[Mode], count: int, tolerance: float
    ) -> list[Mode]:
        """The lowest modes that are orthogonal to the known ones, with their values ascending."""
        pencil, scales = self._pencil, self._scales
        stiffness = _scaled(self._stiffness, scales)
        mass = _scaled(pencil.mass, self._unit**0.5 * scales)
        guesses = np.array(starts) / scales
        preconditioner = self._preconditioner(guesses, mass, lambda: eps.getIterationNumber())
        with eigensolver(pencil.comm, len(scales), stiffness, mass, preconditioner) as eps:
            _configure(eps, count)
            eps.setTolerances(tolerance * self._size, MAX_STEPS * count)
            eps.setGDInitialSize(len(starts))
            others = [x / scales for x in self._harmonic + self.static + [m.vector for m in known]]
            pairs = eigenpairs(eps, self._options, list(guesses), others)[:count]
            if len(pairs) < count:
                raise Failure(f"Davidson's method ended with {name_of(eps)}")
        found = ((self._unit * value.real, pencil.free * scales * x) for value, x in pairs)
        modes = (Mode(value, x / pencil.norm(x)) for value, x in found)
        return sorted(modes, key=lambda mode: mode.value)

    def residual(self, mode: Mode) -> float:
        """The norm of (A - σ M)^-1 (A - λ M) x, times |σ| / λ, or the backward error if that is
        more. Two digits of it are enough."""
        pencil, x = self._pencil, mode.vector
        with self._inverse.krylov.options.in_force():
            load = pencil.stiffness(x) - mode.value * pencil.mass(x)
            size = pencil.norm(self._inverse.method.solve(load, rtol=1e-2))
        size = size * self._unit / mode.value if mode.value > 0 else np.inf
        return max(size, backward_error(pencil, mode))

    def _stiffness(self, x: Array) -> Array:
        self._pencil.show_progress()
        image = self._pencil.stiffness(x)
        return image + self.lift * self._penalty(x) if self._penalty else image

    def _cycle(self, load: Array) -> Array:
        return self._inverse.method.precondition(load * self._pencil.free)

    def _preconditioner(self, starts: Array, mass: Action, step: Callable[[], int]) -> Action:
        """The cycle, except on the first load of each of SLEPc's steps.

        That load is M times the present mode, and the residual comes after it. The result only
        serves to project the mode out. So the mode's part in the first guesses will do, as long as
        that part is large, and a cycle would be wasted.
        """
        comm, cycle = self._pencil.comm, _scaled(self._cycle, 1 / self._scales)
        loads = np.array([mass(x) for x in starts])
        inverse = np.linalg.inv(summed(comm, starts.conj() @ loads.T))
        gram, last_step = summed(comm, loads.conj() @ loads.T), -1

        def apply(load: Array) -> Array:
            nonlocal last_step
            if step() == last_step:
                return cycle(load)
            last_step = step()
            parts = inverse @ summed(comm, (starts @ load.conj()).conj())
            is_along = np.vdot(parts, gram @ parts).real > norm(comm, load) ** 2 / 10
            return parts @ starts if on_any_rank(comm, is_along) else cycle(load)

        return apply


def _scaled(action: Action, scales: Array) -> Action:
    return lambda x: scales * action(scales * x)


def _configure(eps: SLEPc.EPS, count: int) -> None:
    eps.setType(SLEPc.EPS.Type.GD)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setConvergenceTest(SLEPc.EPS.Conv.REL)
    eps.setDimensions(count, 2 * count + 10)
    eps.setGDRestart(count + SPARE, 2)
    eps.getST().setType(SLEPc.ST.Type.PRECOND)
    eps.getST().setPreconditionerMat(eps.getOperators()[1])
