"""Names for the types that all layers pass around.

UFL and DOLFINx take many kinds of object in one argument, and their annotations are partial. So
some of these names tell the reader what is meant, and leave the type checker out of it.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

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
