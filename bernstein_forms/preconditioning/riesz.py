"""The preconditioner for α (du, dv) + β (u, v), and what all our preconditioners share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ..fem.aliases import Array
from ..fem.dofs import work_vector
from ..fem.parallel import OutOfReach
from ..fem.periodic.spaces import Condition
from ..kernels.conditions import Constraints
from ..kernels.generation.jit import cache_folder
from .cycle import Cycle
from .functions.boundary import Boundary
from .functions.sorting import SortedCells
from .inspection.averaging import Averaged
from .inspection.coefficients import Coefficients
from .inspection.model import Model


class Preconditioner(ABC):
    """The context of a PETSc preconditioner of type "python". All methods are collective.

    It has a cycle for each of some groups of fields.
    """

    is_definite = True

    def __init__(self, prefix: str, wave_degree: int) -> None:
        self._prefix = prefix
        self._wave_degree = wave_degree
        self._fixed = np.zeros(0, int)
        self._constraints: Constraints | None = None
        self._cycles: list[tuple[slice, Cycle]] = []

    def update(
        self, coefficients: Coefficients, bcs: list[Condition], in_range: bool = False
    ) -> None:
        """Set up for these coefficients, or raise OutOfReach.

        `in_range` promises that all loads are in the range of the matrix. For a form without a term
        (u, v), the result is then cheaper, and definite only on such loads.
        """
        stack, groups = coefficients.form.trial, self._groups(coefficients)
        constraints, before = Constraints(stack, bcs), self._constraints
        if before and not constraints.is_like(before):
            self.destroy()
        self._constraints = constraints
        self._fixed = np.flatnonzero(constraints.fixed)
        try:
            for fields in groups[len(self._cycles) :]:
                first = coefficients.fields[fields[0]]
                positions = [coefficients.fields[i].position for i in fields]
                cells = SortedCells(
                    first.layout, positions, cache_folder(coefficients.form.compiler)
                )
                cycle = Cycle(cells, self._prefix, self._wave_degree)
                self._cycles.append((stack.slices[first.space], cycle))
            cycles = [cycle for _, cycle in self._cycles]
            models = self._models(coefficients, [cycle.cells for cycle in cycles])
            for cycle, model, fields in zip(cycles, models, groups, strict=True):
                first = coefficients.fields[fields[0]]
                start = first.layout.fields[first.position].dofs.start
                cycle.update(model, Boundary(cycle.cells, start, bcs), self.is_definite, in_range)
        except OutOfReach:
            self.destroy()
            raise

    def diagonal(self, coefficients: Coefficients) -> Array:
        """The rough size of each pivot. It needs no set-up."""
        return _summed(coefficients, self._diagonals(coefficients))

    def solve(self, load: Array, result: Array | None = None) -> Array:
        """The action on the owned part of a vector."""
        result = np.empty_like(load) if result is None else result
        result[:] = 0
        for part, cycle in self._cycles:
            cycle.add_solution(load[part], result[part])
        result[self._fixed] = load[self._fixed]
        return result

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with y as result:
            self.solve(x.array_r, result)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """It is symmetric without complex phases, and Hermitian without complex coefficients."""
        if self._constraints and any(ties.may_be_complex for ties in self._constraints.ties):
            y.array_w[:] = self.solve(x.array_r.conj()).conj()
        else:
            self.apply(_, x, y)

    def destroy(self, *_: PETSc.PC) -> None:
        while self._cycles:
            self._cycles.pop()[1].destroy()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for _, cycle in self._cycles:
            cycle.view(viewer)

    @abstractmethod
    def _groups(self, coefficients: Coefficients) -> list[Sequence[int]]:
        """The fields of each cycle."""

    @abstractmethod
    def _models(self, coefficients: Coefficients, cells: list[SortedCells]) -> list[Model]:
        """The model of each cycle."""

    def _diagonals(self, coefficients: Coefficients) -> list[Array]:
        """For each field, the rough size of its pivots by cell and basis function."""
        return [coefficients.diagonal(field) for field in range(len(coefficients.fields))]


class Riesz(Preconditioner):
    """For one field, or the components of a blocked one."""

    def _groups(self, coefficients: Coefficients) -> list[Sequence[int]]:
        return [range(len(coefficients.fields))]

    def _models(self, coefficients: Coefficients, cells: list[SortedCells]) -> list[Model]:
        return [Averaged(cells[0], coefficients, range(len(coefficients.fields)))]


class SignedRiesz(Riesz):
    """The same with negative or complex coefficients. It is symmetric, and not definite."""

    is_definite = False


def _summed(coefficients: Coefficients, diagonals: list[Array]) -> Array:
    stack = coefficients.form.trial
    sums = [work_vector(V, np.float64) for V in stack.spaces]
    for field, diagonal in zip(coefficients.fields, diagonals, strict=True):
        total = sums[field.space].array
        dofs = field.layout.part([field.position]).dofs
        np.add.at(total, dofs[: len(diagonal)].ravel(), diagonal.ravel())
    for total in sums:
        total.scatter_reverse(la.InsertMode.add)
    return stack.owned(total.array for total in sums)
