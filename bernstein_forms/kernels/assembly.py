"""Assembled matrices."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from dolfinx.mesh import EntityMap

from ..fem.compiling import Compiler
from ..fem.dofs import constrained, dirichlet, num_local
from ..fem.lifetime import free_dropped, keep
from ..fem.parallel import collectively
from ..fem.periodic.spaces import Condition
from ..fem.types import SCALAR, Array, Blocks, Settings
from .analysis.fields import Layout
from .analysis.routing import subdomain_data
from .conditions import Constraints, checked_conditions
from .execution.blocks import BlockForm, Stack, as_grid, zero_integrand
from .execution.cell_matrices import CellMatrices
from .execution.insertion import Side, add_cell_matrices
from .execution.integral import Pairing
from .execution.sparsity import create_matrix
from .execution.terms import BilinearForm
from .generation.jit import cache_folder
from .tying import Tying

Kind = str | Sequence[Sequence[str]] | None


def assemble_matrix(*args: Any, **kwargs: Any) -> PETSc.Mat:
    """The assembled matrix of a bilinear form, at the present values of its coefficients.

    Collective. The result is ready to use; `routes(a)` tells which terms FFCx computes. As in
    DOLFINx, `assemble_matrix(A, a, ...)` adds to the matrix A.

    Args:
        a: A UFL form, or nested lists of them. DOLFINx assembles those that it has compiled.
        bcs: The rows and columns that they fix are zero, as in DOLFINx. A periodic condition adds
            those of one face to those of the other, and then counts them as fixed.
        diag: The diagonal entry of the constrained rows, if the two spaces are the same.
        constants: DOLFINx's packed constants, for a compiled form.
        coeffs: DOLFINx's packed coefficients, for a compiled form.
        kind: The type of the matrix, such as "nest", as in DOLFINx.
        out: A matrix to overwrite, from an earlier call or from DOLFINx. It remembers the form, so
            that assembling the same form again skips all set-up.
        form_compiler_options, jit_options, entity_maps: As for `dolfinx.fem.form`.
    """
    if args and isinstance(args[0], PETSc.Mat):
        return _assemble_matrix(*args[1:], **kwargs, out=args[0], add=True)
    return _assemble_matrix(*args, **kwargs, add=False)


def _assemble_matrix(
    a: Blocks,
    bcs: Iterable[Condition] | None = None,
    diag: float = 1.0,
    constants: Any = None,
    coeffs: Any = None,
    kind: Kind = None,
    *,
    add: bool,
    out: PETSc.Mat | None = None,
    form_compiler_options: Settings | None = None,
    jit_options: Settings | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> PETSc.Mat:
    bcs = checked_conditions(bcs)
    compiler = Compiler(form_compiler_options, jit_options, entity_maps)
    if out is not None and not (isinstance(out, PETSc.Mat) and out):
        raise TypeError(f"out must be a PETSc matrix, got {out!r}.")
    assembler = None if out is None else out.getAttr(__name__)
    if assembler is None or not assembler.serves(a, compiler):
        is_compiled = any(isinstance(block, fem.Form) for row in as_grid(a) for block in row)
        if is_compiled or constants is not None or coeffs is not None:
            if len(dirichlet(bcs)) < len(bcs):
                raise TypeError("With a periodic condition, pass a without dolfinx.fem.form.")
            compiled = compiler.form(a, SCALAR)
            matrix = dolfinx.fem.petsc.create_matrix(compiled, kind) if out is None else out
            if out is not None and not add:
                matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(matrix, compiled, bcs, diag, constants, coeffs)
            matrix.assemble()
            return matrix
        assembler = Assembler(BlockForm(a, compiler, bcs=bcs))
        free_dropped(assembler.form.comm)
    assembler.form.update()
    if out is None:
        out = assembler.create(kind)
    else:
        assembler.check(out)
        if not add:
            out.zeroEntries()
    assembler.add_to(out, bcs, diag)
    out.setAttr(__name__, assembler)
    return keep(out)


class Assembler:
    """What assembling a form again and again needs. All methods are collective."""

    def __init__(self, form: BlockForm) -> None:
        self.form = form
        self._grid = as_grid(form.form) if form.is_blocked else None
        self._tying = Tying(form)
        with_terms = ((place, block) for place, block in form.blocks.items() if block.integrals)
        self._matrices = {place: CellMatrices(block.integrals) for place, block in with_terms}

    def serves(self, a: Blocks, compiler: Compiler) -> bool:
        """Whether this is the assembler of a form. Lists may have been changed in place."""
        if isinstance(a, Sequence) and self._grid:
            given, known = ([[*map(id, row)] for row in grid] for grid in (as_grid(a), self._grid))
            return given == known and compiler == self.form.compiler
        return a is self.form.form and compiler == self.form.compiler

    def create(self, kind: Kind = None) -> PETSc.Mat:
        """A zero matrix with a place for each entry."""
        form = self.form
        block = next(iter(form.blocks.values()))
        if not form.is_blocked and kind in (None, "aij", "mpi") and _stays_in_cells(block):
            return create_matrix(block.test, block.trial, cache_folder(form.compiler))
        patterns = {place: _pattern_form(block) for place, block in form.blocks.items()}
        kind = None if kind == "mpi" else kind
        return dolfinx.fem.petsc.create_matrix(form.arranged(patterns), kind)

    def check(self, matrix: PETSc.Mat) -> None:
        """Refuse a matrix that the form does not fit."""
        form, sizes = self.form, (self.form.test.size, self.form.trial.size)
        shape = tuple(map(form.comm.allreduce, sizes))
        with collectively(form.comm):
            if matrix.getLocalSize() != sizes:
                raise ValueError(
                    f"out has the layout of other spaces: {matrix.getSize()}, not {shape}."
                )
            kind = matrix.getType()
            fits = kind != "python" and (
                form.is_blocked if kind == "nest" else all(matrix.getLGMap())
            )
            if not fits:
                raise ValueError("out must come from assemble_matrix, or DOLFINx's create_matrix.")

    def add_to(self, matrix: PETSc.Mat, bcs: list[Condition], diag: float = 1.0) -> None:
        """Add the form at the coefficients of its last update, and finish the matrix."""
        rows, columns = (Constraints(stack, bcs) for stack in (self.form.test, self.form.trial))
        if rows.is_periodic or columns.is_periodic:
            self._add_plain(plain := self.create("nest" if self.form.is_blocked else None), [], 0)
            self._tying.add_to(matrix, plain, rows, columns, diag)
        else:
            self._add_plain(matrix, dirichlet(bcs), diag)

    def _add_plain(self, matrix: PETSc.Mat, bcs: list[fem.DirichletBC], diag: float) -> None:
        form, is_nest = self.form, matrix.getType() == "nest"
        for (i, j), matrices in self._matrices.items():
            target = matrix.getNestSubMatrix(i, j) if is_nest else matrix
            rows = _side(form.test, i, bcs, is_nest)
            columns = _side(form.trial, j, bcs, is_nest)
            with collectively(form.comm):
                add_cell_matrices(target, matrices, rows, columns)
        # DOLFINx adds the other terms, and sets the diagonal of the constrained rows.
        dolfinx.fem.petsc.assemble_matrix(matrix, self._rests, bcs, diag)
        matrix.assemble()

    @cached_property
    def _rests(self) -> Blocks:
        return self.form.arranged({p: _compiled_others(b) for p, b in self.form.blocks.items()})


def _side(stack: Stack, index: int, bcs: list[fem.DirichletBC], is_nest: bool) -> Side:
    """In DOLFINx's local numbering of a block matrix, each space's ghosts follow its own DOFs."""
    layout = stack.layouts[index]
    offset = 0 if is_nest else sum(map(num_local, stack.spaces[:index]))
    return Side(layout.dofs, constrained(layout.space, bcs), offset)


def _stays_in_cells(block: BilinearForm) -> bool:
    """Whether the kernels have terms, and no term is on dS."""
    return bool(block.integrals) and not block.form.integrals_by_type("interior_facet")


def _other_terms(block: BilinearForm) -> list[ufl.Integral]:
    """FFCx's terms, and zeros on dS. DOLFINx's pattern couples the two cells of such a facet, and
    a matrix must keep those places for other forms even where the kernels leave them empty."""
    terms = [] if block.rest is None else list(block.rest.integrals())
    for tag in block.sheets:
        data = subdomain_data(block.form, "interior_facet", block.mesh.ufl_domain())
        measure = ufl.dS(tag, domain=block.mesh, degree=0, subdomain_data=data)
        terms += (zero_integrand(*block.form.arguments())("+") * measure).integrals()
    return terms


def _compiled_others(block: BilinearForm) -> fem.Form:
    if not block.sheets:
        return block.compiled_rest
    return block.compiler.form(ufl.Form(_other_terms(block)), SCALAR)


def _pattern_form(block: BilinearForm) -> fem.Form:
    """A compiled form with the block's pattern, in which a trivial term stands for the kernels'."""
    if not block.integrals:
        return _compiled_others(block)
    others = _other_terms(block)
    cell_data = [t.subdomain_data() for t in others if t.integral_type() == "cell"]
    data = next((data for data in cell_data if data is not None), None)
    measure = ufl.dx(domain=block.mesh, degree=0, subdomain_data=data)
    trivial = zero_integrand(*block.form.arguments()) * measure
    return block.compiler.form(ufl.Form([*trivial.integrals(), *others]), SCALAR)


def matrix_near(pairings: Sequence[Pairing], layout: Layout, chosen: Array) -> PETSc.Mat:
    """The entries of some terms between some local DOFs, and zero elsewhere. Collective."""
    is_touched = chosen[layout.dofs].any(axis=1)
    whole = Layout.of(layout.space)
    matrices = CellMatrices([pairing.on(is_touched) for pairing in pairings])
    matrix = create_matrix(whole, whole, matrices.cache, matrices.cells)
    add_cell_matrices(matrix, matrices, *[Side(layout.dofs, ~chosen)] * 2)
    matrix.assemble()
    return matrix
