"""The matrices and vectors of a linear problem. Nothing here solves."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from ..fem.dofs import num_local
from ..fem.parallel import collectively, on_any_rank
from ..fem.private import constrains, identity
from ..fem.vectors import Array
from ..kernels.assembly import Assembler, Kind
from ..kernels.blocks import BlockForm, is_empty
from ..kernels.jit import SCALAR
from ..kernels.vectors import LinearForm
from ..preconditioning.coefficients import Coefficients


class Constrained:
    """A bilinear form under Dirichlet conditions, with its matrix once that is asked for.

    Attributes:
        form: The form.
        bcs: The conditions at the last update.
        fixed: Which entries of a vector they fix.
        version: A number that changes with the coefficients and with `fixed`.
    """

    def __init__(self, form: BlockForm, kind: Kind, prefix: str) -> None:
        self.form, self._kind, self._prefix = form, kind, prefix
        self.bcs: list[fem.DirichletBC] = []
        self.fixed, self.version = np.zeros(form.test.size, bool), 0
        self.existing_matrix: PETSc.Mat | None = None
        self._assembled: tuple[int, int] | None = None
        self._coefficients: tuple[int, Coefficients] | None = None

    def update(self, bcs: list[fem.DirichletBC]) -> None:
        """Take the present coefficients, and these conditions. Collective."""
        with collectively(self.form.comm):
            for bc in bcs:
                self._check(bc)
        fixed = self.form.trial.fixed(bcs)
        is_moved = on_any_rank(self.form.comm, not np.array_equal(fixed, self.fixed))
        self.bcs, self.fixed = bcs, fixed
        self.version += self.form.update() or is_moved

    def coefficients(self) -> Coefficients:
        """What the coefficients of the last update say about the form."""
        if self._coefficients is None or self._coefficients[0] != self.version:
            self._coefficients = self.version, Coefficients(self.form)
        return self._coefficients[1]

    def matrix(self) -> PETSc.Mat:
        """The one matrix of this form, assembled or not. Collective on the first call."""
        if self.existing_matrix is None:
            self.existing_matrix = self._assembler.create(self._kind)
            self.existing_matrix.setOptionsPrefix(self._prefix)
        return self.existing_matrix

    def assembled(self) -> PETSc.Mat:
        """That matrix, assembled again if the form has changed or someone wrote to it."""
        matrix = self.matrix()
        if on_any_rank(self.form.comm, self._assembled != (self.version, matrix.stateGet())):
            matrix.zeroEntries()
            self._assembler.add_to(matrix, self.bcs)
            self._assembled = self.version, matrix.stateGet()
        return matrix

    def sibling(self, a: Any, prefix: str) -> "Constrained":
        """Another form on the same spaces, with the same kind of matrix."""
        form = BlockForm(a, self.form.compiler, self.form.trial.spaces)
        if on_any_rank(form.comm, form.trial.slices != self.form.trial.slices):
            raise ValueError("P must have the spaces of a.")
        return Constrained(form, self._kind, prefix)

    def destroy(self) -> None:
        """Free the matrix."""
        if self.existing_matrix is not None:
            self.existing_matrix.destroy()

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.form)

    def _check(self, bc: fem.DirichletBC) -> None:
        homes = [i for i, V in enumerate(self.form.trial.spaces) if constrains(bc, V)]
        if not homes:
            raise ValueError("A Dirichlet condition belongs to another space than that of a.")
        for i in homes:
            if (i, i) not in self.form.blocks:
                raise ValueError(
                    f"Block ({i}, {i}) is None, and a Dirichlet condition needs its diagonal. "
                    "Give that block a term times a Constant of 0."
                )
            if not self.form.blocks[i, i].is_square:
                raise ValueError("With Dirichlet conditions, a must have one test and trial space.")


class Load:
    """The right-hand side of a problem. Collective."""

    def __init__(self, L: Any, form: BlockForm) -> None:
        self._form, self._given = form, _linear_forms(L, form)
        pairs = zip(self._given, form.test.layouts, strict=True)
        self._parts = [LinearForm(part, layout, form.compiler) for part, layout in pairs]

    def compiled(self) -> Any:
        """The whole form, compiled by DOLFINx."""
        return self._form.compiler.form(
            self._given if self._form.is_blocked else self._given[0], SCALAR
        )

    def gaps(self, bcs: list[fem.DirichletBC], present: list[Array] | None = None) -> list[Array]:
        """For each space, a local array with the boundary values g, or u - g for the present u."""
        gaps = [np.zeros(num_local(V), SCALAR) for V in self._form.trial.spaces]
        for j, V in enumerate(self._form.trial.spaces):
            for bc in (bc for bc in bcs if constrains(bc, V)):
                bc.set(gaps[j], *((present[j], -1.0) if present else ()))
        return gaps

    def assemble(
        self, bcs: list[fem.DirichletBC], gaps: list[Array], present: list[Array] | None = None
    ) -> Array:
        """L(v) - a(gap, v), with zero at the fixed DOFs."""
        form = self._form
        lifts = [np.zeros(num_local(V), SCALAR) for V in form.test.spaces]
        for (i, j), block in form.blocks.items():
            if on_any_rank(form.comm, gaps[j].any()):
                block.act(-gaps[j], lifts[i])
                if block.rest is not None:
                    own = [bc for bc in bcs if constrains(bc, block.trial.space)]
                    more = ([present[j]], -1.0) if present else ()
                    fem.apply_lifting(lifts[i], [block.compiled_rest], [own], *more)
        pairs = zip(self._parts, lifts, strict=True)
        load = form.test.owned(part.assemble(lift).array for part, lift in pairs)
        load[form.test.fixed(bcs)] = 0
        return load


def create_vector(form: BlockForm, kind: Kind, prefix: str) -> PETSc.Vec:
    """A zero vector like those of DOLFINx's problems. Collective."""
    if form.is_blocked:
        kind = "nest" if kind == "nest" or not isinstance(kind, str | None) else "mpi"
    vector = dolfinx.fem.petsc.create_vector(form.test.spaces, kind)
    vector.setOptionsPrefix(prefix)
    return vector


def _linear_forms(L: Any, form: BlockForm) -> list[Any]:
    """One linear form for each row of blocks."""
    spaces = form.test.spaces
    if (
        form.is_blocked
        and isinstance(L, ufl.Form)
        and any(v.part() is not None for v in L.arguments())
    ):
        L = list(ufl.extract_blocks(L))
        L += [None] * (len(spaces) - len(L))
    given = list(L) if isinstance(L, Sequence) else [L]
    if L is None or len(given) != len(spaces) or not all(map(_is_linear_on, given, spaces)):
        raise ValueError(
            "L must be a linear UFL form with the test space of a, or one for each row of blocks. "
            "For zero, use a Constant of 0."
        )
    return [
        ufl.ZeroBaseForm((ufl.TestFunction(V),)) if is_empty(part) else part
        for part, V in zip(given, spaces, strict=True)
    ]


def _is_linear_on(L: Any, V: fem.FunctionSpace) -> bool:
    if is_empty(L):
        return True
    if isinstance(L, ufl.Form | ufl.ZeroBaseForm):
        spaces = [argument.ufl_function_space() for argument in L.arguments()]
    else:
        spaces = L.function_spaces if isinstance(L, fem.Form) else []
    return len(spaces) == 1 and identity(spaces[0]) is identity(V)
