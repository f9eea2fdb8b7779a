"""Assembled matrices."""

from collections.abc import Iterable

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem

from ..fem.compiling import compile_form
from ..fem.dofs import constrained, num_owned
from ..fem.matrices import petsc_sizes
from ..fem.parallel import collectively
from .cell_matrices import CellMatrices
from .insertion import add_cell_matrices, add_to_diagonal, free_dofs
from .jit import SCALAR
from .sparsity import create_matrix
from .terms import SplitForm


def assemble_matrix(
    a: ufl.Form,
    bcs: Iterable[fem.DirichletBC] | None = None,
    *,
    out: PETSc.Mat | None = None,
    diag: float = 1.0,
) -> PETSc.Mat:
    """The assembled matrix of a bilinear form, at the present values of its coefficients.

    Collective. The result is ready to use; `routes(a)` tells which terms FFCx computes.

    Args:
        a: The UFL form.
        bcs: Their rows and columns are zero, as in DOLFINx.
        out: A matrix to overwrite, from an earlier call or from DOLFINx. It remembers the form, so
            that assembling the same form again skips all set-up.
        diag: The diagonal entry of the constrained rows, if the two spaces are the same.
    """
    bcs = checked_conditions(bcs)
    if out is not None and not (isinstance(out, PETSc.Mat) and out):
        raise TypeError(f"out must be a PETSc matrix, got {out!r}.")
    assembler = None if out is None else out.getAttr(__name__)
    if assembler is None or assembler.form.form is not a:
        assembler = Assembler(SplitForm(a))
    assembler.form.update()
    matrix = assembler.assemble(bcs, out, diag)
    matrix.setAttr(__name__, assembler)
    return matrix


def checked_conditions(bcs: Iterable[fem.DirichletBC] | None) -> list[fem.DirichletBC]:
    """The boundary conditions as a list."""
    found = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs or [])
    if not all(isinstance(bc, fem.DirichletBC) for bc in found):
        raise TypeError(f"bcs must be a list of Dirichlet conditions, got {bcs!r}.")
    return found


class Assembler:
    """What assembling a form again and again needs."""

    def __init__(self, form: SplitForm) -> None:
        self.form = form
        self._matrices = CellMatrices(form)
        self._rest = None if form.rest is None else compile_form(form.rest, SCALAR)
        self._active = np.zeros(len(form.test.dofs), bool)
        for integral in form.integrals:
            self._active[integral.cells] = True

    def assemble(
        self, bcs: list[fem.DirichletBC], out: PETSc.Mat | None = None, diag: float = 1.0
    ) -> PETSc.Mat:
        """The matrix at the coefficients of the form's last update."""
        form, comm = self.form, self.form.mesh.comm
        matrix = self._create() if out is None else self._cleared(out)
        fixed = [constrained(side.space, bcs) for side in (form.test, form.trial)]
        rows, columns = free_dofs(form.test, fixed[0]), free_dofs(form.trial, fixed[1])
        with collectively(comm):
            if form.integrals:
                add_cell_matrices(matrix, self._matrices.chunks(), rows, columns, self._active)
        if self._rest is not None:
            dolfinx.fem.petsc.assemble_matrix(matrix, self._rest, bcs, 0.0)
            matrix.assemble(PETSc.Mat.AssemblyType.FLUSH)
        if form.is_square:
            add_to_diagonal(matrix, fixed[0][: num_owned(form.test.space)], diag)
        matrix.assemble()
        return matrix

    def _create(self) -> PETSc.Mat:
        form = self.form
        kinds = {term.integral_type() for term in form.form.integrals()}
        if "interior_facet" not in kinds:
            return create_matrix(form.test, form.trial)
        # These couple neighbouring cells, and DOLFINx knows which.
        pattern = fem.create_sparsity_pattern(self._rest)
        for dofs in zip(form.test.space.dofmap.list, form.trial.space.dofmap.list, strict=True):
            pattern.insert(*dofs)
        pattern.finalize()
        return dolfinx.cpp.la.petsc.create_matrix(form.mesh.comm, pattern)

    def _cleared(self, out: PETSc.Mat) -> PETSc.Mat:
        sizes = petsc_sizes(self.form.test.space), petsc_sizes(self.form.trial.space)
        with collectively(self.form.mesh.comm):
            if out.getSizes() != sizes:
                shape = tuple(size for _, size in sizes)
                raise ValueError(
                    f"out has the layout of other spaces: {out.getSize()}, not {shape}."
                )
            if out.getType() == "python" or not all(out.getLGMap()):
                raise ValueError(
                    "out must come from assemble_matrix, or from DOLFINx's create_matrix."
                )
        out.zeroEntries()
        return out
