"""Matrix-free operators."""

from collections.abc import Iterable, Sequence

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
from dolfinx import la
from dolfinx.mesh import EntityMap

from ..fem.compiling import Compiler
from ..fem.dofs import with_ghosts, work_vector
from ..fem.lifetime import free_dropped, keep
from ..fem.matrices import galerkin
from ..fem.periodic.spaces import Condition
from ..fem.types import SCALAR, Array, Blocks, Settings
from .assembly import Kind, matrix_near
from .conditions import Constraints, checked_conditions
from .execution.blocks import BlockForm
from .execution.cell_matrices import CellMatrices


def operator(
    a: Blocks,
    bcs: Iterable[Condition] | None = None,
    *,
    diag: float = 1.0,
    kind: Kind = None,
    form_compiler_options: Settings | None = None,
    jit_options: Settings | None = None,
    entity_maps: Sequence[EntityMap] | None = None,
) -> PETSc.Mat:
    """A matrix-free PETSc matrix of a bilinear form, with transpose and diagonal. Collective.

    It equals `assemble_matrix` with the same arguments. It holds the coefficients, the phases and
    the geometry as they are now; call its method `assemble()` to pick up changes. `routes(a)` tells
    how terms are computed. With blocks and a nested `kind`, it is a nest of such matrices.
    """
    bcs = checked_conditions(bcs)
    compiler = Compiler(form_compiler_options, jit_options, entity_maps)
    form = BlockForm(a, compiler, bcs=bcs)
    free_dropped(form.comm)
    if form.is_blocked and (kind == "nest" or not isinstance(kind, str | None)):
        parts = {place: BlockForm(block.form, compiler) for place, block in form.blocks.items()}
        nest = {place: _operator(part, bcs, diag) for place, part in parts.items()}
        return keep(PETSc.Mat().createNest(form.arranged(nest), comm=form.comm))
    return _operator(form, bcs, diag)


def _operator(form: BlockForm, bcs: list[Condition], diag: float) -> PETSc.Mat:
    form.update()
    return Operator(form, bcs, diag).as_matrix()


