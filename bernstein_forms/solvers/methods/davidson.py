"""The lowest modes without inner solves, by SLEPc's Davidson method with our cycle.

In H(curl) the gradients would be the lowest modes. So the method gets A + c M G B Gᵀ M, where G is
the gradient and B one cycle for Gᵀ M G. That term lifts the gradients, and vanishes on all other
modes. The same problem at half the degree gives the first guess, c, and the shift of the cycle.
"""

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np

from ...fem.options import Options
from ...fem.vectors import Action, Array, Shell, norm, read, write
from ..checks.errors import Failure, name_of
from ..checks.refinement import ACCURACY
from ..problems.pencil import Pencil
from .search import Mode, Search

TOLERANCE = 5e-5
"""For the residual A x - λ M x against λ M x, in scales without units. It is about the error of
the mode, and its square about that of the value."""
LOOK, GUESS = 2e-2, 0.1
"""The same for telling which modes are the lowest, and for the modes of a lower degree."""
SPARE = 2
"""So many more modes are in the first guess, since a higher degree may change their order."""
MAX_STEPS = 150
"""For each mode. With more, the solves of Arnoldi's method are cheaper."""
MAX_DIRECT = {3: 40_000, 2: 1_000_000}
"""By dimension, the most unknowns for which factors and Arnoldi's method are faster."""


def suits(pencil: Pencil) -> bool:
    """Whether the problem is positive, and large enough for this method to pay."""
    definition, size = pencil.definition, pencil.comm.allreduce(len(pencil.free))
    is_large = size > MAX_DIRECT.get(definition.n, np.inf)
    return is_large and definition.degree > 1 and pencil.sign > 0 and not definition.discontinuous


def lowest(pencil: Pencil, count: int, options: Options) -> list[Mode]:
    """The lowest modes, checked, or Failure. Collective."""
    method = _Davidson(pencil, count, options)
    modes = method.find(method.guesses, [], len(method.guesses), LOOK)

    def may_be_wanted(mode: Mode) -> bool:
        return mode.value < modes[count - 1].value * (1 + LOOK**2)

    # A mode that the lower degree has put too high is missing, and shows from a random start.
    while may_be_wanted(other := method.find([method.random()], modes, 1, LOOK)[0]):
        modes = sorted([*modes, other], key=lambda mode: mode.value)
    wanted, starts = sum(map(may_be_wanted, modes)), [mode.vector for mode in modes]
    tolerance = float(options.get("eps_tol") or TOLERANCE)
    for tighter in (1, 10, 100):
        modes = method.find(starts, [], wanted, tolerance / tighter)
        if (size := max(map(method.residual, modes[:count]))) <= max(ACCURACY, 2 * tolerance):
            return modes[:count]
        starts[:wanted] = [mode.vector for mode in modes]
    raise Failure(f"Davidson's method left a relative residual of {size:.1e}")


def _guesses(pencil: Pencil, count: int) -> tuple[list[Mode], list[Mode]]:
    """Roughly the lowest modes, and the static ones that came up, by the cheapest method."""
    known: list[Mode] = []
    if suits(pencil):
        method = _Davidson(pencil, count, Options(None, None))
        return method.find(method.guesses, [], count, GUESS), method.static
    modes = Search(pencil, Options(None, {"eps_tol": ACCURACY})).lowest(count, known)
    return modes, [mode for mode in known if mode.is_static]


