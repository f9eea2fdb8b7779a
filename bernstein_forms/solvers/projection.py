"""Singular problems whose data misses the range of the matrix.

The preconditioner of a singular A is that of A + N, with a tiny mass matrix N. For a residual r,
N (A + N)^-1 r is nearly its part that is outside the range of A: the L2 projection of the source on
the kernel. This needs no potential and no knowledge of holes or floating conductors. The small
error is N times the solution for the rest of r, and so can be taken back once that is known.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..fem.vectors import Array, Shell, read, write
from .checking import Equation, Failure, name_of

MAX_ROUNDS = 5
MAX_ITERATIONS = 300
CLEAN = 1e-3
"""A solve that leaves a larger residual has put more into the kernel than it has gained."""


class Projection(NamedTuple):
    """The parts of an iterative method that projecting needs. All functions are collective."""

    ksp: PETSc.KSP
    """The solver of A."""
    correct: Callable[[Array, float], Array]
    """Runs it, to a relative tolerance."""
    floor: Callable[[Array], Array]
    """N."""

    def solve(
        self, equation: Equation, x: Array, goal: float, check: Callable[[Array], None]
    ) -> tuple[Array, Array]:
        """An x for the data less a defect, and that defect.

        Args:
            equation: The equation.
            x: What the solver has found for the data as it is.
            goal: The size of residual to aim at.
            check: Sees each estimate of the defect, and may raise.
        """
        residual, defect = equation.b - equation.times(x), np.zeros_like(x)
        if not (size := equation.size(residual)) < CLEAN:
            x, residual, size = np.zeros_like(x), equation.b, 1
        for _ in range(MAX_ROUNDS):
            rtol = float(np.clip(goal / size / 100, 1e-9, 1e-2))
            # CG's norm weighs the kernel by the inverse root of N, and so sees little else.
            part = self.floor(self._solve_regular(equation, residual, max(rtol * 1e-4, 1e-12)))
            check(defect + part)
            step = self.correct(residual - part, rtol)
            x, defect = x + step, defect + part - self.floor(step)
            residual, last = equation.b - defect - equation.times(x), size
            if (size := equation.size(residual)) <= goal or size > last / 2:
                break
        return (x if self.ksp.getType() == "cg" else x - self._in_kernel(equation, x)), defect

    def _in_kernel(self, equation: Equation, x: Array) -> Array:
        """The part of x that A does not see. GMRES lets it grow, since its norm does not either."""
        for _ in range(2):  # Each round leaves N / A of the other parts.
            x = self._solve_regular(equation, self.floor(x), 1e-4)
        return x

    def _solve_regular(self, equation: Equation, b: Array, rtol: float) -> Array:
        (A, _), ksp = self.ksp.getOperators(), PETSc.KSP().create(self.ksp.comm)
        shell = Shell(lambda x: equation.times(x) + self.floor(x))
        matrix = PETSc.Mat().createPython(A.getSizes(), shell, A.comm)
        x, load = matrix.createVecs()
        ksp.setOperators(matrix)
        ksp.setType("cg" if self.ksp.getType() == "cg" else "gmres")
        ksp.setNormType(
            PETSc.KSP.NormType.NATURAL if ksp.type == "cg" else PETSc.KSP.NormType.UNPRECONDITIONED
        )
        ksp.setGMRESRestart(100)
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=MAX_ITERATIONS)
        context = self.ksp.getPC().getPythonContext()
        ksp.getPC().setType("python")
        ksp.getPC().setPythonContext(Shell(partial(context.solve, is_regular=True)))
        try:
            ksp.solve(write(load, b), x)
            if ksp.getConvergedReason() < 0:
                raise Failure(f"the projection of its source failed with {name_of(ksp)}")
            return read(x)
        finally:
            for held in (ksp, matrix, x, load):
                held.destroy()
