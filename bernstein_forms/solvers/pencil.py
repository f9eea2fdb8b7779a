"""The two forms of an eigenvalue problem, and the solves that single out its modes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..data.interpolation import interpolate
from ..fem.compiling import Compiler
from ..fem.dofs import num_owned, require_definition
from ..fem.geometry import bounding_box, diameter
from ..fem.matrices import petsc_sizes
from ..fem.parallel import OutOfReach, on_any_rank
from ..fem.vectors import Array
from ..kernels.blocks import BlockForm
from ..kernels.jit import SCALAR
from ..kernels.matrix_free import Operator
from .checking import NotFinite
from .gradients import Gradients
from .inverse import Inverse
from .lifetime import Owner
from .selection import is_positive
from .system import Constrained

MAX_DIRECT = {3: 100_000, 2: 1_000_000}
"""By dimension, the most unknowns that get factors. They pay, since each serves many solves."""


class Pencil(Owner):
    """a(u, v) = λ m(u, v) on the owned coefficients, with zero at the fixed ones. Collective.

    Attributes:
        space: The space.
        unit: Roughly α / (β L²), which is below the lowest eigenvalue of a compact body.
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
        is_curl = definition.proxy == "curl" and not definition.discontinuous
        if definition.proxy and not is_curl:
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
            self._gradients = Gradients(V, degree, m, systems[0].fixed, is_direct)
            self.dimension -= self._gradients.count
            self._check_gradients(self._gradients.nearest(self.mass(self.random())))

    def set_shift(self, shift: float) -> None:
        """Choose the σ of `solve`. Call this once."""
        a, m = self._forms
        form = a + fem.Constant(self.space.mesh, SCALAR.type(-shift)) * m
        self._inverse = Inverse(form, self._bcs, {"ksp_rtol": 1e-9} | self._options)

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

    def _check_gradients(self, g: Array) -> None:
        """Gradients can only be left out if they are modes, all with one value."""
        Ag, Mg = self.stiffness(g), self.mass(g)
        rest = Ag - self.dot(g, Ag) / (self.dot(g, Mg) or 1) * Mg
        terms = self._diagonal * np.abs(g)
        if abs(self.dot(rest, rest)) > 1e-20 * abs(self.dot(terms, terms)):
            raise ValueError(
                "In H(curl), a must vanish on gradients, as (α curl u, curl v) does. For other "
                "forms, give SLEPc the matrices from assemble_matrix."
            )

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


def _require_term(system: Constrained, name: str, derivative: bool) -> None:
    pairs = system.coefficients().pairs()
    if not system.form.obstacle and all(row.derivative != derivative for row, _ in pairs):
        term = "(du, dv)" if derivative else "(u, v)"
        raise ValueError(f"eigenmodes needs a term {term} in {name}. Are a and m swapped?")


def _smooth_quotient(a: BlockForm, m: BlockForm) -> float:
    """a(u, u) / m(u, u) for a u that varies across the whole mesh, whatever the conditions."""
    V, comm = a.trial.spaces[0], a.comm
    corner = bounding_box(V.mesh)[0]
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
