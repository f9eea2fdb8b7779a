"""The two forms of an eigenvalue problem, and the solves that single out its modes."""

import logging
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ...elements.ufl_elements import wrap
from ...fem.compiling import Compiler
from ...fem.derivatives import inclusion
from ...fem.dofs import conditions_at, require_definition
from ...fem.geometry import determinants, diameter, num_owned_cells
from ...fem.lifetime import free_dropped
from ...fem.matrices import magnitudes
from ...fem.options import Options
from ...fem.parallel import on_any_rank
from ...fem.spaces import functionspace
from ...fem.vectors import Action, Array, iterate, product, random_vector, row_sizes
from ...kernels.arrays import SCALAR
from ...kernels.execution.blocks import BlockForm
from ...preconditioning.plans import sign_of
from ..checks.errors import Failure, NotFinite
from ..methods.choice import Inverse
from ..methods.krylov import MAX_ITERATIONS, RTOL, Krylov
from ..solve import CheckedSolve
from .gradients import Gradients
from .source import Source
from .system import FormSystem

LOG = logging.getLogger("bernstein_forms")
MAX_DIRECT = {3: 100_000, 2: 1_000_000}
"""By dimension, the most unknowns that get factors. They pay, since each serves many solves."""


class Pencil:
    """a(u, v) = λ m(u, v) on the owned coefficients, with zero at the fixed ones. Collective.

    Attributes:
        space: The space.
        definition: Its element.
        free: Which owned coefficients no condition fixes.
        sign: What `sign_of` says of a.
        unit: Roughly α / (β L²), which is below the lowest eigenvalue of a compact body.
        largest: Roughly the largest ratio of a row of A to that of M.
        shift: The σ of `solve`.
        solver: The checked solve for A - σ M.
    """

    def __init__(
        self, a: Any, m: Any, bcs: list[fem.DirichletBC], options: Mapping[str, Any]
    ) -> None:
        if not all(isinstance(form, ufl.Form) and len(form.arguments()) == 2 for form in (a, m)):
            raise TypeError("eigenmodes needs two bilinear UFL forms, a and m.")
        self.space = V = a.arguments()[0].ufl_function_space()
        if any(u.ufl_function_space() != V for form in (a, m) for u in form.arguments()):
            raise ValueError("a and m must have one and the same test and trial space.")
        self.definition = definition = require_definition(V, "eigenmodes")
        if definition.proxy and (definition.proxy != "curl" or definition.discontinuous):
            raise ValueError(f"eigenmodes is for H1 and H(curl), got {V.ufl_element()}.")
        self.comm, self._seeds = V.mesh.comm, count(V.mesh.comm.rank, V.mesh.comm.size)
        free_dropped(self.comm)
        self._a, self._m = (_system(*given, bcs) for given in [(a, "a", True), (m, "m", False)])
        self.free, self.sign = ~self._a.fixed, sign_of(self._a.coefficients())
        self._unknowns = self.comm.allreduce(int(self.free.sum()))
        self._measure()
        is_small = self.comm.allreduce(len(self.free)) <= MAX_DIRECT.get(definition.n, np.inf)
        is_real, is_chosen = self._check_forms(), bool({"ksp_type", "pc_type"} & set(options))
        self._forms, self._options = (a, m), {"ksp_rtol": 1e-9, **options}
        self._defaults = {"pc_type": "cholesky"} if is_real and is_small and not is_chosen else {}
        self._factor, self._last_word = fem.Constant(V.mesh, SCALAR.type(0)), time.monotonic()
        self._shifted, self._count = FormSystem(BlockForm(a + self._factor * m, Compiler())), 0
        self.use_solves()

    def use_solves(self) -> None:
        """Let `solve` have factors or the iterative method, by the size and the options."""
        self._use(self._defaults | self._options)

    def use_cycle(self) -> Inverse:
        """Let it have the iterative method, and give that, set up. Failure if there is no CG."""
        if self._defaults:
            self._use(self._options)
        inverse = self.solver.inverse
        with inverse.krylov.options.in_force():
            inverse.choose()
            if not (inverse.choice.plan and inverse.choice.plan.krylov == "cg"):
                raise Failure(inverse.choice.reason)
            inverse.set_up()
        return inverse

    def at_half_the_degree(self) -> tuple["Pencil", Action]:
        """The same problem in a smaller space, and the map from that space into this one."""
        lower = replace(self.definition, degree=(self.definition.degree + 1) // 2)
        shape = None if self.definition.proxy else self.space.value_shape or None
        W = functionspace(
            self.space.mesh, wrap(lower, shape, self.space.ufl_element().is_symmetric)
        )
        into, arguments = inclusion(W, self.space), (ufl.TestFunction(W), ufl.TrialFunction(W))
        a, m = (
            ufl.replace(f, dict(zip(f.arguments(), arguments, strict=True))) for f in self._forms
        )
        fixed = product(magnitudes(into), ~self.free, transpose=True) != 0
        return Pencil(a, m, conditions_at(W, fixed), {}), partial(product, into)

    @property
    def dimension(self) -> int:
        """How many modes there are beside the gradients."""
        return int(self._unknowns - (self.gradients.count if self.gradients else 0))

    def set_shift(self, shift: float) -> None:
        """Choose σ."""
        self.shift, self._factor.value = shift, -shift
        self._shifted.update(self._a.bcs)

    def stiffness(self, x: Array) -> Array:
        """A x."""
        return self._a.times(x) * self.free

    def mass(self, x: Array) -> Array:
        """M x."""
        return self._m.times(x) * self.free

    def solve(self, load: Array) -> Array:
        """(A - σ M)^-1 times a load, without the gradients."""
        self.show_progress()
        return self.without_gradients(self.solver(Source(load * self.free)))

    def show_progress(self) -> None:
        """Count a step, and log it now and then."""
        self._count += 1
        if time.monotonic() > self._last_word + 5:
            self._last_word = time.monotonic()
            LOG.info("Seeking modes: solve %d", self._count)

    @cached_property
    def gradients(self) -> Gradients | None:
        """Those of H(curl)."""
        if not self.definition.proxy:
            return None
        return Gradients(*self._forms, self._m.times, ~self.free, self._is_direct)

    def without_gradients(self, x: Array) -> Array:
        """x less the closed field that is nearest in the norm of m."""
        return self.gradients.removed_from(x) if self.gradients else x

    def without(self, modes: list[Array], x: Array) -> Array:
        """x less its parts along some orthonormal modes."""
        load = self.mass(x)
        return x - sum(self.dot(mode, load) * mode for mode in modes)

    def dot(self, x: Array, y: Array) -> Any:
        """The conjugate of x times y."""
        return self.comm.allreduce(np.vdot(x, y))

    def norm(self, x: Array) -> float:
        """The norm of m."""
        return float(abs(self.dot(x, self.mass(x))) ** 0.5)

    def random(self) -> Array:
        """A seeded vector with about the same mass in each DOF."""
        return (random_vector(len(self.free), next(self._seeds)) * self._weights).astype(SCALAR)

    def _use(self, options: Mapping[str, Any]) -> None:
        self.solver = CheckedSolve(
            Inverse(self._shifted, Krylov(self.comm, Options(None, options)))
        )
        self._is_direct = options.get("pc_type") in ("lu", "cholesky")
        self.__dict__.pop("gradients", None)

    def _measure(self) -> None:
        mesh, free = self.space.mesh, self.free
        rows_a = row_sizes(self.comm, lambda x: self.stiffness(x * free), len(free))
        rows_m = row_sizes(self.comm, lambda x: self.mass(x * free), len(free))
        has_mass = rows_m > 0
        self._weights = has_mass / np.sqrt(rows_m + ~has_mass)
        ratios = rows_a[has_mass] / rows_m[has_mass]
        self.largest = self.comm.allreduce(ratios.max(initial=0), MPI.MAX)
        if self._unknowns and not self.largest:
            raise ValueError("a or m is zero, so there are no modes.")
        # These means pass over penalties and stiff parts, which hardly raise the lowest modes.
        volumes = np.abs(determinants(mesh)[: num_owned_cells(mesh)])
        alpha, beta = (abs(s.coefficients().scalars(s is self._a)) for s in (self._a, self._m))
        sums = [volumes.sum(), (volumes[alpha > 0] / alpha[alpha > 0]).sum(), volumes @ beta]
        whole, softness, mass = self.comm.allreduce(np.array(sums))
        if softness and mass:
            self.unit = float(whole**2 / (softness * mass * diameter(mesh) ** 2))
        else:  # FFCx has the terms. A typical row sees the size of a cell.
            typical = self.comm.allreduce(np.median(ratios) if len(ratios) else 0, MPI.MAX)
            self.unit = float(typical or 1) / max(self._unknowns, 1) ** (2 / mesh.topology.dim)

    def _check_forms(self) -> bool:
        """Raise unless both are Hermitian and m is positive, and tell whether they are real."""
        x, y, is_real = self.random(), self.random(), True
        for name, times in [("a", self.stiffness), ("m", self.mass)]:
            Ax, Ay = times(x), times(y)
            if abs(self.dot(y, Ax) - self.dot(Ay, x)) > RTOL * abs(self.dot(y * Ax, y * Ax)) ** 0.5:
                raise ValueError(
                    f"{name} is not Hermitian, so the eigenvalues need not be real. For losses or "
                    "open walls, give SLEPc the matrices from assemble_matrix."
                )
            is_real &= not on_any_rank(self.comm, Ax.imag.any())
        sign = sign_of(self._m.coefficients())
        if sign < 0 or (sign == 0 and self._has_negative_mass(x)):
            raise ValueError("m is negative for some fields, and eigenmodes needs a positive m.")
        return is_real

    def _has_negative_mass(self, x: Array) -> bool:
        """CG cannot converge from a random start without meeting such a field."""
        jacobi, load = partial(np.multiply, self._weights**2), self.mass(x)
        _, reason = iterate(self.comm, load, self.mass, jacobi, "cg", RTOL**0.5, MAX_ITERATIONS)
        is_indefinite = reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        return is_indefinite or self.dot(x, load).real < 0


def _system(form: ufl.Form, name: str, derivative: bool, bcs: list[fem.DirichletBC]) -> FormSystem:
    system = FormSystem(BlockForm(form, Compiler()))
    system.update(bcs)
    if not system.form.is_finite():
        raise NotFinite(name)
    pairs = system.coefficients().pairs()
    if not system.form.obstacle and all(row.derivative != derivative for row, _ in pairs):
        term = "(du, dv)" if derivative else "(u, v)"
        raise ValueError(f"eigenmodes needs a term {term} in {name}. Are a and m swapped?")
    return system
