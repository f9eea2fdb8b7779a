"""Many solves with one form, on arrays of owned coefficients."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..fem.compiling import Compiler
from ..fem.options import Options
from ..fem.vectors import Array, read, write
from ..kernels.blocks import BlockForm
from .krylov import Krylov
from .solver import Solver
from .system import Constrained


class Inverse:
    """A form with the method that `LinearProblem` would give it. All methods are collective."""

    def __init__(
        self, form: ufl.Form, bcs: list[fem.DirichletBC], options: Mapping[str, Any]
    ) -> None:
        self._system = Constrained(BlockForm(form, Compiler()), None, "")
        self._system.update(bcs)
        self._krylov = Krylov(self._system.form.comm, Options(None, options))
        self._solver = Solver(self._system, None, self._krylov, None)

    def solve(self, load: Array) -> Array:
        """A checked solution."""
        return self._solver.solve(load, np.zeros_like(load))

    def estimate(self, load: Array) -> Array:
        """What the KSP gives. For a load that is mere round-off, there may be no solution."""
        with self._krylov.options.in_force():
            matrix, other = self._solver.matrices("")
            self._krylov.set_operators(matrix, other)
            x, b = matrix.createVecs()
            self._krylov.ksp.solve(write(b, load), x)
        result = read(x)
        x.destroy()
        b.destroy()
        return result

    def destroy(self) -> None:
        for part in (self._krylov, self._solver, self._system):
            part.destroy()
