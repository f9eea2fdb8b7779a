"""The Functions that a problem solves for, as one vector."""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from ...fem.dofs import set_owned
from ...fem.parallel import on_any_rank
from ...fem.types import SCALAR, Array, Functions
from ...kernels.conditions import Constraints
from ...kernels.execution.blocks import BlockForm


class Unknowns:
    """A Function for each trial space of a form. Collective.

    Attributes:
        given: The Functions as the user has them: one, or a sequence for blocks.
        functions: The same in a list.
        constraints: The conditions that give the values at periodic images.
    """

    constraints: Constraints

    def __init__(self, u: Functions, form: BlockForm) -> None:
        self._stack, spaces = form.trial, form.trial.spaces
        if on_any_rank(form.comm, form.test.slices != form.trial.slices):
            raise ValueError("The test and trial spaces of a must have the same size and layout.")
        if u is None:
            functions = [fem.Function(V, dtype=SCALAR.type) for V in spaces]
            u = functions if form.is_blocked else functions[0]
        self.given, self.functions = u, _as_list(u)
        fits = len(self.functions) == len(spaces) and all(map(_fits, self.functions, spaces))
        if on_any_rank(form.comm, not fits):
            raise ValueError(
                f"u must be a Function of {SCALAR} in the trial space of a, or one for each "
                "column of blocks."
            )

    @staticmethod
    def spaces_of(u: Functions) -> list[fem.FunctionSpace]:
        """The spaces of whatever Functions are given."""
        return [part.function_space for part in _as_list(u) if isinstance(part, fem.Function)]

    def read(self) -> Array:
        """The owned coefficients."""
        return self._stack.owned(u.x.array for u in self.functions)

    def write(self, values: Array) -> None:
        """Set the owned coefficients but the periodic images, and update those and the ghosts."""
        self.restore(self.constraints.expand(values.copy()))

    def restore(self, values: Array) -> None:
        """Set all owned coefficients, and update the ghosts."""
        for u, part in zip(self.functions, self._stack.slices, strict=True):
            set_owned(u, values[part])

    def evaluate(self, function: Callable[[], Array], values: Array) -> Array:
        """What a function of the unknowns gives once they have these values."""
        self.write(values)
        return function()


def _as_list(u: Functions) -> list[fem.Function]:
    return list(u) if isinstance(u, Sequence) else [u]


def _fits(u: fem.Function, V: fem.FunctionSpace) -> bool:
    """Whether a Function is in a space, or in one that was made in the same way."""
    if not isinstance(u, fem.Function) or u.dtype != SCALAR:
        return False
    W = u.function_space
    same_kind = W.mesh is V.mesh and W.ufl_element() == V.ufl_element() and not len(W.component())
    return W is V or (same_kind and np.array_equal(W.dofmap.list, V.dofmap.list))