class _Davidson:
    """The operators for one pencil. All methods are collective.

    Attributes:
        guesses: The modes of the lower degree, in this space.
        static: The fields with λ = 0 that are not gradients.
    """

    def __init__(self, pencil: Pencil, count: int, options: Options) -> None:
        self._pencil, self._options = pencil, options
        lower, lift = pencil.at_half_the_degree()
        modes, static = _guesses(lower, count + SPARE)
        if len(modes) < count:
            raise Failure("the lower degree has too few modes")
        self.guesses = [lift(mode.vector) for mode in modes]
        fields = pencil.harmonic_fields() + [lift(mode.vector) for mode in static]
        self.static = [Mode(0, field, True) for field in fields]
        self._unit = modes[-1].value
        pencil.set_shift(-self._unit)
        self._inverse = pencil.use_cycle()
        self._penalty = 1.5 * self._unit / pencil.least_gradient_part()
        self._scales, x = self._inverse.method.scales.rows, self.guesses[-1]
        # SLEPc holds a residual against the vector, and this turns that into λ M x.
        load, field = self._scales * pencil.mass(x), x / self._scales
        self._size = self._unit * norm(pencil.comm, load) / norm(pencil.comm, field)

    def random(self) -> Array:
        """A smooth start that has a part of each mode, and none of the gradients."""
        x = self._pencil.random()
        for _ in range(2):
            x = self._unit * self._precondition(self._pencil.mass(x))
        return self._pencil.without_gradients(x)

    def find(
        self, starts: list[Array], known: list[Mode], count: int, tolerance: float
    ) -> list[Mode]:
        """The lowest modes that are orthogonal to the known ones, with their values ascending."""
        pencil, scales = self._pencil, self._scales
        sizes = [(len(scales), PETSc.DECIDE)] * 2
        actions = self._stiffness, lambda x: self._unit * pencil.mass(x)
        A, M = (PETSc.Mat().createPython(sizes, _scaled(f, scales), pencil.comm) for f in actions)
        fields = [*starts, *(mode.vector for mode in self.static + known)]
        vectors = [write(A.createVecRight(), x / scales) for x in fields]
        eps = SLEPc.EPS().create(pencil.comm)
        try:
            eps.setOperators(A, M)
            _configure(eps, count, _scaled(self._precondition, 1 / scales))
            eps.setOptionsPrefix(self._options.prefix)
            with self._options.in_force():
                eps.setFromOptions()
            eps.setTolerances(tolerance * self._size, MAX_STEPS * count)
            eps.setGDInitialSize(len(starts))
            eps.setInitialSpace(vectors[: len(starts)])
            eps.setDeflationSpace(vectors[len(starts) :])
            eps.solve()
            if eps.getConverged() < count:
                raise Failure(f"Davidson's method ended with {name_of(eps)}")
            pairs = (eps.getEigenpair(i, vectors[0]) for i in range(count))
            found = [(value.real, pencil.free * scales * read(vectors[0])) for value in pairs]
        finally:
            for held in (eps, A, M, *vectors):
                held.destroy()
        modes = (Mode(self._unit * value, x / pencil.norm(x), False) for value, x in found)
        return sorted(modes, key=lambda mode: mode.value)

    def residual(self, mode: Mode) -> float:
        """The norm of (A - σ M)^-1 (A - λ M) x, times |σ| / λ. Two digits of it are enough."""
        pencil, x = self._pencil, mode.vector
        with self._inverse.krylov.options.in_force():
            load = pencil.stiffness(x) - mode.value * pencil.mass(x)
            size = pencil.norm(self._inverse.method.solve(load, rtol=1e-2))
        return size * self._unit / mode.value if mode.value > 0 else np.inf

    def _stiffness(self, x: Array) -> Array:
        pencil = self._pencil
        pencil.show_progress()
        return pencil.stiffness(x) + self._penalty * pencil.on_gradients(x)

    def _precondition(self, load: Array) -> Array:
        return self._inverse.method.precondition(load * self._pencil.free)


def _scaled(action: Action, scales: Array) -> Shell:
    return Shell(lambda x: scales * action(scales * x))


def _configure(eps: SLEPc.EPS, count: int, preconditioner: Shell) -> None:
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setType(SLEPc.EPS.Type.GD)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setConvergenceTest(SLEPc.EPS.Conv.REL)
    eps.setDimensions(count, 2 * count + 10)
    eps.setGDRestart(count + SPARE, 2)
    transformation = eps.getST()
    transformation.setType(SLEPc.ST.Type.PRECOND)
    transformation.setMatMode(SLEPc.ST.MatMode.SHELL)
    transformation.setPreconditionerMat(eps.getOperators()[1])
    ksp = transformation.getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(preconditioner)
