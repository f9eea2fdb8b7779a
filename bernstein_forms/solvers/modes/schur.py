"""The modes with the largest |θ| under a transformation, by SLEPc's Krylov-Schur method."""

from slepc4py import SLEPc

import numpy as np

from ...fem.ksp import name_of
from ...fem.options import Options
from ...fem.parallel import summed
from ...fem.types import IS_COMPLEX, Array
from ...fem.vectors import norm
from ..errors import Failure
from ..limits import ACCURACY, RTOL
from .check import EQUAL, FAINT, Mode, check_error, is_faint
from .slepc import eigenpairs, eigensolver
from .transformations import Transformation

DOUBT = 1000
"""A θ is below a floor if it is so by this many times its residual. A larger θ could then hide
only if the start had as many times less of it."""
PATIENCE = 10
"""If a mode takes more of SLEPc's cycles, a nearer shift is cheaper."""


class Stall(Exception):
    """The shift is too far from some modes to tell them apart. Its argument is their value."""


def find(
    operator: Transformation, known: list[Mode], count: int, floor: float, options: Options
) -> list[Mode]:
    """About so many more modes with |θ| above a floor, each with a small residual. Collective.

    SLEPc gives a vector q that is orthogonal to the known eigenvectors Y, with T q = θ q + Y c. The
    mode is then q + Y (θ - Θ)^-1 c. Where θ is a copy of a known value, c has no part, except in a
    Jordan chain at λ = 0. That q is kept as static. Θ is then not diagonal, and takes two passes.
    """
    pencil, comm, modes, is_chain = operator.pencil, operator.pencil.comm, list(known), False
    for theta, q in _dominant(operator, known, count, floor, options):
        # Round-off can make a conjugate pair of a double value. It gives the two real vectors.
        if is_real := not IS_COMPLEX and abs(theta.imag) <= EQUAL * abs(theta):
            theta, q = theta.real, q.real + q.imag
        span, before = _Span(operator, modes), norm(comm, q)
        q = span.removed_from(q, is_real)
        if is_chain or (norm(comm, q) < ACCURACY * before and (IS_COMPLEX or is_real)):
            continue  # It is nearly an earlier vector again, or follows a chain. It will come back.
        gaps = theta - operator.theta(np.array([mode.value for mode in modes]))
        value = operator.value(theta)
        if pencil.spectrum.has_slack and is_faint(pencil, value) and not operator.is_cayley:
            raise Stall(value)  # Its slack part takes a division by the value.
        for _ in range(1 + any(mode.is_static and not mode.mass for mode in modes)):
            solved, is_near = operator.solve(q), np.abs(gaps) <= ACCURACY * abs(theta)
            c = span.coefficients(rest := operator.image(q, solved) - theta * q)
            coupling = norm(comm, c * is_near @ span.rows) / norm(comm, theta * q)
            is_chain = bool(is_faint(pencil, value) and coupling > FAINT)
            c[is_copy := is_near if is_chain else np.abs(gaps) <= EQUAL * abs(theta)] = 0
            q = q + (shares := c / np.where(is_copy, 1, gaps)) @ span.rows
        size = 0 if is_chain else norm(comm, rest - c @ span.rows) / norm(comm, theta * q)
        check_error(value, size, "relative residual", options)
        for share, mode in zip(shares, modes, strict=True):
            solved = solved + share * operator.response(mode.value) * mode.vector
        x = solved / operator.response(value)
        modes.append(Mode(value, x.real.copy() if is_real else x, is_chain, 0 if is_chain else 1))
    return modes[len(known) :]


class _Span:
    """That of the eigenvectors of some modes, which need not be orthogonal. Collective."""

    def __init__(self, operator: Transformation, modes: list[Mode]) -> None:
        rows, self._comm = [operator.vector(m.value, m.vector) for m in modes], operator.pencil.comm
        self.rows = np.reshape(rows, (len(rows), operator.size))
        gram = summed(self._comm, self.rows.conj() @ self.rows.T)
        scales = np.outer(*[gram.diagonal().real ** -0.5] * 2)
        self._inverse = scales * np.linalg.inv(scales * gram)

    def coefficients(self, y: Array) -> Array:
        """Those of the combination that is nearest to y."""
        found = np.zeros(len(self.rows), self.rows.dtype)
        for _ in range(2):  # The second pass regains the digits that the normal equations lose.
            left = (y - found @ self.rows).conj()
            found = found + self._inverse @ summed(self._comm, self.rows @ left).conj()
        return found

    def removed_from(self, y: Array, is_real: bool) -> Array:
        """With real scalars the modes come with their conjugates, so a real y stays real."""
        y = y - self.coefficients(y) @ self.rows
        return y.real.copy() if is_real else y


def _dominant(
    operator: Transformation, known: list[Mode], count: int, floor: float, options: Options
) -> list[tuple[complex, Array]]:
    """Eigenpairs of the operator on the vectors that are orthogonal to the known ones, or Stall."""
    comm, span = operator.pencil.comm, _Span(operator, known)
    next_theta, next_error = complex(np.inf), np.inf

    def deflated(y: Array) -> Array:
        return span.removed_from(operator(y), not IS_COMPLEX)

    def watch(_: object, step: int, converged: int, thetas: list[complex], errors: Array) -> None:
        nonlocal next_theta, next_error
        pairs = zip(thetas[converged:], errors[converged:], strict=True)
        next_theta, next_error = max(pairs, key=lambda pair: abs(pair[0]), default=(0j, 0))

    def is_done(step: int, converged: int) -> bool:
        is_below = abs(next_theta) * (1 + DOUBT * next_error) < floor
        is_lost = step > 1 and abs(next_theta) < operator.floor
        return is_below or is_lost or step >= PATIENCE * (converged + 1)

    width = max(2 * count + 8, 24 if operator.is_cayley else 16)
    if (room := summed(comm, operator.size) - len(known)) <= 0:
        return []
    with eigensolver(comm, operator.size, deflated, is_done=is_done) as eps:
        eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR if room > 2 * width else SLEPc.EPS.Type.LAPACK)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_MAGNITUDE)
        eps.setDimensions(min(count, room), width)
        eps.setTolerances(ACCURACY**2 if operator.pencil.spectrum.is_real else RTOL, 1000)
        eps.setMonitor(watch)
        pairs = eigenpairs(eps, options, [span.removed_from(operator.start(), not IS_COMPLEX)])
        if eps.getConvergedReason() < 0 and not pairs:
            raise Failure(f"The eigensolver failed with {name_of(eps)}.")
    if not pairs and abs(next_theta) > floor:
        raise Stall(operator.value(next_theta))
    # The error of the first pair stays in the later ones, and swamps those that are much smaller.
    floor = max(floor, FAINT * abs(pairs[0][0])) if pairs else floor
    return [(theta, q) for theta, q in pairs if abs(theta) > floor]
