"""From approximate modes to their values, and the checks that each mode must pass."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...fem.options import Options
from ...fem.parallel import summed
from ...fem.types import EPSILON, NOISE, NOISE_MARGIN, Array
from ...fem.vectors import norm, round_off
from ..errors import Failure
from ..limits import ACCURACY, SLACK
from .pencil import Pencil

EQUAL = 1e-7
"""A Krylov method does not tell values apart that are within this relative distance."""
FAINT = 1e-3
"""Modes below this share of `Spectrum.unit` are nearly alike to a shift of that size."""
NEUTRAL = 1e-3
"""Where an indefinite m(x, x) cancels to this share of its terms, a / m is no good value."""


class Mode(NamedTuple):
    """An eigenvalue with its owned coefficients."""

    value: Any
    """A float if the forms show that it is real, and else a complex number."""
    vector: Array
    is_static: bool = False
    """Whether only round-off keeps the value from 0."""
    mass: complex = 1
    """m(x, x), or 0 if its terms cancel. If it is static too, x may be a link of a Jordan chain."""


def is_faint(pencil: Pencil, value: complex) -> bool:
    """Whether a value is that of a static field, or of a constant one under a phase near 1."""
    return abs(value) < FAINT * pencil.spectrum.unit and not pencil.forms.c


def refined(pencil: Pencil, known: list[Mode], new: list[Mode]) -> list[Mode]:
    """Both lists in one. Modes with like values may have mixed, and are told apart. Collective.

    Real values count as like within a factor, which makes their modes orthonormal. A new static
    one is a link of a Jordan chain. It stays as it is, and shows how far off 0 the chain's head is.
    """
    width, groups = 1 - 1 / SLACK if pencil.spectrum.is_real else ACCURACY, []

    def is_like(a: Mode, b: Mode) -> bool:
        is_near = abs(a.value - b.value) <= width * max(abs(a.value), abs(b.value))
        are_faint = is_faint(pencil, a.value) and is_faint(pencil, b.value)
        return (is_near or are_faint) and not (a.is_static and not a.mass)

    links, new = [m for m in new if m.is_static], [m for m in new if not m.is_static]
    while new:
        group, new = new[:1], new[1:]
        for member in group:
            group += [mode for mode in known + new if is_like(mode, member)]
            known, new = ([m for m in modes if not is_like(m, member)] for modes in (known, new))
        groups.append(group)
    modes = known + links + [mode for group in groups for mode in _told_apart(pencil, group)]
    blur = max((10 * abs(m.value) + ACCURACY * pencil.spectrum.unit for m in links), default=0)
    return [m._replace(is_static=True) if abs(m.value) < blur else m for m in modes]


def _told_apart(pencil: Pencil, modes: list[Mode]) -> list[Mode]:
    """By Rayleigh and Ritz's method."""
    comm, spectrum, omega = pencil.comm, pencil.spectrum, complex(modes[0].value) ** 0.5
    X = np.array([mode.vector for mode in modes])
    loads = np.array([pencil.mass(x) for x in X])
    terms = np.sqrt(summed(comm, np.abs(X * loads) @ np.abs(spectrum.factors)))
    X, loads = X / terms[:, None], loads / terms[:, None]
    M = pencil.tested(loads, X)
    if not spectrum.is_real and np.linalg.svd(M, compute_uv=False)[-1] < NEUTRAL:
        values, masses = np.array([mode.value for mode in modes], complex), M.diagonal()
        if spectrum.is_hermitian and all(abs(values.imag) < EQUAL * abs(values)):
            values = values.real
        return [*map(partial(_mode, pencil), values.tolist(), X, masses * (abs(masses) > NEUTRAL))]
    A = pencil.tested(np.array([pencil.stiffness(x) for x in X]), X)
    if pencil.forms.c:
        A = A + 1j * omega * pencil.tested(np.array([pencil.damping(x) for x in X]), X)
    if spectrum.is_real:
        sizes, axes = np.linalg.eigh(M)
        axes = axes / np.sqrt(np.abs(sizes))
        axes = axes @ np.linalg.eigh(axes.conj().T @ A @ axes)[1]
    else:
        values, axes = np.linalg.eig(np.linalg.solve(M, A))
        blur = (EQUAL * spectrum.skew + SLACK * NOISE) * np.abs(values)
        for i, j in np.argwhere(np.tril(np.abs(values - values[:, None]) <= blur, -1)):
            x, y = axes[:, i], axes[:, j]  # These are copies, and become orthogonal.
            x -= np.vdot(y, M @ x) / np.vdot(y, M @ y) * y
    return [_from_energies(pencil, x, omega) for x in comm.bcast(axes).T @ X]


