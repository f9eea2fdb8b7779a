"""The types that all layers pass around, and the round-off of this build's numbers.

UFL and DOLFINx take many kinds of object in one argument, and their annotations are partial. So
some of these names tell the reader what is meant, and leave the type checker out of it.
"""

from collections.abc import Callable, Mapping
from typing import Any

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
IS_COMPLEX = SCALAR.kind == "c"

EPSILON = float(np.finfo(SCALAR).eps)
NOISE = 500 * EPSILON
"""A sum that is so small beside its terms may be nothing but their round-off."""
NOISE_MARGIN = 30
"""A value that is at most so many times a sample of its round-off may be round-off itself."""

Array = npt.NDArray[Any]
Indices = npt.NDArray[np.integer[Any]]
Mask = npt.NDArray[np.bool_]
Selection = slice | Array
"""Some rows of an array."""
Action = Callable[[Array], Array]
"""An operator on the owned entries of vectors."""
Settings = Mapping[str, Any]
"""Options for PETSc, FFCx or the JIT compiler."""

Expr = Any
"""A UFL expression."""
Element = Any
"""An element from `basix.ufl`, or one of ours. It may be blocked or mixed."""
AnyForm = Any
"""A form in UFL, or one that DOLFINx has compiled."""
Blocks = Any
"""Such a form, or a list or a nested list of them. None stands for a block of zeros."""
Functions = Any
"""A Function, or a list with one for each block."""
FieldData = Any
"""What a user gives as a field: numbers, a Constant, a callable, an expression or a Function."""
