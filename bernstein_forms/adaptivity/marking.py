"""Which cells to refine, by Dörfler's criterion."""

from numbers import Real

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..fem.geometry import num_owned_cells
from ..fem.parallel import collectively, summed


def mark(indicators: fem.Function, fraction: float = 0.5) -> npt.NDArray[np.int32]:
    """This rank's part of the fewest cells that hold a share of the squared indicators. Collective.

    Args:
        indicators: A Function with one number for each cell, as from `error_indicators`.
        fraction: The share, from 0 to 1. More gives fewer steps, and less gives leaner meshes.

    Returns:
        The indices of owned cells, in ascending order. The cells are the same on any number of
        ranks, but for the choice among equal indicators.
    """
    if not isinstance(indicators, fem.Function):
        raise TypeError(f"mark needs the Function of error_indicators, got {type(indicators)}.")
    V, comm = indicators.function_space, indicators.function_space.mesh.comm
    with collectively(comm):
        if V.element.space_dimension != 1:
            raise ValueError(f"mark needs one number for each cell, got {V.ufl_element()}.")
        if not (isinstance(fraction, Real) and 0 <= float(fraction) <= 1):
            raise ValueError(f"fraction must be a number from 0 to 1, got {fraction!r}.")
        sizes = np.abs(indicators.x.array[V.dofmap.list[: num_owned_cells(V.mesh), 0]])
        if not np.isfinite(sizes).all():
            raise ValueError("Some indicators are not finite.")
    largest = comm.allreduce(float(sizes.max(initial=0)), MPI.MAX)
    if not (largest and fraction):
        return np.zeros(0, np.int32)
    order = np.argsort(sizes, kind="stable")
    squares = (sizes[order].astype(np.float64) / largest) ** 2
    return np.sort(order[_count_left_out(comm, squares, fraction) :]).astype(np.int32)


def _count_left_out(comm: MPI.Comm, squares: npt.NDArray[np.float64], fraction: float) -> int:
    """How many of this rank's ascending squares, none above 1, are not needed for the fraction."""
    sums = np.concatenate([[0], np.cumsum(squares)])

    def sum_below(limit: float) -> float:
        return float(summed(comm, sums[np.searchsorted(squares, limit)]))

    spare = (1 - fraction) * sum_below(np.inf)
    # The least square that is needed is found by bisection. Floats sort as their bits do.
    low, high = 0, int(np.float64(1).view(np.int64))
    while low < high:
        middle = (low + high + 1) // 2
        if sum_below(float(np.int64(middle).view(np.float64))) <= spare:
            low = middle
        else:
            high = middle - 1
    least = float(np.int64(low).view(np.float64))
    smaller = int(np.searchsorted(squares, least))
    equal = int(np.searchsorted(squares, least, side="right")) - smaller
    # Of those that equal it, at least one is needed, and the first ranks spare the others.
    spared = min(int((spare - sum_below(least)) / least), comm.allreduce(equal) - 1)
    on_earlier_ranks = sum(comm.allgather(equal)[: comm.rank])
    return smaller + int(np.clip(spared - on_earlier_ranks, 0, equal))
