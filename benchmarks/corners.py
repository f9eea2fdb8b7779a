"""The problems of the adaptive benchmark, and their coarse meshes as arrays for both sides."""

from collections.abc import Iterator
from itertools import permutations, product
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np

BOXES = {"L": ((4, 4), 2), "thick L": ((4, 4, 2), 2), "Fichera": ((4, 4, 4), 3)}
"""Each domain's cubes of side 1/2, and in how many directions a corner of side 1 is cut out."""
MAX_SECONDS = 300


class Corner(NamedTuple):
    """A problem that vanishes on the walls, and the error that it is to reach.

    With `mode`, that is the error of the Maxwell eigenvalue with this number. Otherwise it is the
    energy error for -Δu = 1 in H1, or for curl curl u + u = (1, 1, 1) in H(curl).
    """

    domain: str
    family: str
    degree: int
    goal: float
    exact: float = 0
    """The eigenvalue, or the energy of the solution."""
    mode: int = 0

    @property
    def tolerance(self) -> float:
        """That of the solvers, whose error is to be negligible."""
        return self.goal / 100

    def error(self, value: float) -> float:
        difference = abs(value - self.exact)
        return difference if self.mode else difference**0.5


def coarse_mesh(domain: str) -> tuple[Any, Any]:
    """The cells and the points of Kuhn's triangulation."""
    counts, cut = BOXES[domain]
    grid = np.array(list(product(*(range(count + 1) for count in counts))))
    strides = np.cumprod([1, *np.add(counts[:0:-1], 1)])[::-1]
    firsts = grid[(grid < counts).all(axis=1) & (grid[:, :cut] >= 2).any(axis=1)] @ strides
    paths = np.array([np.cumsum([0, *steps]) for steps in permutations(strides)])
    used, cells = np.unique(firsts[:, None, None] + paths, return_inverse=True)
    return cells.reshape(-1, len(counts) + 1), grid[used] / 2 - 1


def time_to_goal(case: Corner, steps: Iterator[tuple[int, float]]) -> dict[str, float]:
    """Run a loop that gives the unknowns and the value of each solve, until it reaches the goal.

    The last step overshoots, so the figures are interpolated between it and the one before.
    """
    start, rows = perf_counter(), []
    for unknowns, value in steps:
        rows.append(np.log([case.error(value), perf_counter() - start, unknowns]))
        if case.error(value) <= case.goal:
            errors, *others = np.transpose(rows[:-3:-1])
            seconds, size = (np.exp(np.interp(np.log(case.goal), errors, y)) for y in others)
            return {"seconds": seconds, "unknowns": int(size), "steps": len(rows)}
        if perf_counter() - start > MAX_SECONDS:
            break
    return {"seconds": np.inf, "unknowns": 0, "steps": len(rows)}
