"""The two forms of an eigenvalue problem, and the solves that single out its modes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..data.interpolation import interpolate
from ..fem.compiling import Compiler
from ..fem.derivatives import exterior_derivative
from ..fem.dofs import num_owned, require_definition, work_vector
from ..fem.geometry import diameter
from ..fem.matrices import petsc_sizes
from ..fem.options import Options
from ..fem.parallel import OutOfReach, on_any_rank
from ..fem.spaces import functionspace
from ..fem.vectors import Array, read, write
from ..kernels.blocks import BlockForm
from ..kernels.jit import SCALAR
from ..kernels.matrix_free import Operator
from .checking import NotFinite
from .krylov import Krylov
from .lifetime import Owner
from .rescue import MUMPS_OPTIONS
from .selection import is_positive
from .solver import Solver
from .system import Constrained

MAX_DIRECT = {3: 100_000, 2: 1_000_000}
"""By dimension, the most unknowns that get factors. They pay, since each serves many solves."""
CLEANING = {"ksp_rtol": 1e-5, "ksp_max_it": 30}
"""Gradients come in only as errors, so it is enough to reduce them."""


class Pencil(Owner):
    """a(u, v) = λ m(u, v) on the owned coefficients, with zero at the fixed ones. Collective.

    Attributes:
        space: The space.
        unit: About a tenth of the lowest eigenvalue of a compact body.
        may_be_negative: Whether a has a negative coefficient.
        dimension: How many modes there are, static ones included.
    """

    _owned = ("_inverse", "_gradients")

    def __init__(
        self, a: Any, m: Any, bcs: list[fem.DirichletBC], options: Mapping[str, Any]
    ) -> None:
        if not all(isinstance(form, ufl.Form) and len(form.arguments()) == 2 for form in (a, m)):
            raise TypeError("eigenmodes needs two bilinear UFL forms, a and m.")
        self.space = V = a.arguments()[0].ufl_function_space()
        if any(u.ufl_function_space() != V for form in (a, m) for u in form.arguments()):
            raise ValueError("a and m must have one and the same test and trial space.")
        definition = require_definition(V, "eigenmodes")
        if definition.proxy == "div" or (
            definition.proxy and (definition.discontinuous or V.dofmap.bs > 1)
        ):
            raise ValueError(f"eigenmodes is for H1 and H(curl), got {V.ufl_element()}.")
        self._forms, self._bcs, self._comm = (a, m), bcs, V.mesh.comm
        self._rng = np.random.default_rng(self._comm.rank)
        systems = [Constrained(BlockForm(form, Compiler()), None, "") for form in (a, m)]
        for system, name in zip(systems, "am", strict=True):
            system.update(bcs)
            if not system.form.is_finite():
                raise NotFinite(name)
        self._free, self._operators = ~systems[0].fixed, [Operator(s.form, bcs) for s in systems]
        for system, name, derivative in zip(systems, "am", (True, False), strict=True):
            _require_term(system, name, derivative)
        self.unit = _smooth_quotient(*(system.form for system in systems))
        self._diagonal = _diagonal(self._operators[0])
        self.may_be_negative = _is_negative(systems[0])
        if _is_negative(systems[1]):
            raise ValueError("m has a negative coefficient, and eigenmodes needs a positive m.")
        self._options = dict(options)
        is_small = petsc_sizes(V)[1] <= MAX_DIRECT.get(definition.n, np.inf)
        if self._check_hermitian() and is_small and not {"ksp_type", "pc_type"} & set(options):
            self._options["pc_type"] = "cholesky"
        self._gradients, self.dimension = None, self._comm.allreduce(int(self._free.sum()))
        if definition.proxy:
            degree = definition.degree + (definition.family == "N2curl")
            is_direct = self._options.get("pc_type") in ("lu", "cholesky")
            self._gradients = _Gradients(V, degree, m, systems[0].fixed, is_direct)
            self.dimension -= self._gradients.count

    def set_shift(self, shift: float) -> None:
        """Choose the σ of `solve`. Call this once."""
        a, m = self._forms
        form = a + fem.Constant(self.space.mesh, SCALAR.type(-shift)) * m
        self._inverse = _Inverse(form, self._bcs, {"ksp_rtol": 1e-9} | self._options)

    def stiffness(self, x: Array) -> Array:
        """A x."""
        return self._times(0, x)

    def mass(self, x: Array) -> Array:
        """M x."""
        return self._times(1, x)

    def solve(self, load: Array) -> Array:
        """(A - σ M)^-1 times a load, without the gradients."""
        return self.without_gradients(self._inverse.solve(load * self._free))

    def without_gradients(self, x: Array) -> Array:
        """x less the gradient that is nearest in the norm of m."""
        return x if self._gradients is None else x - self._gradients.nearest(self.mass(x))

    def dot(self, x: Array, y: Array) -> complex:
        """The conjugate of x times y."""
        return complex(self._comm.allreduce(np.vdot(x, y)))

    def random(self) -> Array:
        """A seeded vector."""
        return (self._rng.normal(size=len(self._free)) * self._free).astype(SCALAR)

    def round_off(self, x: Array) -> float:
        """A bound on the error in a(x, x), from the sizes of the terms that cancel in it."""
        return float(np.finfo(float).eps * self.dot(x, self._diagonal * x).real)

    def _times(self, which: int, x: Array) -> Array:
        y = np.empty_like(x)
        self._operators[which].apply(x, y)
        return y * self._free

    def _check_hermitian(self) -> bool:
        """Raise unless both forms are Hermitian, and tell whether they are real."""
        x, y, is_real = self.random(), self.random(), True
        for which, name in enumerate("am"):
            Ax, Ay = self._times(which, x), self._times(which, y)
            size = abs(self.dot(Ax, Ax)) ** 0.5
            if abs(self.dot(y, Ax) - self.dot(Ay, x)) > 1e-10 * size:
                raise ValueError(
                    f"{name} is not Hermitian, so the eigenvalues need not be real. For losses or "
                    "open walls, give SLEPc the matrices from assemble_matrix."
                )
            is_real &= not on_any_rank(self._comm, Ax.imag.any())
        return is_real


class _Inverse:
    """Repeated solves with one form."""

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


class _Gradients:
    """The gradients in an H(curl) space that meet its conditions.

    Attributes:
        count: At least so many are independent.
    """

    def __init__(
        self, V: fem.FunctionSpace, degree: int, m: ufl.Form, fixed: Array, is_direct: bool
    ) -> None:
        Q = functionspace(V.mesh, ("P", degree))
        self._d = exterior_derivative(Q, V)
        self._potential, self._field = self._d.createVecs()
        # A potential is fixed if its gradient reaches a fixed DOF. Random weights cannot cancel.
        weights = 1 + np.random.default_rng(V.mesh.comm.rank).random(len(fixed))
        self._d.multTranspose(write(self._field, fixed * weights), self._potential)
        marks = work_vector(Q, np.float64)
        marks.array[: num_owned(Q)] = self._free = self._potential.array_r == 0
        marks.scatter_forward()
        bc = fem.dirichletbc(fem.Function(Q), np.flatnonzero(marks.array == 0).astype(np.int32))
        self.count = V.mesh.comm.allreduce(int(self._free.sum())) - (
            not on_any_rank(V.mesh.comm, fixed.any())
        )
        gradients = ufl.grad(ufl.TestFunction(Q)), ufl.grad(ufl.TrialFunction(Q))
        laplace = ufl.replace(m, dict(zip(m.arguments(), gradients, strict=True)))
        options = MUMPS_OPTIONS | ({"pc_type": "cholesky"} if is_direct else CLEANING)
        self._inverse = _Inverse(laplace, [bc], options)

    def nearest(self, moments: Array) -> Array:
        """The gradient that is nearest to x in the norm of m, from M x."""
        self._d.multTranspose(write(self._field, moments), self._potential)
        write(self._potential, self._inverse.estimate(read(self._potential) * self._free))
        self._d.mult(self._potential, self._field)
        return read(self._field)

    def destroy(self) -> None:
        for part in (self._inverse, self._d, self._potential, self._field):
            part.destroy()


def _require_term(system: Constrained, name: str, derivative: bool) -> None:
    pairs = system.coefficients().pairs()
    if not system.form.obstacle and all(row.derivative != derivative for row, _ in pairs):
        term = "(du, dv)" if derivative else "(u, v)"
        raise ValueError(f"eigenmodes needs a term {term} in {name}. Are a and m swapped?")


def _smooth_quotient(a: BlockForm, m: BlockForm) -> float:
    """a(u, u) / m(u, u) for a u that varies across the whole mesh, whatever the conditions."""
    V, comm = a.trial.spaces[0], a.comm
    corner = np.min(comm.allgather(V.mesh.geometry.x.min(axis=0, initial=np.inf)), axis=0)
    slopes = np.sin(np.arange(3 * V.value_size) ** 2 + 1).reshape(-1, 3) / diameter(V.mesh)
    interpolate(u := fem.Function(V), lambda x: np.cos(1 + slopes @ (x - corner[:, None])))
    x, sizes = u.x.array[: num_owned(V)], []
    for form in (a, m):
        Operator(form, []).apply(x, y := np.empty_like(x))
        sizes.append(abs(comm.allreduce(np.vdot(x, y))))
    if not all(sizes):
        raise ValueError("a or m is zero, so there are no modes.")
    return float(sizes[0] / sizes[1])


def _diagonal(operator: Operator) -> Array:
    values = fem.Function(operator.form.test.spaces[0])
    operator.getDiagonal(None, values.x.petsc_vec)
    return np.abs(values.x.petsc_vec.array_r)


def _is_negative(system: Constrained) -> bool:
    """Whether real and symmetric coefficients have a negative part."""
    coefficients = system.coefficients()
    if on_any_rank(system.form.comm, not coefficients.is_real):
        return False
    try:
        return not is_positive(coefficients, range(len(coefficients.fields)))
    except OutOfReach:
        return False
