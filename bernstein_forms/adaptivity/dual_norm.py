"""The size of a residual R in the dual of an energy norm, split among the cells.

For the energy B, that size is the root of B(e, e), where B(e, v) = R(v) for all v. A few steps of
CG give most of it. The residual of a solution vanishes on the lowest-order space, so e is local,
and the smoother is all the preconditioner that CG needs.
"""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem, la

from ..fem.compiling import Compiler
from ..fem.dofs import num_owned, work_vector
from ..fem.geometry import diameter, diameters
from ..fem.parallel import on_any_rank, summed
from ..fem.periodic.spaces import Condition
from ..fem.types import SCALAR, Array
from ..kernels.analysis.fields import Layout
from ..kernels.generation.jit import cache_folder
from ..preconditioning.cycle import Cycle
from ..preconditioning.functions.boundary import Boundary
from ..preconditioning.functions.sorting import SortedCells
from ..preconditioning.functions.subspace import Subspace
from ..preconditioning.inspection.averaging import FLOOR, MASSLESS
from ..preconditioning.inspection.model import Model, Term
from ..preconditioning.inspection.tensors import UnitTensors, trace

GAIN = 0.1
"""CG ends once a step adds less than this share to the energy."""
MAX_STEPS = 30
HELD_FLOOR = 1e-8
"""The floor where Dirichlet conditions hold the field. It must not stiffen a thin beam."""


class DualNorm:
    """That of α (du, dv) + β (u, v) on a space. All methods are collective.

    Attributes:
        space: The space.
        terms: Those of the energy.
        rough: Which owned cells need a direct solve.
        floor: In H1, β L²/α for the mass term that makes the norm definite.
    """

    def __init__(
        self,
        W: fem.FunctionSpace,
        terms: list[Term],
        bcs: Sequence[Condition],
        unit: UnitTensors,
        hides_closed: bool = False,
    ) -> None:
        """Take the positive semidefinite terms of a model, and homogeneous conditions.

        With `hides_closed`, the norm gets a mass term of about the stiffness of its smoothest
        fields. A residual on fields with du = 0 then counts for little, however small β is.
        """
        self.space = W
        self.terms = terms
        self._unit = unit
        self._hides_closed = hides_closed
        self._comm, self.rough = W.mesh.comm, np.zeros(len(terms[0].cells), bool)
        self._cells = SortedCells(Layout.of(W), None, cache_folder(Compiler()))
        self._boundary = Boundary(self._cells, 0, bcs)
        self._is_free = ~self._boundary.fixed[: num_owned(W)] & ~self._boundary.ties.is_image
        self.floor = HELD_FLOOR if on_any_rank(self._comm, self._boundary.fixed.any()) else FLOOR[0]
        self._x, self._y = work_vector(W, SCALAR), work_vector(W, SCALAR)

    def measure(self, load: Array, is_local: bool) -> tuple[Array, Array]:
        """e, and B(e, e) on each owned cell. Unless `is_local`, CG also gets the coarse solve."""
        mass = self.terms[0]._replace(tensors=self.terms[0].tensors + self.added_mass(is_local))
        model = Model(self._cells, [mass, *self.terms[1:]], Compiler())
        model.rough = self.rough
        cycle = Cycle(self._cells, "bernstein_indicators_", is_local=is_local)
        try:
            cycle.update(model, self._boundary, is_definite=True, in_range=False, is_one_way=False)
            e = self._descend(model, cycle, self._folded(load))
        finally:
            cycle.destroy()
        return e, self.energies(e, model)

    def energies(self, e: Array, model: Model | None = None) -> Array:
        """B(e, e) on each owned cell. B acts on a copy of e whose cells share no coefficients."""
        layout = self._cells.layout
        model = model or Model(self._cells, self.terms, Compiler())
        x, broken = self._with_ghosts(e)[layout.dofs], layout.broken()
        y = np.zeros_like(x)
        for pairing in (p.of_fields(broken, range(len(layout.fields))) for p in model.pairings):
            pairing.prepare()
            pairing.act(x.ravel(), y.ravel())
        return np.vecdot(x, y).real[: len(self.rough)].clip(0)

    def smooth_part(self, load: Array) -> float:
        """Roughly a bound on the part of the squared norm that a local solve misses.

        It is Jacobi's estimate in the lowest-order space, times that space's condition number.
        """
        cells, n = self._cells, self._cells.definition.n
        if cells.definition.discontinuous:
            return 0
        lowest = Subspace(cells, cells.reference.whitney)
        sizes = np.zeros(len(self.rough))
        lowest.tie(self._boundary.rules)
        for term in self.terms:
            np.add.at(sizes, term.cells, trace(term.tensors) / len(term.tensors))
        shape = len(sizes), lowest.columns.shape[1], cells.copies
        pivots = lowest.summed(np.broadcast_to(sizes[:, None, None], shape)).real
        is_free = ~lowest.touching(self._boundary.fixed)[: lowest.owned]
        moments = lowest.restrict(self._folded(load))[is_free]
        total, count = summed(self._comm, [(abs(moments) ** 2 / pivots[is_free]).sum(), len(sizes)])
        return float(total * count ** (2 / n))

    def added_mass(self, is_local: bool) -> Array:
        """The tensors that make the norm definite, and that hide the closed fields if asked to."""
        definition, copies, mesh = self._cells.definition, self._cells.copies, self.space.mesh
        unit_mass, unit_stiffness = (self._unit(definition, d, copies) for d in (False, True))
        alpha = trace(self.terms[1].tensors) / trace(unit_stiffness)
        h, L = diameters(mesh), diameter(mesh)
        if not self._hides_closed:
            return (0 if definition.proxy else self.floor / L**2) * alpha * unit_mass
        visible = 100 * MASSLESS * self._unit.flatness(definition) / h**2
        return alpha * (visible + 1 / (h if is_local else L) ** 2) * unit_mass

    def _folded(self, load: Array) -> Array:
        return self._boundary.ties.fold(load.copy()) * self._is_free

    def _descend(self, model: Model, cycle: Cycle, residual: Array) -> Array:
        """CG. The energy of its iterate grows with each step, towards the squared dual norm."""
        e, direction = np.zeros_like(residual), np.zeros_like(residual)
        energy, before = 0.0, np.inf
        for _ in range(MAX_STEPS):
            cycle.add_solution(residual, step := np.zeros_like(residual))
            if (size := self._dot(residual, step)) <= 0:
                break
            direction = step + size / before * direction
            image = self._times(model, direction)
            length, before = size / self._dot(direction, image), size
            e += length * direction
            residual = residual - length * image
            energy += length * size
            if length * size < GAIN * energy:
                break
        return e

    def _dot(self, x: Array, y: Array) -> float:
        return float(summed(self._comm, np.vdot(x, y).real))

    def _times(self, model: Model, x: Array) -> Array:
        self._y.array[:], local = 0, self._with_ghosts(x)
        for pairing in model.pairings:
            pairing.prepare()
            pairing.act(local, self._y.array)
        self._y.scatter_reverse(la.InsertMode.add)
        return self._folded(self._y.array[: len(x)])

    def _with_ghosts(self, x: Array) -> Array:
        self._x.array[: len(x)] = x
        self._x.scatter_forward()
        return self._x.array
