"""The right-hand side that goes with a bilinear form, with its boundary values lifted."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..fem.dofs import conditions_at, dirichlet, num_local, num_owned, work_vector
from ..fem.parallel import on_any_rank
from ..fem.private import constrains, identity
from ..fem.types import SCALAR, AnyForm, Array, Blocks
from .conditions import Constraints
from .execution.blocks import BlockForm, is_empty
from .restriction import ClosedLoad
from .vectors import LinearForm


class Load:
    """The right-hand side of a problem. Collective.

    Attributes:
        constraints: The conditions that its vectors follow.
    """

    constraints: Constraints

    def __init__(self, L: Blocks, form: BlockForm) -> None:
        self._form, self._given = form, _linear_forms(L, form)
        pairs = zip(self._given, form.test.layouts, strict=True)
        self._parts = [LinearForm(part, layout, form.compiler) for part, layout in pairs]

    def compiled(self) -> Blocks:
        """The whole form, compiled by DOLFINx."""
        given = self._given if self._form.is_blocked else self._given[0]
        return self._form.compiler.form(given, SCALAR)

    def on_closed_fields(self) -> Array:
        """L(v) for closed v, before the periodic images pass their entries on."""
        return np.concatenate([part.vector() for part in self._closed])

    def untied(self) -> Array:
        """The same for any v."""
        return self._form.test.owned(part.assemble().array for part in self._parts)

    def vector(self, starts: Sequence[Any] = ()) -> Array:
        """L(v), added to a local array for each space if those are given."""
        pairs = zip(self._parts, starts or [0] * len(self._parts), strict=True)
        load = self._form.test.owned(part.assemble(start).array for part, start in pairs)
        return self.constraints.fold(load)

    def gaps(self, present: list[Array] | None = None) -> list[Array]:
        """For each space, a local array with the boundary values g, or u - g for the present u."""
        gaps = [np.zeros(num_local(V), SCALAR) for V in self._form.trial.spaces]
        for j, V in enumerate(self._form.trial.spaces):
            for bc in (bc for bc in dirichlet(self.constraints.bcs) if constrains(bc, V)):
                bc.set(gaps[j], *((present[j], -1.0) if present else ()))
        return gaps

    def assemble(self, gaps: list[Array]) -> Array:
        """L(v) - a(gap, v), with zero at the fixed DOFs."""
        form = self._form
        lifts = [np.zeros(num_local(V), SCALAR) for V in form.test.spaces]
        for (i, j), block in form.blocks.items():
            if on_any_rank(form.comm, gaps[j].any()):
                gap, V = self._with_images(gaps[j], j), block.trial.space
                block.act(-gap, lifts[i])
                if block.rest is not None:
                    bcs = conditions_at(V, gap[: num_owned(V)] != 0, gap)
                    fem.apply_lifting(lifts[i], [block.compiled_rest], [bcs])
        load = self.vector(lifts)
        load[self.constraints.fixed] = 0
        return load

    @cached_property
    def _closed(self) -> list[ClosedLoad]:
        pairs = zip(self._given, self._form.test.layouts, strict=True)
        return [ClosedLoad(L, layout, self._form.compiler) for L, layout in pairs]

    def _with_images(self, gap: Array, index: int) -> Array:
        """A boundary value on one periodic face also holds on the other."""
        if not (ties := self.constraints.ties[index]):
            return gap
        whole = work_vector(self._form.trial.spaces[index], SCALAR)
        whole.array[:] = ties.expand(gap.copy())
        whole.scatter_forward()
        return whole.array.copy()


def _linear_forms(L: Blocks, form: BlockForm) -> list[AnyForm]:
    """One linear form for each row of blocks."""
    spaces = form.test.spaces
    has_parts = isinstance(L, ufl.Form) and any(v.part() is not None for v in L.arguments())
    if form.is_blocked and has_parts:
        L = list(ufl.extract_blocks(L))
        L += [None] * (len(spaces) - len(L))
    given = list(L) if isinstance(L, Sequence) else [L]
    if L is None or len(given) != len(spaces) or not all(map(_is_linear_on, given, spaces)):
        raise ValueError(
            "L must be a linear UFL form with the test space of a, or one for each row of blocks. "
            "For zero, use a Constant of 0."
        )
    pairs = zip(given, map(ufl.TestFunction, spaces), strict=True)
    return [ufl.ZeroBaseForm((v,)) if is_empty(part) else part for part, v in pairs]


def _is_linear_on(L: AnyForm, V: fem.FunctionSpace) -> bool:
    if is_empty(L):
        return True
    if isinstance(L, ufl.Form | ufl.ZeroBaseForm):
        spaces = [argument.ufl_function_space() for argument in L.arguments()]
    else:
        spaces = L.function_spaces if isinstance(L, fem.Form) else []
    return len(spaces) == 1 and identity(spaces[0]) is identity(V)
