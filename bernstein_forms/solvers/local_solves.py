"""The C routines for small dense solves, and the factors that they take."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import numpy.typing as npt

from ..fem.parallel import OutOfReach
from ..kernels.jit import load_file

Array = npt.NDArray[np.float64]


def library() -> SimpleNamespace:
    """The functions of local_solves.c."""
    return load_file(Path(__file__).with_suffix(".c"))


def cholesky(matrices: Array) -> Array:
    """The factors L of a stack of matrices, of which only the lower triangles are read."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise OutOfReach("a local problem is not positive definite to working precision") from None


def pack(factors: Array) -> Array:
    """A stack of factors as the C routines take them."""
    n = factors.shape[1]
    packed = factors[:, np.tri(n, dtype=bool)]
    diagonal = np.arange(1, n + 1).cumsum() - 1
    packed[:, diagonal] = 1 / packed[:, diagonal]
    return packed
