"""The modes of a dielectric rod in free space, and a picture of dispersion curves."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from . import MESHES
from .reports import IS_FIRST

ROD = MESHES / "rod.msh"
EPSILON, K = 2.1, 4.0
"""The permittivity of that rod, whose radius is 1, and the highest wavenumber for it."""


def rod_modes(k: float) -> list[float]:
    """The β of the guided modes, from the largest down, each as often as it has modes.

    The field is J_n(u r) inside and K_n(w r) outside. They are joined by the usual equation of a
    step-index fibre, here times (u J_n)², so that it has no poles.
    """
    beta = k * np.linspace(1, EPSILON**0.5, 4001)[1:-1]
    u, w = np.sqrt(EPSILON * k**2 - beta**2), np.sqrt(beta**2 - k**2)
    found = []
    for n in range(int(u[0]) + 2):
        (J, dJ), (Kn, dK) = _bessel(n, u, w)
        outside = u * J * dK / (w * Kn)
        electric, magnetic = dJ + outside, EPSILON * dJ + outside
        mixed = electric * magnetic - (n * u * J * beta / k * (1 / u**2 + 1 / w**2)) ** 2
        for gap in (mixed, mixed) if n else (electric, magnetic):
            i = np.flatnonzero(gap[:-1] * gap[1:] < 0)
            found += list(beta[i] - gap[i] * (beta[1] - beta[0]) / (gap[i + 1] - gap[i]))
    return sorted(found, reverse=True)


def _bessel(n: int, u: np.ndarray, w: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], ...]:
    """J_n(u) and K_n(w), with their derivatives, from their integrals by the midpoint rule."""
    nodes = (np.arange(60) + 0.5)[:, None] / 60
    angle, t = np.pi * nodes, 10 * nodes
    phase, decay = n * angle - u * np.sin(angle), 10 * np.cosh(n * t) * np.exp(-w * np.cosh(t))
    J = np.cos(phase).mean(axis=0), (np.sin(phase) * np.sin(angle)).mean(axis=0)
    return J, (decay.mean(axis=0), -(decay * np.cosh(t)).mean(axis=0))


def draw_dispersion(path: Path, rows: Sequence[Mapping[str, float]], is_rod: bool) -> None:
    """β / k over k for each mode, beside the formula if the guide is that rod."""
    if not IS_FIRST:
        return
    figure, count = Figure((6, 4), layout="constrained"), int(max(row["mode"] for row in rows))
    axes = figure.subplots()
    for mode in range(1, count + 1):
        k, beta = np.array([(row["k"], row["beta"]) for row in rows if row["mode"] == mode]).T
        (line,) = axes.plot(k, beta / k, "o" if is_rod else "o-", label=f"mode {mode}")
        line.set(markersize=7 if mode % 2 else 3, fillstyle="none" if mode % 2 else "full")
    if is_rod:
        ks = np.linspace(0.5, K, 50)
        curves = np.array([[*rod_modes(k), *[np.nan] * count][:count] for k in ks]) / ks[:, None]
        axes.plot(ks, curves, color="0.6", linewidth=1, zorder=1)[0].set_label("a free rod")
        axes.axhspan(0, 1, color="0.95", zorder=0)
        axes.text(K, 0.92, "held only by the pipe", ha="right")
        axes.set_ylim(0.88)
    axes.set(xlim=0, xlabel="wavenumber k in vacuum", ylabel="effective index β / k")
    axes.legend(fontsize="small", ncols=1 + count // 8)
    figure.savefig(path, dpi=120)
