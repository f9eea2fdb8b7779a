"""Matrix-free operators."""

from collections.abc import Iterable
from typing import Any

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem, la

from ..fem.compiling import compile_form
from ..fem.dofs import constrained, num_owned
from ..fem.matrices import petsc_sizes
from ..fem.parallel import collectively
from .action import Action
from .assembly import checked_conditions
from .cell_matrices import CellMatrices
from .jit import SCALAR
from .terms import SplitForm


def operator(a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None = None) -> PETSc.Mat:
    """A matrix-free PETSc matrix of a bilinear form, with transpose and diagonal. Collective.

    It equals `assemble_matrix(a, bcs)`. It holds the coefficients and the geometry as they are
    now; call its method `assemble()` to pick up changes. `routes(a)` tells how terms are computed.
    """
    bcs, form = checked_conditions(bcs), SplitForm(a)
    form.update()
    return Operator(form, bcs).as_matrix()


class Operator:
    """The context of a PETSc matrix of type "python". Pairs are (test, trial)."""

    def __init__(self, form: SplitForm, bcs: list[fem.DirichletBC]) -> None:
        self._form = form
        self._spaces = spaces = form.test.space, form.trial.space
        self._fixed = [np.flatnonzero(constrained(V, bcs)[: num_owned(V)]) for V in spaces]
        self._work = [la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, SCALAR) for V in spaces]
        self._actions: dict[bool, list[Action]] = {}
        self._compiled(transpose=False)
        # Terms outside the kernels' reach, mostly on facets, are kept as a sparse matrix.
        self._rest = None if form.rest is None else compile_form(form.rest, SCALAR)
        if self._rest is not None:
            self._rest_matrix = dolfinx.fem.petsc.create_matrix(self._rest)
        self._assemble_rest()

    def as_matrix(self) -> PETSc.Mat:
        """The PETSc matrix."""
        sizes = [petsc_sizes(V) for V in self._spaces]
        blocks = [V.dofmap.index_map_bs for V in self._spaces]
        matrix = PETSc.Mat().createPython(sizes, self, self._form.mesh.comm)
        matrix.setBlockSizes(*blocks)
        matrix.setUp()
        return matrix

    def apply(self, x: npt.NDArray[Any], transpose: bool = False, lift: bool = False) -> Any:
        """The owned part of A x, in a reused buffer. With `lift`, constrained columns count too."""
        out, into = int(transpose), int(not transpose)
        source, target = self._work[into], self._work[out]
        source.array[: len(x)] = x
        if not lift:
            source.array[self._fixed[into]] = 0
        source.scatter_forward()
        target.array[:] = 0
        for action in self._compiled(transpose):
            action(source.array, target.array)
        target.scatter_reverse(la.InsertMode.add)
        if self._rest is not None:
            add = self._rest_matrix.multTransposeAdd if transpose else self._rest_matrix.multAdd
            add(source.petsc_vec, target.petsc_vec, target.petsc_vec)
        target.array[self._fixed[out]] = x[self._fixed[into]] if self._form.is_square else 0
        return target.array[: num_owned(self._spaces[out])]

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r, transpose=True)

    def multHermitian(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.apply(x.array_r.conj(), transpose=True).conj()

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        form, total = self._form, self._work[0]
        if not form.is_square:
            raise ValueError("Only an operator whose two spaces are the same has a diagonal.")
        total.array[:] = 0
        for cells, matrices in CellMatrices(form).chunks():
            np.add.at(total.array, form.test.dofs[cells], matrices.diagonal(axis1=1, axis2=2))
        total.scatter_reverse(la.InsertMode.add)
        values = total.array[: diagonal.getLocalSize()]
        if self._rest is not None:
            values += self._rest_matrix.getDiagonal().array_r
        values[self._fixed[0]] = 1
        diagonal.array_w[:] = values

    def assemblyEnd(self, *_: object) -> None:
        self._form.update()
        self._assemble_rest()

    def destroy(self, *_: object) -> None:
        if self._rest is not None:
            self._rest_matrix.destroy()

    def _assemble_rest(self) -> None:
        if self._rest is not None:
            self._rest_matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(self._rest_matrix, self._rest).assemble()

    def _compiled(self, transpose: bool) -> list[Action]:
        if transpose not in self._actions:
            with collectively(self._form.mesh.comm):
                self._actions[transpose] = [
                    Action(term, transpose) for term in self._form.integrals
                ]
        return self._actions[transpose]
