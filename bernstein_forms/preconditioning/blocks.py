"""The preconditioner of a form: a cycle for each block that the rule gives it."""

from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..fem.derivatives import exterior_derivative
from ..fem.dofs import cell_dofs, with_ghosts
from ..fem.geometry import num_owned_cells
from ..fem.parallel import OutOfReach
from ..fem.periodic.spaces import ties_of
from ..fem.periodic.ties import tied_map
from ..fem.types import SCALAR, Action, Array
from ..fem.vectors import adjoint_product, product, row_sizes, write
from ..kernels.conditions import Constraints
from ..kernels.generation.jit import cache_folder
from ..kernels.matrix_free import Operator
from ..kernels.subfields import Place
from .cycle import Cycle
from .functions.boundary import Boundary
from .functions.sorting import SortedCells
from .inspection.averaging import Averaged
from .inspection.rule import Rule, Shift

OPEN = 0.1
"""Only where a flow can leave does a constant pressure push with this share of a rough one."""


class Kind(NamedTuple):
    """What a block's cycle is made for."""

    field: int
    is_definite: bool
    is_symmetric: bool
    is_mass: bool
    """Whether it has only a term (u, v), which needs no coarse solve."""
    is_coarse: bool
    wave_degree: int


class Preconditioner:
    """The context of a PETSc preconditioner of type "python". All methods are collective.

    Unless the rule is triangular, it is Hermitian and positive definite if all blocks are.

    Attributes:
        weights: The factors of the operator's rows, if it has any.
    """

    def __init__(self, prefix: str, kinds: tuple[Kind, ...]) -> None:
        self._prefix, self._kinds = prefix, kinds
        self.weights: Array | None = None
        self._constraints: Constraints | None = None
        self._cycles: list[tuple[slice, Cycle]] = []
        self._maps: dict[tuple[int, int], tuple[PETSc.Mat, Place, Place]] = {}

    def update(self, rule: Rule, operator: Operator, in_range: bool = False) -> None:
        """Set up for the blocks of an operator, or raise OutOfReach.

        `in_range` promises that all loads are in the range of the matrix. For a field without a
        term (u, v), the result is then cheaper, and definite only on such loads.
        """
        constraints, before, form = operator.constraints[1], self._constraints, operator.form
        if before and not constraints.is_like(before):
            self.destroy()
        if before and constraints.differs_from(before):
            self._maps.clear()
        self._constraints, self._fixed = constraints, np.flatnonzero(constraints.fixed)
        self._times = operator.times if rule.is_triangular else None
        self._shifts, self._turns = rule.shifts, [block.turn for block in rule.blocks]
        for pair in {shift[:2] for shift in rule.shifts} - self._maps.keys():
            self._maps[pair] = _derivative(operator, *pair)
        try:
            for i, (block, kind) in enumerate(zip(rule.blocks, self._kinds, strict=True)):
                if block.flow is not None:
                    outlet = _open_cells(operator, block.flow, block.field)
                    block = rule.opened(block.flow, block.field, outlet)
                first, *_ = fields = block.coefficients.fields
                if i == len(self._cycles):
                    positions = [field.position for field in fields]
                    cells = SortedCells(first.layout, positions, cache_folder(form.compiler))
                    role = kind.is_mass, kind.is_coarse, len(self._kinds) > 1
                    cycle = Cycle(cells, self._prefix, kind.wave_degree, *role)
                    self._cycles.append((form.trial.slices[first.space], cycle))
                cycle, start = self._cycles[i][1], first.layout.fields[first.position].dofs.start
                boundary = Boundary(cycle.cells, start, constraints.bcs)
                model = Averaged(cycle.cells, block.coefficients)
                is_one_way = rule.is_triangular and kind.is_definite
                cycle.update(model, boundary, kind.is_definite, in_range, is_one_way)
        except OutOfReach:
            self.destroy()
            raise

    def solve(self, load: Array, result: Array | None = None) -> Array:
        """The action on the owned part of a vector, for rows without weights."""
        result = np.empty_like(load) if result is None else result
        result[:] = 0
        if self._times:
            self._in_turn(load.copy(), result, self._times)
        else:
            for part, cycle in self._cycles:
                cycle.add_solution(load[part], result[part])
        result[self._fixed] = load[self._fixed]
        return result

    def _in_turn(self, left: Array, result: Array, times: Action) -> None:
        """Gauss and Seidel's method, in the unknowns p + t du of the shifts.

        Without a true mass term, the rows of p say what u is when they are tested with du. That
        comes first. Each eigenvalue of the preconditioned matrix is then about one of a cycle.
        """
        stages: list[tuple[int, Shift | None]]
        stages = [(shift.source, shift) for shift in self._shifts if shift.factor_of_loads]
        stages += [(field, None) for field in dict.fromkeys(kind.field for kind in self._kinds)]
        for number, (field, shift) in enumerate(stages, start=1):
            left[self._fixed], step, load = 0, np.zeros_like(left), left
            if shift:
                d, p, u = self._maps[shift[:2]]
                load = u.embedded(-shift.factor_of_loads * adjoint_product(d, left[p.places]))
            for i in (i for i, kind in enumerate(self._kinds) if kind.field == field):
                part, cycle = self._cycles[i]
                cycle.add_solution(self._turns[i] * load[part], step[part])
            for own in (own for own in self._shifts if own.source == field and not shift):
                d, p, u = self._maps[own[:2]]
                step[p.places] -= own.factor * product(d, step[u.places])
            result += step
            if number < len(stages):
                left -= times(step)

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with y as result:
            self.solve(x.array_r if self.weights is None else x.array_r / self.weights, result)

    def applyTranspose(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """It is symmetric without complex phases, and Hermitian without complex coefficients.

        A triangular one is neither, but it is near the inverse of a matrix that may be.
        """
        if self._constraints and any(ties.may_be_complex for ties in self._constraints.ties):
            result = self.solve(x.array_r.conj()).conj()
        else:
            result = self.solve(x.array_r)
        write(y, result if self.weights is None else result / self.weights)

    def destroy(self, *_: PETSc.PC) -> None:
        while self._cycles:
            self._cycles.pop()[1].destroy()

    def view(self, _: PETSc.PC, viewer: PETSc.Viewer) -> None:
        for _, cycle in self._cycles:
            cycle.view(viewer)


def _derivative(operator: Operator, source: int, target: int) -> tuple[PETSc.Mat, Place, Place]:
    """d into a field p from a field u, and their places."""
    p, u = (Place(operator.form.trial, field) for field in (target, source))
    for place in (p, u):
        place.constrain(operator.constraints[1])
    ties = (ties_of(place.space, place.bcs) for place in (p, u))
    return tied_map(exterior_derivative(u.space, p.space), *ties), p, u


def _open_cells(operator: Operator, flow: int, pressure: int) -> Array:
    """The owned cells at the part of the boundary where a flow can leave."""
    stack, comm = operator.form.trial, operator.form.comm
    is_pressure, velocity = stack.field_labels()[0] == pressure, Place(stack, flow)
    sizes = row_sizes(comm, lambda x: operator.times(x * is_pressure), stack.size)
    is_pushed = np.abs(operator.times(is_pressure.astype(SCALAR))) > OPEN * sizes
    dofs = cell_dofs(velocity.space)[: num_owned_cells(velocity.space.mesh)]
    return with_ghosts(velocity.space, is_pushed[velocity.places])[dofs].any(axis=1)
