"""The preconditioner of one field, or of the components of a blocked one."""

from collections.abc import Callable
from typing import Protocol

from petsc4py import PETSc

import numpy as np
from dolfinx import la

from ..fem.dofs import num_owned, work_vector
from ..fem.parallel import on_any_rank
from ..kernels.jit import SCALAR
from .coarse import Coarse
from .hard_cells import HardCells, hard_dofs
from .model import Model
from .reference import Array
from .smoother import Smoother
from .sorting import SortedCells

DAMPING = 1.5
"""The smoother times the model gets this largest eigenvalue. At 2 the cycle would be indefinite."""
ESTIMATE_STEPS = 8


class Correction(Protocol):
    """An approximate inverse of the model in a subspace."""

    def correct(self, residual: Array, result: Array) -> None:
        """Set the owned part of `result`."""


class Cycle:
    """Smooth, solve the coarse problem, solve on the hard cells, and go back the same way.

    Each step corrects the residual that the steps before it have left, so the cycle is symmetric
    and positive definite. All methods are collective.
    """

    def __init__(self, cells: SortedCells, fixed: Array, prefix: str) -> None:
        """`fixed` marks the constrained DOFs of the fields' whole space, ghosts included."""
        self.cells, self._fixed, self._prefix = cells, fixed, prefix
        V, reference = cells.layout.space, cells.reference
        self._owned, self._fixed_dofs = num_owned(V), np.flatnonzero(fixed)
        self._residual, self._step = work_vector(V, SCALAR), work_vector(V, SCALAR)
        self._smoother = self._coarse = None
        self._hard: HardCells | None = None
        if not cells.definition.discontinuous:
            self._coarse = Coarse(cells, reference.whitney, fixed, f"{prefix}coarse_")
        if not self._coarse or reference.whitney.matrix.shape[1] < cells.definition.space.dim:
            self._smoother = Smoother()

    def update(self, model: Model) -> None:
        """Take a model."""
        self._model, comm = model, self.cells.mesh.comm
        if self._hard is not None:
            self._hard.destroy()
            self._hard = None
        hard = hard_dofs(model, self._fixed)
        solved = hard | self._fixed
        outward: list[Correction] = []
        if on_any_rank(comm, not hard.any() or not solved[self.cells.layout.dofs].all()):
            if self._smoother:
                self._smoother.update(model, solved)
                outward.append(self._smoother)
            if self._coarse:
                self._coarse.update(model)
                outward.append(self._coarse)
        if on_any_rank(comm, hard.any()):
            self._hard = HardCells(model, hard, f"{self._prefix}hard_")
            outward.append(self._hard)
        self._steps = outward + outward[-2::-1]
        if len(self._steps) > 1:
            for pairing in model.pairings:
                pairing.prepare()
            if self._smoother:
                self._smoother.weights *= DAMPING / self._largest_eigenvalue(self._smoother)

    def add_solution(self, load: Array, solution: Array) -> None:
        """Add the preconditioner times `load` to `solution`. Both are owned parts."""
        residual, step, owned = self._residual.array, self._step.array, self._owned
        residual[:owned] = load
        for number, correction in enumerate(self._steps):
            if number > 0:
                np.negative(step, out=step)
                self._add_action()
            self._correct(correction)
            solution += step[:owned]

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
        """The step from the residual."""
        self._residual.array[self._fixed_dofs] = 0
        correction.correct(self._residual.array, self._step.array)
        self._step.array[self._fixed_dofs] = 0

    def _add_action(self) -> None:
        """Add the model times the step to the residual."""
        self._step.scatter_forward()
        self._residual.array[self._owned :] = 0
        for pairing in self._model.pairings:
            pairing.act(self._step.array, self._residual.array)
        self._residual.scatter_reverse(la.InsertMode.add)

    def _largest_eigenvalue(self, smoother: Smoother) -> float:
        """That of the smoother times the model, from the Lanczos process in PETSc's CG."""
        residual, step, owned = self._residual.array, self._step.array, self._owned

        def act(x: Array) -> Array:
            step[:owned], residual[:] = x, 0
            self._add_action()
            return residual[:owned]

        def smooth(x: Array) -> Array:
            residual[:owned] = x
            self._correct(smoother)
            return step[:owned]

        comm = self.cells.mesh.comm
        matrix = PETSc.Mat().createPython([(owned, PETSc.DECIDE)] * 2, _Shell(act), comm)
        ksp = PETSc.KSP().create(comm)
        ksp.setOperators(matrix)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-6, atol=0.0, max_it=ESTIMATE_STEPS)
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(_Shell(smooth))
        ksp.setComputeSingularValues(True)
        x, b = matrix.createVecs()
        smoother.random_function(step)
        step[self._fixed_dofs] = 0
        b.array[:] = act(step[:owned])
        ksp.solve(b, x)
        largest = ksp.computeExtremeSingularValues()[0] if ksp.its else 1
        for held in (ksp, matrix, x, b):
            held.destroy()
        return max(float(largest), 1)


class _Shell:
    """A function as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self._function = function

    def apply(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._function(x.array_r)

    mult = apply
