"""A KSP for a SNES that hands each of its solves to a function."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ...fem.vectors import Array, read, write

Step = Callable[[PETSc.Mat, PETSc.Mat, Array], Array]
"""Solves for a matrix, that of the preconditioner, and a right-hand side."""


@contextmanager
def stepping(snes: PETSc.SNES, step: Step) -> Iterator[list[Exception]]:
    """For a while, give a SNES a KSP that calls `step`, and collect the errors of that. Collective.

    The SNES's own KSP stays the user's, and `step` runs it.
    """
    own, stand_in = snes.getKSP(), PETSc.KSP().create(snes.comm)
    context = _Context(step, own)
    stand_in.setType("python")
    stand_in.setPythonContext(context)
    stand_in.getPC().setType("none")
    stand_in.setTolerances(rtol=own.rtol)
    snes.setKSP(stand_in)
    try:
        yield context.errors
    finally:
        snes.setKSP(own)
        stand_in.destroy()


class _Context:
    def __init__(self, step: Step, own: PETSc.KSP) -> None:
        self._step, self._own, self.errors = step, own, list[Exception]()

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        rtol, self._own.rtol = self._own.rtol, ksp.rtol  # Eisenstat and Walker's rule sets it.
        try:
            write(x, self._step(*ksp.getOperators(), read(b)))
            ksp.setConvergedReason(max(self._own.reason, PETSc.KSP.ConvergedReason.CONVERGED_RTOL))
        except Exception as error:  # PETSc would hide it behind an error of its own.
            self.errors.append(error)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        self._own.rtol = rtol
        ksp.setIterationNumber(self._own.its)

    def view(self, _: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        self._own.view(viewer)
