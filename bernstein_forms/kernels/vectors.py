"""Linear forms and functionals."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import EntityMap

from ..fem.compiling import Compiler, scalar_type
from ..fem.dofs import num_owned, work_vector
from ..fem.lifetime import free_dropped, keep
from ..fem.parallel import collectively
from ..fem.types import SCALAR, AnyForm, Array, Blocks, Settings
from ..fem.vectors import read, subvectors, write, zero_ghosts
from .analysis.fields import Layout
from .assembly import Kind
from .execution.blocks import BlockForm, is_empty, is_split_by_parts
from .execution.integral import PlainIntegral
from .execution.terms import SplitForm, argument_spaces


def assemble_vector(*args: Any, **kwargs: Any) -> PETSc.Vec:
    """The vector of a linear form, at the present values of its coefficients. Collective.

    The owned entries are complete and the ghosts are zero, so a reverse scatter does no harm. As in
    DOLFINx, `assemble_vector(b, L, ...)` adds to the vector b. Its ghosts then stay as they are.

    Args:
        L: A UFL form, or a list of them. DOLFINx assembles those that it has compiled.
        constants: DOLFINx's packed constants, for a compiled form.
        coeffs: DOLFINx's packed coefficients, for a compiled form.
        kind: The type of a new vector, such as "nest", as in DOLFINx.
        out: A vector to overwrite. It remembers the form, so that assembling the same form again
            skips all set-up.
        form_compiler_options, jit_options, entity_maps: As for `dolfinx.fem.form`.
    """
    if args and isinstance(args[0], PETSc.Vec):
        return _assemble_vector(*args[1:], **kwargs, out=args[0], add=True)
    return _assemble_vector(*args, **kwargs, add=False)


def _assemble_vector(
    L: Blocks,
    constants: Any = None,
    coeffs: Any = None,
    kind: str | None = None,
    *,
    add: bool,
    out: PETSc.Vec | None = None,
    form_compiler_options: Settings | None = None,
    jit_options: Settings | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> PETSc.Vec:
    if out is not None and not (isinstance(out, PETSc.Vec) and out):
        raise TypeError(f"out must be a PETSc vector, got {out!r}.")
    compiler = Compiler(form_compiler_options, jit_options, entity_maps)
    given = list(L) if isinstance(L, Sequence) else [L]
    if any(isinstance(part, fem.Form) for part in given) or not (constants is coeffs is None):
        kind = kind or ("mpi" if isinstance(L, Sequence) else None)
        compiled = compiler.form(L, SCALAR)
        vector = dolfinx.fem.petsc.assemble_vector(compiled, constants, coeffs, kind)
        for part in subvectors(vector):
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        out, values = vector if out is None else out, read(vector)
    else:
        key = [*map(id, given)], compiler
        known = None if out is None else out.getAttr(__name__)
        forms = known.forms if known and known.key == key else _linear_forms(L, compiler)
        if out is None:
            free_dropped(forms[0].space.mesh.comm)
            spaces = [f.space for f in forms]
            is_blocked = isinstance(L, Sequence) or len(forms) > 1
            out = dolfinx.fem.petsc.create_vector(spaces, kind or ("mpi" if is_blocked else None))
        keep(out).setAttr(__name__, _Known(key, given, forms))
        values = np.concatenate([form.assemble().array[: num_owned(form.space)] for form in forms])
    with collectively(out.comm.tompi4py()):
        if out.getLocalSize() != len(values):
            raise ValueError(f"out has the layout of other spaces, with {out.getSize()} entries.")
    if add:
        return write(out, read(out) + values)
    zero_ghosts(write(out, values))
    return out


def integrate(
    form: ufl.Form,
    *,
    form_compiler_options: Settings | None = None,
    jit_options: Settings | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> Any:
    """The value of a UFL form without arguments, summed over all ranks. Collective."""
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"integrate needs a UFL form such as f * dx, got {type(form).__name__}. "
            "Pass it without dolfinx.fem.form."
        )
    if form.arguments():
        raise ValueError("integrate needs a form without test or trial functions.")
    if form.empty():
        return SCALAR.type(0).item()
    compiler = Compiler(form_compiler_options, jit_options, entity_maps)
    split = SplitForm(form, (), compiler, PlainIntegral)
    total = np.zeros(1, SCALAR)
    for integral in split.integrals:
        integral.add_to(total)
    local = total.item()
    if split.rest is not None:
        types = [term.dtype for term in (*split.rest.coefficients(), *split.rest.constants())]
        dtype = np.result_type(*types) if types else scalar_type(split.mesh)
        local += fem.assemble_scalar(compiler.form(split.rest, dtype))
    return split.mesh.comm.allreduce(local)


def create_vector(form: BlockForm, kind: Kind, prefix: str) -> PETSc.Vec:
    """A zero vector like those of DOLFINx's problems. Collective."""
    if form.is_blocked:
        kind = "nest" if kind == "nest" or not isinstance(kind, str | None) else "mpi"
    vector = dolfinx.fem.petsc.create_vector(form.test.spaces, kind)
    vector.setOptionsPrefix(prefix)
    return keep(vector)


class LinearForm(SplitForm[PlainIntegral]):
    """A form with a test function. Collective."""

    def __init__(self, form: AnyForm, layout: Layout, compiler: Compiler) -> None:
        super().__init__(None if is_empty(form) else form, (layout,), compiler, PlainIntegral)
        self.space = layout.space
        self._vector = work_vector(layout.space, SCALAR)
        self._rest = None if self.rest is None else compiler.form(self.rest, SCALAR)

    def assemble(self, start: Array | float = 0) -> la.Vector:
        """The vector, complete in its owned entries, added to a local array. It is reused."""
        array = self._vector.array
        array[:] = start
        for integral in self.integrals:
            integral.add_to(array)
        if self._rest is not None:
            fem.assemble_vector(array, self._rest)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector


class _Known(NamedTuple):
    """What a vector remembers. It holds the forms as given, so that their ids stay theirs."""

    key: object
    given: object
    forms: list[LinearForm]


def _linear_forms(L: Blocks, compiler: Compiler) -> list[LinearForm]:
    if is_split_by_parts(L):
        L = ufl.extract_blocks(L)
        if any(part is None for part in L):
            raise ValueError(
                "L lacks a part of the MixedFunctionSpace. Add a Constant of 0 for it."
            )
    forms = []
    for part in L if isinstance(L, Sequence) else [L]:
        if len(spaces := argument_spaces(part)) != 1:
            raise ValueError(
                f"Expected a linear form with one test function, got {len(spaces)} arguments. "
                "For zero, use a Constant of 0."
            )
        forms.append(LinearForm(part, Layout.of(spaces[0]), compiler))
    return forms
