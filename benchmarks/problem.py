"""What both sides of the solver benchmark are asked to solve."""

from typing import NamedTuple

from devices import PART, TRACE

PERMITTIVITY = {PART: 4.0, TRACE: 4.0}
"""β in a device. It is 1 in the air."""
RELUCTIVITY = {PART: 1e-3, TRACE: 1e-3}
"""α in a device that is a magnet."""
CRYSTAL_PERMITTIVITY = {PART: 12.0}
"""β in the periodic cell of a band diagram."""
ANGLES, BANDS = (2.2, 1.1, 0.6), 6
"""The angles of its three phases, and how many modes are wanted."""


class Case(NamedTuple):
    """α (du, dv) + β (u, v) = (f, v) in the unit square or cube with zero trace, or a twist on it.

    f is constant on each cell, and random, so that no mode is left out.
    """

    family: str
    degree: int
    size: int
    """The cells have the size 1 / size."""
    dim: int = 3
    beta: float = 1.0
    twist: str = ""
    """One of "mixed", "elastic", "built-in", "graded", "α jumps", "β jumps", "plate", "layer",
    "steps", "wave" and "magnet"."""
    aspect: float = 1.0
    wavelengths: float = 0.0
    """How many of them a side of the cube has, in air."""
    device: str = ""
    """One of the `devices`, in place of the structured mesh."""
