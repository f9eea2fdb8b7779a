"""The preconditioner of one field, or of the components of a blocked one."""

from functools import partial
from typing import NamedTuple, Protocol

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ..fem.dofs import num_owned, work_vector
from ..fem.parallel import on_any_rank, summed
from ..fem.types import SCALAR, Array
from ..fem.vectors import extreme_eigenvalues
from ..kernels.execution.integral import Pairing
from .functions.boundary import Boundary
from .functions.frames import coarse_frame
from .functions.sorting import SortedCells
from .inspection.model import Model
from .stages.coarse import Coarse
from .stages.hard_cells import SLIVER, HardCells, hard_dofs
from .stages.smoother import Smoother

SWEEPS = {1: (1.5,), 2: (1.08, 4.3)}
"""For one sweep and for two, the largest eigenvalue that each gives the smoother times the model.
The two damp all eigenvalues up to 1/1.08 + 1/4.3 times its estimate, which is a margin of 16%."""
SIGNED_SWEEPS = 1.05, 3.2
"""Milder ones for complex coefficients, whose eigenvalues leave the real line."""
TWO_SWEEPS = 4
"""From this degree on, a second sweep saves more than it costs. It does so at any degree if the
coarse solve is costly, as it always is for 2-forms on tetrahedra, and in a system."""
ONE_WAY_SWEEPS = 4, 5
"""Those of a cycle that goes one way, on equilateral cells: in H1, and in H(curl) or H(div)."""
DAMPED = 1.7, 1.1
"""A polynomial of degree m is under a sixth from 1.7/m² to 1.1 times the estimate."""
WORST = 8
"""The power of the mean over the cells' distortions. The worst few percent then decide it."""
ESTIMATE_STEPS = 8


class Correction(Protocol):
    """An approximate inverse of the model in a subspace."""

    def correct(self, defect: Array, result: Array) -> None:
        """Set the owned part of `result` to the step that removes a defect A x - b.

        On periodic faces the step is whole, and the defect may have a part on either side.
        """


class Sweep(NamedTuple):
    """The smoother with damped weights."""

    smoother: Smoother
    weights: Array

    def correct(self, defect: Array, result: Array) -> None:
        self.smoother.apply(self.weights, defect, result)


