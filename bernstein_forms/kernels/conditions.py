"""Dirichlet and periodic conditions, as they bear on the vectors of a form."""

from collections.abc import Iterable

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..fem.dofs import constrained
from ..fem.parallel import collectively, on_any_rank, warn
from ..fem.periodic.spaces import Condition, ties_of
from ..fem.private import constrains
from ..fem.types import Array
from .execution.blocks import BlockForm, Stack


def checked_conditions(bcs: Iterable[Condition] | None) -> list[Condition]:
    """The boundary conditions as a list."""
    found = [bcs] if isinstance(bcs, Condition) else list(bcs or [])
    if not all(isinstance(bc, Condition) for bc in found):
        raise TypeError(
            f"bcs must be a list of Dirichlet conditions or periodic ones, got {bcs!r}."
        )
    return found


def check_homes(form: BlockForm, bcs: list[Condition]) -> None:
    """Refuse conditions that a problem with this form could not impose. Collective."""
    with collectively(form.comm):
        for bc in bcs:
            kind = "Dirichlet" if isinstance(bc, fem.DirichletBC) else "periodic"
            homes = [i for i, V in enumerate(form.trial.spaces) if constrains(bc, V)]
            if not homes:
                raise ValueError(f"A {kind} condition belongs to another space than that of a.")
            for i in homes:
                if (i, i) not in form.blocks:
                    raise ValueError(
                        f"Block ({i}, {i}) is None, and a {kind} condition needs its diagonal. "
                        "Give the condition when you make the problem."
                    )
                if not form.blocks[i, i].is_square:
                    raise ValueError(
                        f"With {kind} conditions, a must have one test and trial space."
                    )


class Constraints:
    """Some conditions on a stack of spaces, at their present phases. All methods are collective.

    A solver's vector has zero at the periodic images, and `expand` makes a whole field of it.

    Attributes:
        bcs: The conditions.
        ties: Those of each space.
        is_periodic: Whether any space has some.
        is_image: Which entries of a vector are images.
        fixed: Which are no unknowns: the images, and those that Dirichlet conditions fix.
    """

    def __init__(self, stack: Stack, bcs: list[Condition]) -> None:
        self.bcs, self._stack = bcs, stack
        self.ties = [ties_of(V, bcs) for V in stack.spaces]
        self.is_periodic = any(self.ties)
        self.is_image = np.concatenate([ties.is_image for ties in self.ties])
        self.fixed = self.is_image | stack.owned(constrained(V, bcs) for V in stack.spaces)

    def is_like(self, other: "Constraints") -> bool:
        """Whether they fix the same entries, and could both have complex phases or neither."""
        kinds = ([(bool(ties), ties.may_be_complex) for ties in c.ties] for c in (self, other))
        is_like = next(kinds) == next(kinds) and np.array_equal(self.fixed, other.fixed)
        return not on_any_rank(self._stack.spaces[0].mesh.comm, not is_like)

    def differs_from(self, other: "Constraints") -> bool:
        """Whether they are unlike, or have other phases."""
        is_retied = any(a and a is not b for a, b in zip(self.ties, other.ties, strict=True))
        return is_retied or not self.is_like(other)

    def warn_if_void(self) -> None:
        """It is a common slip to give a Dirichlet condition all exterior facets."""
        comm = self._stack.spaces[0].mesh.comm
        if self.is_periodic and not on_any_rank(comm, self.is_image.any()):
            warn(
                "The periodic conditions have no effect, since Dirichlet conditions fix all that "
                "they would tie. Leave the periodic faces out of those."
            )

    def expand(self, x: Array) -> Array:
        """C x, in place."""
        for ties, part in zip(self.ties, self._stack.slices, strict=True):
            ties.expand(x[part])
        return x

    def fold(self, load: Array) -> Array:
        """Cᴴ times a load, in place."""
        for ties, part in zip(self.ties, self._stack.slices, strict=True):
            ties.fold(load[part])
        return load

    def tested(self, load: Array) -> Array:
        """The same as a new array, with zero at all fixed entries."""
        return self.fold(load.copy()) * ~self.fixed

    def basis(self, index: int) -> PETSc.Mat:
        """For one of the spaces, a copy of C that is zero in the fixed columns."""
        return self.ties[index].basis(self.fixed[self._stack.slices[index]])