def _from_energies(pencil: Pencil, x: Array, omega: complex) -> Mode:
    """With damping, the value is the root next to an estimate of ω."""
    a, m = (pencil.energy(system, x) for system in (pencil.forms.a, pencil.forms.m))
    value = a / m
    if pencil.forms.c:
        c = pencil.energy(pencil.forms.c, x)
        for _ in range(3):  # Newton's method
            omega -= (a + 1j * omega * c - omega**2 * m) / (1j * c - 2 * omega * m)
        value = omega**2
    # A product such as conj(c) c can leave round-off in the imaginary part of a coefficient.
    is_lossless = not pencil.forms.c and pencil.spectrum.skew < NOISE
    if pencil.spectrum.is_hermitian or (is_lossless and abs(value.imag) < EPSILON * abs(value)):
        value = value.real
    return _mode(pencil, value, x / abs(m) ** 0.5, m / abs(m))


def _mode(pencil: Pencil, value: complex, x: Array, mass: complex) -> Mode:
    """A phase close to 1 gives a constant field a value of about its twist squared, in `unit`."""
    errors = x.conj() * round_off(pencil.stiffness, x) * pencil.spectrum.factors
    total, unsigned = summed(pencil.comm, [errors.sum(), np.abs(errors).sum()])
    # The total may be small by chance. And in FFCx's matrix, the errors of like cells add up.
    spread = 10 * abs(unsigned) if pencil.forms.a.form.obstacle else 3 * norm(pencil.comm, errors)
    unit, twist = pencil.spectrum.unit, pencil.least_twist
    blur = NOISE_MARGIN * abs(total) + min(SLACK * NOISE * unit + spread, FAINT * twist**2 * unit)
    blur = blur if mass else max(ACCURACY * unit, (blur * unit) ** 0.5)  # 0 may be defective.
    return Mode(value, x, bool(abs(value) <= blur), mass)


def backward_error(pencil: Pencil, mode: Mode) -> float:
    """By what share the terms of the equation must change for a mode to be exact. Collective.

    It does not depend on the shift or on a solve. But stiff terms swamp it, so it is not enough.
    """
    x, rows = mode.vector, pencil.solver.inverse.method.scales.rows
    omega = complex(mode.value) ** 0.5
    pairs = (1, pencil.stiffness), (1j * omega, pencil.damping), (-mode.value, pencil.mass)
    residual, rough = sum(f * action(x) for f, action in pairs), x * pencil.random(len(x))
    terms = sum(np.abs(f * action(rough)) for f, action in pairs)
    return norm(pencil.comm, rows * residual) / norm(pencil.comm, rows * terms)


def check_error(value: complex, size: float, name: str, options: Options) -> None:
    """Raise Failure if a measure of a mode's error is more than the tolerances allow."""
    loosest = max(float(options.get(key) or 0) for key in ("eps_tol", "ksp_rtol"))
    if not size <= max(ACCURACY, loosest**0.5):
        raise Failure(
            f"The mode with the value {value:g} has a {name} of {size:.1e}. "
            "The problem may be too badly conditioned. Try a target near that value."
        )
