"""The modes with the largest |θ| under a transformation, by SLEPc's Krylov-Schur method."""

from slepc4py import SLEPc

import numpy as np

from ...fem.aliases import Array
from ...fem.ksp import name_of
from ...fem.options import Options
from ...fem.parallel import gathered, summed
from ...fem.scalars import IS_COMPLEX, SCALAR
from ...fem.vectors import norm
from ..errors import Failure
from ..limits import ACCURACY, RTOL
from .search import Mode, check_residual
from .slepc import eigenpairs, eigensolver, read_options
from .transformations import Transformation

EQUAL = 1e-7
"""Values within this relative distance count as copies of one."""


def look(operator: Transformation, known: list[Mode], options: Options) -> complex | None:
    """Roughly the largest θ of a mode that is not known, if that is above the floor. Collective."""
    pairs = _dominant(operator, known, 1, ACCURACY, options)
    return pairs[0][0] if pairs else None


def find(operator: Transformation, known: list[Mode], count: int, options: Options) -> list[Mode]:
    """Up to so many more modes, each with a small residual, or Failure. Collective.

    SLEPc gives a vector q that is orthogonal to the known eigenvectors Y, with T q = θ q + Y c. The
    mode is then q + Y (θ - Θ)^-1 c. Where θ is a copy of a known value, c has no part.
    """
    pencil, modes = operator.pencil, list(known)
    for theta, q in _dominant(operator, known, count, RTOL, options):
        Y = _eigenvectors(operator, modes, len(q))
        q = q - _coefficients(operator, Y, q) @ Y
        c = _coefficients(operator, Y, rest := operator(q) - theta * q)
        gaps = theta - operator.theta(np.array([mode.value for mode in modes]))
        is_copy = np.abs(gaps) <= EQUAL * abs(theta)
        c[is_copy] = 0
        y = q + (c / np.where(is_copy, 1, gaps)) @ Y
        value = operator.value(x := operator.field(y), theta)
        residual = rest - c @ Y + (theta - operator.theta(value)) * y
        size = norm(pencil.comm, residual) / norm(pencil.comm, theta * y)
        check_residual(value, size, options)
        modes.append(Mode(value, x := x / pencil.norm(x), pencil.is_static(value, x)))
    return modes[len(known) :]


def _eigenvectors(operator: Transformation, modes: list[Mode], size: int) -> Array:
    rows = [operator.vector(mode.value, mode.vector) for mode in modes]
    units = [y / norm(operator.pencil.comm, y) for y in rows]
    return np.array(units, complex).reshape(len(rows), size)


def _coefficients(operator: Transformation, Y: Array, y: Array) -> Array:
    """Those of the combination of some rows that is nearest to y."""
    comm = operator.pencil.comm
    gram, found = summed(comm, Y.conj() @ Y.T), np.zeros(len(Y), complex)
    for _ in range(2):  # The second pass regains the digits that the normal equations lose.
        found += np.linalg.solve(gram, summed(comm, Y.conj() @ (y - found @ Y)))
    return found


def _dominant(
    operator: Transformation, known: list[Mode], count: int, tolerance: float, options: Options
) -> list[tuple[complex, Array]]:
    """Eigenpairs of the operator on the vectors that are orthogonal to the known ones."""
    comm, start = operator.pencil.comm, operator.start().astype(SCALAR)
    Y = _eigenvectors(operator, known, len(start))
    width = max(2 * count + 8, 24)
    if comm.allreduce(np.count_nonzero(start)) <= len(known) + 2 * width:
        pairs = _by_lapack(operator, Y, len(start))
    else:
        with eigensolver(comm, len(start), operator) as eps:
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
            eps.setDimensions(count, width)
            eps.setTolerances(tolerance, 100)
            read_options(eps, options)
            _stop_below(eps, operator.floor)
            # With real scalars, a mode and its conjugate give the two real vectors of their span.
            pairs = eigenpairs(eps, [start], list(Y if IS_COMPLEX else Y.real + Y.imag))
            if eps.getConvergedReason() < 0 and not pairs:
                raise Failure(f"The eigensolver failed with {name_of(eps)}. Try another target.")
    last = abs(pairs[:count][-1][0]) * (1 - EQUAL) if pairs else 0
    return [pair for pair in pairs if abs(pair[0]) > max(operator.floor, last)]


def _stop_below(eps: SLEPc.EPS, floor: float) -> None:
    """End the search once a whole cycle shows no further value above the floor."""
    largest = [np.inf]

    def watch(_: SLEPc.EPS, step: int, converged: int, values: list[complex], __: object) -> None:
        largest[0] = np.abs(values[converged:]).max(initial=0)

    def stop(_: SLEPc.EPS, step: int, most: int, converged: int, count: int) -> int:
        reasons = SLEPc.EPS.ConvergedReason
        if converged >= count or (step > 1 and largest[0] < floor):
            return int(reasons.CONVERGED_TOL)
        return int(reasons.DIVERGED_ITS if step >= most else reasons.CONVERGED_ITERATING)

    eps.setMonitor(watch)
    eps.setStoppingTest(stop)


def _by_lapack(operator: Transformation, Y: Array, size: int) -> list[tuple[complex, Array]]:
    """A space that a Krylov method would exhaust gets a dense matrix."""
    comm = operator.pencil.comm
    own = (comm.exscan(size) or 0) + np.arange(size)
    is_free = gathered(comm, np.resize(operator.pencil.free, size))
    images = [operator((own == i).astype(SCALAR)) for i in np.flatnonzero(is_free)]
    matrix = gathered(comm, np.array([y - _coefficients(operator, Y, y) @ Y for y in images]).T)
    square = matrix[is_free] if IS_COMPLEX else matrix[is_free].real
    values, vectors = comm.bcast(np.linalg.eig(square))
    order = np.argsort(-np.abs(values))
    return [(values[i], matrix[own] @ vectors[:, i]) for i in order if abs(values[i]) > EQUAL**2]
