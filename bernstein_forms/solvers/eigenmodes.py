"""The modes of cavities and membranes, by SLEPc."""

import logging
import time
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np
from dolfinx import fem

from ..exterior.indices import whole_number
from ..fem.options import Options
from ..fem.parallel import warn
from ..fem.vectors import Array, Shell, read, write
from ..kernels.assembly import checked_conditions
from .checking import Failure, name_of
from .pencil import Pencil

TOLERANCE = 1e-8
LOOK = 1e-4
"""The tolerance of a search that only has to show that no mode is missing."""
OFFSET = 6.18e-4
"""The shift keeps this relative distance from a target, which may well be an eigenvalue."""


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
        RuntimeError: If the modes do not converge.
    """
    if whole_number("count", count) == 0:
        raise ValueError("count must be at least 1.")
    if target is not None and not (isinstance(target, Real) and np.isfinite(target)):
        raise ValueError(f"target must be a finite real eigenvalue, got {target!r}.")
    pencil = Pencil(a, m, checked_conditions(bcs), petsc_options or {})
    if target is None and pencil.may_be_negative:
        raise ValueError("a has a negative coefficient, so give a target below its lowest value.")
    centre = float(target or 0)
    is_near_zero = abs(centre) < pencil.unit
    shift = -pencil.unit * (1 + OFFSET) if is_near_zero else centre * (1 + OFFSET)
    if pencil.dimension <= 3 * count + 30:
        modes = _nearest(_all_modes(pencil), centre)[:count]
    else:
        pencil.set_shift(shift)
        modes = _find(_Search(pencil, shift, Options(None, petsc_options)), centre, count)
    if len(modes) < count:
        warn(f"The space has only {len(modes)} modes. Refine the mesh or raise the degree.")
    modes.sort(key=lambda mode: mode.value)
    return [(mode.value, _function(pencil, mode.vector)) for mode in modes]


def _mode(pencil: Pencil, x: Array) -> Mode:
    x = x / abs(pencil.dot(x, pencil.mass(x))) ** 0.5
    value = pencil.dot(x, pencil.stiffness(x)).real
    return Mode(value, x, 10 * pencil.round_off(x) + 1e-11 * pencil.unit)


def _nearest(modes: list[Mode], centre: float) -> list[Mode]:
    """Those that are not static, by their distance."""
    return sorted((m for m in modes if not m.is_static), key=lambda m: abs(m.value - centre))


def _all_modes(pencil: Pencil) -> list[Mode]:
    """A space that a Krylov method would exhaust gets LAPACK, in a basis without gradients."""
    clean, comm = pencil.without_gradients, pencil.space.mesh.comm
    basis = np.array([clean(clean(pencil.random())) for _ in range(pencil.dimension + 10)])

    def matrix(action: Callable[[Array], Array]) -> Array:
        return comm.allreduce(basis.conj() @ np.array([action(x) for x in basis]).T)

    sizes, axes = np.linalg.eigh(matrix(pencil.mass))
    is_kept = sizes > 1e-13 * sizes[-1] if pencil.dimension else np.zeros(len(sizes), bool)
    basis = comm.bcast(axes[:, is_kept] / np.sqrt(sizes[is_kept])).T @ basis
    if not len(basis):
        return []
    vectors = comm.bcast(np.linalg.eigh(matrix(pencil.stiffness))[1]).T @ basis
    return [_mode(pencil, x) for x in vectors]


def _find(search: "_Search", centre: float, count: int) -> list[Mode]:
    """A Krylov method can miss copies of a multiple value. So search again, away from the modes
    that are known, until all that turns up is further off."""
    known: list[Mode] = []
    while True:
        modes = _nearest(known, centre)
        if len(modes) >= count:
            reach = abs(modes[count - 1].value - centre) * (1 - 10 * TOLERANCE)
            ends = [centre + reach, centre - reach]
            if search.shift < 0 <= centre and not search.pencil.may_be_negative:
                ends = ends[:1]
            if search.distance(known) >= max(abs(end - search.shift) for end in ends):
                return modes[:count]
        if not (new := search.modes(known, max(count - len(modes), 1))):
            return modes[:count]
        known += new


class _Search(NamedTuple):
    """Krylov-Schur with shift and invert, on a problem that is scaled to have no units."""

    pencil: Pencil
    shift: float
    options: Options

    def distance(self, known: list[Mode]) -> float:
        """How far from the shift the nearest mode is that is not known."""
        found = self._run(known, 1, LOOK)
        return abs(found[0][0] - self.shift) if found else np.inf

    def modes(self, known: list[Mode], count: int) -> list[Mode]:
        """So many more of the modes nearest to the shift, or all that are left."""
        modes = []
        for estimate, x in self._run(known, count, TOLERANCE):
            modes.append(mode := _mode(self.pencil, x))
            allowed = 1e-4 * abs(mode.value - self.shift) + 100 * mode.noise
            if not mode.is_static and abs(mode.value - estimate) > allowed:
                raise Failure(f"A mode has the value {mode.value:g}, and not SLEPc's {estimate:g}.")
        return modes

    def _run(self, known: list[Mode], count: int, tolerance: float) -> list[tuple[float, Array]]:
        pencil, unit, comm = self.pencil, abs(self.shift), self.pencil.space.mesh.comm
        if (room := pencil.dimension - len(known)) <= 1:
            return []
        # What A has touched has no static part. More solves leave mostly the modes near the shift.
        start = pencil.solve(pencil.mass(pencil.solve(pencil.stiffness(pencil.random()))))
        start /= comm.allreduce(np.abs(start).max(initial=0), MPI.MAX)
        weight = abs(pencil.dot(start, pencil.mass(start)))
        errors: list[Exception] = []
        progress = _Progress(f"{len(known)} modes are known, and {count} more sought")

        def solve(load: Array) -> Array:
            try:
                progress.step()
                return unit * weight * pencil.solve(load)
            except Exception as error:  # PETSc would hide it behind an error of its own.
                errors.append(error)
                raise

        sizes, eps = [(len(start), PETSc.DECIDE)] * 2, SLEPc.EPS().create(comm)
        actions = [
            lambda x: (pencil.stiffness(x) - self.shift * pencil.mass(x)) / (unit * weight),
            lambda x: pencil.mass(x) / weight,
        ]
        matrices = [PETSc.Mat().createPython(sizes, Shell(action), comm) for action in actions]
        vectors = [
            write(matrices[0].createVecRight(), x) for x in [start, *(m.vector for m in known)]
        ]
        try:
            eps.setOperators(*matrices)
            _configure(eps, Shell(solve))
            eps.setDimensions(min(count, room - 1), min(max(2 * count + 8, 16), room))
            eps.setTolerances(tolerance, 500)
            eps.setOptionsPrefix(self.options.prefix)
            with self.options.in_force():
                eps.setFromOptions()
            eps.setInitialSpace(vectors[0])
            eps.setDeflationSpace(vectors[1:])
            try:
                eps.solve()
            except Exception as error:
                raise errors[0] if errors else error from None
            if eps.getConvergedReason() == SLEPc.EPS.ConvergedReason.DIVERGED_ITS:
                raise Failure(f"The eigensolver failed with {name_of(eps)}. Try another target.")
            values = (eps.getEigenpair(i, vectors[0]).real for i in range(eps.getConverged()))
            return [(self.shift + unit * value, read(vectors[0])) for value in values]
        finally:
            for held in (eps, *matrices, *vectors):
                held.destroy()


class _Progress:
    """Tells the logger "bernstein_forms" every few seconds that the search goes on."""

    def __init__(self, task: str) -> None:
        self._task, self._solves, self._last = task, 0, time.monotonic()

    def step(self) -> None:
        self._solves += 1
        if time.monotonic() > self._last + 5:
            self._last = time.monotonic()
            logging.getLogger("bernstein_forms").info("%s: solve %d", self._task, self._solves)


def _configure(eps: SLEPc.EPS, inverse: Shell) -> None:
    """Look for the values nearest to 0, with our own inverse of the first matrix."""
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setTarget(0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setPurify(False)
    transformation = eps.getST()
    transformation.setType(SLEPc.ST.Type.SINVERT)
    transformation.setMatMode(SLEPc.ST.MatMode.SHELL)
    ksp = transformation.getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(inverse)


def _function(pencil: Pencil, x: Array) -> fem.Function:
    """The mode, turned so that its largest coefficient is positive."""
    own = x[np.abs(x).argmax()] if len(x) else 0
    largest = max(pencil.space.mesh.comm.allgather(own), key=abs)
    u = fem.Function(pencil.space)
    u.x.array[: len(x)] = x * abs(largest) / largest
    u.x.scatter_forward()
    return u