class Operator:
    """The context of a PETSc matrix of type "python". Pairs are (test, trial). Collective."""

    def __init__(self, form: BlockForm, bcs: list[Condition], diag: float = 1.0) -> None:
        self.form, self._stacks, self._diag = form, (form.test, form.trial), diag
        self._work = [[work_vector(V, SCALAR) for V in stack.spaces] for stack in self._stacks]
        # Terms outside the kernels' reach are kept as sparse matrices.
        rests = {p: b.compiled_rest for p, b in form.blocks.items() if b.rest is not None}
        self._rests = {p: dolfinx.fem.petsc.create_matrix(rest) for p, rest in rests.items()}
        for block in form.blocks.values():
            block.prepare()
        self.refresh(bcs)

    def refresh(self, bcs: list[Condition]) -> None:
        """Take other conditions, and the coefficients of the form's last update."""
        self.constraints = [Constraints(stack, bcs) for stack in self._stacks]
        pairs = zip(self._stacks, self.constraints, strict=True)
        self._fixed = [[np.flatnonzero(c.fixed[part]) for part in s.slices] for s, c in pairs]
        for place, matrix in self._rests.items():
            matrix.zeroEntries()
            rest = self.form.blocks[place].compiled_rest
            dolfinx.fem.petsc.assemble_matrix(matrix, rest).assemble()

    def as_matrix(self) -> PETSc.Mat:
        """The PETSc matrix."""
        sizes = [(stack.size, PETSc.DECIDE) for stack in self._stacks]
        matrix = PETSc.Mat().createPython(sizes, self, self.form.comm)
        if not self.form.is_blocked:
            matrix.setBlockSizes(*(stack.spaces[0].dofmap.index_map_bs for stack in self._stacks))
        matrix.setUp()
        return keep(matrix)

    def apply(self, x: Array, y: Array, transpose: bool = False) -> None:
        """y = A x, for the owned parts."""
        out, into = int(transpose), int(not transpose)
        sources, targets = self._work[into], self._work[out]
        x_parts = [x[part] for part in self._stacks[into].slices]
        for index, (source, values) in enumerate(zip(sources, x_parts, strict=True)):
            source.array[: len(values)] = values
            source.array[self._fixed[into][index]] = 0
            self.constraints[into].ties[index].expand(source.array, conjugate=transpose)
            source.scatter_forward()
        for index, (target, part) in enumerate(zip(targets, self._stacks[out].slices, strict=True)):
            places = [place for place in self.form.blocks if place[out] == index]
            self._sum_blocks({place: sources[place[into]] for place in places}, target, transpose)
            self.constraints[out].ties[index].fold(target.array, conjugate=transpose)
            fixed = self._fixed[out][index]
            target.array[fixed] = 0
            for place in places:
                if self.form.blocks[place].is_square:
                    target.array[fixed] += self._diag * x_parts[place[into]][fixed]
            y[part] = target.array[: part.stop - part.start]

    def times(self, x: Array, transpose: bool = False) -> Array:
        """The same as a new array."""
        self.apply(x, y := np.empty(self._stacks[transpose].size, SCALAR), transpose)
        return y

    def _sum_blocks(
        self, sources: dict[tuple[int, int], la.Vector], target: la.Vector, transpose: bool
    ) -> None:
        target.array[:] = 0
        for place, source in sources.items():
            self.form.blocks[place].act(source.array, target.array, transpose)
        target.scatter_reverse(la.InsertMode.add)
        for place, source in sources.items():
            if (rest := self._rests.get(place)) is not None:
                add = rest.multTransposeAdd if transpose else rest.multAdd
                add(source.petsc_vec, target.petsc_vec, target.petsc_vec)

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with y as result:
            self.apply(x.array_r, result)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with y as result:
            self.apply(x.array_r, result, transpose=True)

    def multHermitian(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with y as result:
            self.apply(x.array_r.conj(), result, transpose=True)
        y.conjugate()

    def getDiagonal(self, _: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        if not self.form.is_square:
            raise ValueError("Only an operator whose two spaces are the same has a diagonal.")
        for index, total in enumerate(self._work[0]):
            total.array[:] = 0
            if (block := self.form.blocks.get((index, index))) is None:
                continue
            chunks = CellMatrices(block.integrals).chunks() if block.integrals else ()
            for cells, matrices in chunks:
                np.add.at(total.array, block.test.dofs[cells], matrices.diagonal(axis1=1, axis2=2))
            total.scatter_reverse(la.InsertMode.add)
            if (rest := self._rests.get((index, index))) is not None:
                total.array[: rest.getLocalSize()[0]] += rest.getDiagonal().array_r
            if self.constraints[0].ties[index]:
                self._tie_diagonal(index, total.array)
            total.array[self._fixed[0][index]] = self._diag
        with diagonal as result:
            result[:] = self.form.test.owned(total.array for total in self._work[0])

    def _tie_diagonal(self, index: int, diagonal: Array) -> None:
        """That of Cᴴ A C has other entries of A in it, from the cells at the periodic faces."""
        block = self.form.blocks[index, index]
        ties = self.constraints[0].ties[index]
        is_tied = ties.spread(ties.is_image)
        marks = with_ghosts(block.test.space, is_tied)
        near = matrix_near(block.integrals, block.test, marks) if block.integrals else None
        diagonal[: len(is_tied)][is_tied] = 0
        for matrix in filter(None, [near, self._rests.get((index, index))]):
            tied = galerkin(matrix, ties.matrix)
            diagonal[: len(is_tied)] += is_tied * tied.getDiagonal().array_r
            tied.destroy()

    def assemblyEnd(self, *_: object) -> None:
        if self.form.update() or any(own.is_periodic for own in self.constraints):
            self.refresh(self.constraints[0].bcs)

    def destroy(self, *_: object) -> None:
        for matrix in self._rests.values():
            matrix.destroy()