class Cycle:
    """Smooth, solve the coarse problem, solve on the hard cells, and go back the same way.

    Each step corrects the defect that the steps before it have left, so the cycle is Hermitian
    and positive definite on its loads if the model is. For GMRES it may go only one way instead,
    with sweeps that make one polynomial, which damps more than two. All methods are collective.
    """

    def __init__(
        self,
        cells: SortedCells,
        prefix: str,
        wave_degree: int = 0,
        is_local: bool = False,
        is_coarse: bool = False,
        is_coupled: bool = False,
    ) -> None:
        """Make the parts that depend neither on the coefficients nor on the conditions.

        Args:
            cells: The sorted cells.
            prefix: The prefix of the options.
            wave_degree: For waves, the degree of a coarse space that resolves them, or else 0.
            is_local: Whether to leave out the coarse solve, for loads that vanish on its space,
                or for a mere mass term.
            is_coarse: Whether to leave out the smoother, since another cycle has the rough fields.
            is_coupled: Whether it serves one field of a system.
        """
        self.cells, self._prefix, self._is_coupled = cells, prefix, is_coupled
        V, definition, whitney = cells.layout.space, cells.definition, cells.reference.whitney
        self._owned = num_owned(V)
        self._defect_vector = work_vector(V, SCALAR)
        self._step_vector = work_vector(V, SCALAR)
        self._defect, self._step = self._defect_vector.array, self._step_vector.array
        self._smoother = self._coarse = None
        self._hard: HardCells | None = None
        if not (definition.discontinuous or is_local):
            frame = coarse_frame(definition, wave_degree) if wave_degree > 1 else whitney
            self._coarse = Coarse(cells, frame, f"{prefix}coarse_", wave_degree > 0)
        if not self._coarse or (whitney.matrix.shape[1] < definition.space.dim and not is_coarse):
            self._smoother = Smoother()

    def update(
        self, model: Model, boundary: Boundary, is_definite: bool, in_range: bool, is_one_way: bool
    ) -> None:
        """Take a model, and whether all loads will be in the range of the form's matrix.

        The boundary may have new phases, but must fix the same DOFs as before.
        """
        comm = self.cells.mesh.comm
        positive = model if is_definite else model.magnitude()
        self._model, outward = model, list[Correction]()
        self._fixed_dofs = np.flatnonzero(boundary.fixed)
        self._images = np.flatnonzero(boundary.ties.is_image)
        if self._hard is not None:
            self._hard.destroy()
            self._hard = None
        hard, rough = hard_dofs(positive, boundary)
        solved, has_hard = hard | boundary.fixed, on_any_rank(comm, hard.any())
        is_left = ~solved[self.cells.layout.dofs[: len(model.rough)]].all(axis=1)
        if not has_hard or on_any_rank(comm, is_left):
            if self._coarse:
                self._coarse.update(model, boundary)
            if self._smoother:
                self._smoother.update(positive, boundary, rough, in_range)
                factors = np.ones(1)
                if has_hard or not self.cells.definition.discontinuous:
                    factors = (
                        _chebyshev(model, is_left) if is_one_way else self._sweeps(is_definite)
                    )
                    factors /= self._largest_eigenvalue(self._smoother, positive)
                if not is_definite:
                    self._smoother.turn_to(model)
                outward += [Sweep(self._smoother, -c * self._smoother.weights) for c in factors]
            outward += filter(None, [self._coarse])
        if has_hard:
            self._hard = HardCells(model, boundary, hard, f"{self._prefix}hard_")
            outward.append(self._hard)
        self._steps = outward if is_one_way else outward + outward[-2::-1]

    def add_solution(self, load: Array, solution: Array) -> None:
        """Add the preconditioner times `load` to `solution`. Both are owned parts."""
        np.negative(load, out=self._defect[: self._owned])
        self._defect[self._images] = 0
        for number, correction in enumerate(self._steps):
            if number > 0:
                self._add_action(self._model.pairings_without_floor)
            self._correct(correction)
            solution += self._step[: self._owned]

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for part in (self._coarse, self._hard):
            if part is not None:
                part.destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the steps and their solvers."""
        names = ", ".join(type(step).__name__ for step in self._steps)
        viewer.printfASCII(f"  {self.cells.definition.family}: a cycle of {names}\n")
        for part in (self._coarse, self._hard):
            if part is not None and part in self._steps:
                part.solver.ksp.view(viewer)

    def _correct(self, correction: Correction) -> None:
        """The step from the defect."""
        self._defect[self._fixed_dofs] = 0
        correction.correct(self._defect, self._step)
        self._step[self._fixed_dofs] = 0

    def _add_action(self, pairings: list[Pairing]) -> None:
        """Add an operator times the step to the defect."""
        self._step_vector.scatter_forward()
        self._defect[self._owned :] = 0
        for pairing in pairings:
            pairing.prepare()
            pairing.act(self._step, self._defect)
        self._defect_vector.scatter_reverse(la.InsertMode.add)

    def _times(self, pairings: list[Pairing], x: Array) -> Array:
        """An operator times the owned part of a vector, in a reused buffer."""
        self._step[: self._owned], self._defect[:] = x, 0
        self._step[self._fixed_dofs] = 0
        self._add_action(pairings)
        self._defect[self._fixed_dofs] = 0
        return self._defect[: self._owned]

    def _sweeps(self, is_definite: bool) -> Array:
        definition = self.cells.definition
        is_costly = definition.k == 2 or (self._coarse and self._coarse.is_costly)
        count = 2 if definition.degree >= TWO_SWEEPS or is_costly or self._is_coupled else 1
        return np.array(SWEEPS[count] if is_definite else SIGNED_SWEEPS)

    def _largest_eigenvalue(self, smoother: Smoother, model: Model) -> float:
        """That of the smoother times a definite model."""
        defect, step, owned = self._defect, self._step, self._owned
        act = partial(self._times, model.pairings_without_floor)

        def smooth(x: Array) -> Array:
            defect[:owned] = x
            self._correct(Sweep(smoother, smoother.weights))
            return step[:owned]

        smoother.random_function(step)
        comm, load = self.cells.mesh.comm, act(step[:owned])
        return max(extreme_eigenvalues(comm, load, act, smooth, ESTIMATE_STEPS)[1], 1)


def _chebyshev(model: Model, is_left: Array) -> Array:
    """As `SWEEPS`, for the cells that no direct solve has. Collective.

    The lowest eigenvalues fall as the distortion grows, so the degree grows as its root.
    """
    powers = np.where(is_left, np.minimum(model.distortions, SLIVER), 1) ** WORST
    mean = np.divide(*summed(model.cells.mesh.comm, [powers.sum(), len(powers)])) ** (1 / WORST)
    count = round(ONE_WAY_SWEEPS[bool(model.cells.definition.proxy)] * mean**0.5)
    low, high = DAMPED[0] / count**2, DAMPED[1]
    return 1 / np.interp(np.polynomial.chebyshev.chebpts1(count), [-1, 1], [high, low])
