"""The forms of an eigenvalue problem, and the solves that single out its modes."""

import logging
import time
from dataclasses import replace
from functools import cached_property, partial
from itertools import count
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ...fem.aliases import Action, Array, Settings
from ...fem.compiling import Compiler
from ...fem.derivatives import inclusion
from ...fem.dofs import require_definition
from ...fem.geometry import diameter, relative_volumes
from ...fem.lifetime import free_dropped
from ...fem.matrices import magnitudes
from ...fem.options import Options
from ...fem.parallel import summed
from ...fem.periodic.spaces import Condition, carried_over, conditions_like, least_twist, ties_of
from ...fem.periodic.ties import tied_map
from ...fem.scalars import NOISE, NOISE_MARGIN, SCALAR
from ...fem.spaces import space_like
from ...fem.vectors import by_parts, iterate, product, random_vector, round_off, row_sizes
from ...kernels.execution.blocks import BlockForm, is_empty
from ...kernels.restriction import on_space
from ...preconditioning.inspection.suitability import sign_of
from ...preconditioning.stages.factors import direct_share
from ..checked.solve import CheckedSolve
from ..errors import Failure
from ..inverses.choice import Inverse
from ..inverses.krylov import MAX_ITERATIONS, Krylov
from ..limits import RTOL
from ..systems.source import Source
from ..systems.system import FormSystem
from .forms import common_space, is_mirrored, system_of
from .gradients import Gradients

LOG = logging.getLogger("bernstein_forms")
MAX_DIRECT = {3: 100_000, 2: 1_000_000}
"""By dimension, the most unknowns that get factors. They pay, since each serves many solves."""


class Pencil:
    """A + i √λ C - λ M on the owned coefficients, with zero at the fixed ones. Collective.

    Attributes:
        space: The space.
        definition: Its element.
        constraints: The conditions.
        free: Which owned coefficients no condition fixes.
        is_damped: Whether there is a C.
        is_hermitian: Whether there is none, and A and M are Hermitian.
        sign: What `sign_of` says of a.
        unit: Roughly α / (β L²), which is below the lowest eigenvalue of a compact body.
        largest: Roughly the largest ratio of a row of A to that of M.
        weights: The size of a coefficient whose function has unit mass, or 0 if it is fixed.
        least_twist: The least distance from 1 of a periodic phase that is not 1, up to 1.
        direct_share: How far the limits on the size of factors shrink for it.
        shift: The σ of `solve`.
        solver: The checked solve for A + i √σ C - σ M.
    """

    def __init__(
        self,
        a: ufl.Form,
        m: ufl.Form,
        bcs: list[Condition],
        options: Settings,
        damping: ufl.Form | None = None,
    ) -> None:
        self.is_damped = not is_empty(damping)
        self.space = V = common_space(a, m, *[damping] * self.is_damped)
        self.definition = definition = require_definition(V, "eigenmodes")
        self.comm = V.mesh.comm
        self._seeds = count(V.mesh.comm.rank, V.mesh.comm.size)
        free_dropped(self.comm)
        self._a, self._m = (system_of(*given, bcs) for given in [(a, "a", True), (m, "m", False)])
        self._c = system_of(damping, "damping", None, bcs) if self.is_damped else None
        self.constraints, self.free = self._a.constraints, ~self._a.fixed
        self.sign = sign_of(self._a.coefficients())
        self.least_twist = least_twist(bcs)
        self._unknowns = self.comm.allreduce(int(self.free.sum()))
        self._measure()
        self.direct_share = direct_share(definition.n, self.constraints.is_periodic)
        limit = self.direct_share * MAX_DIRECT.get(definition.n, np.inf)
        is_small = self.comm.allreduce(len(self.free)) <= limit
        is_symmetric = self._check_forms()
        is_chosen = bool({"ksp_type", "pc_type"} & set(options))
        self._forms, self._options = (a, m), {"ksp_rtol": 1e-9, **options}
        factors = {"pc_type": "cholesky" if is_symmetric else "lu"}
        self._defaults = factors if is_small and not is_chosen else {}
        self._factor, self._loss = (fem.Constant(V.mesh, SCALAR.type(0)) for _ in range(2))
        shifted = a + self._factor * m + (self._loss * damping if self._c else 0)
        self._shifted = FormSystem(BlockForm(shifted, Compiler()))
        self._count, self._last_word = 0, time.monotonic()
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
        W = space_like(self.space, lower)
        bcs, (ties,) = self.constraints.bcs, self.constraints.ties
        into = tied_map(inclusion(W, self.space), ties, ties_of(W, carried_over(bcs, W)))
        a, m = (on_space(form, W) for form in self._forms)
        fixed = product(magnitudes(into), ~self.free, transpose=True) != 0
        return Pencil(a, m, conditions_like(bcs, W, fixed), {}), partial(product, into)

    @property
    def dimension(self) -> int:
        """How many modes there are beside the gradients."""
        return int(self._unknowns - (self.gradients.count if self.gradients else 0))

    def set_shift(self, shift: Any) -> None:
        """Choose σ."""
        self.shift, self._factor.value = shift, -shift
        if self._c:
            self._loss.value = 1j * complex(shift) ** 0.5
        self._shifted.update(self._a.bcs)

    def stiffness(self, x: Array) -> Array:
        """A x."""
        return self._a.times(x) * self.free

    def mass(self, x: Array) -> Array:
        """M x."""
        return self._m.times(x) * self.free

    def damping(self, x: Array) -> Array:
        """C x."""
        return self._c.times(x) * self.free if self._c else 0 * x

    def solve(self, load: Array) -> Array:
        """The inverse at the shift times a load, without the `gradients`."""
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
        """Those of H(curl). With damping, the search keeps away from them by itself."""
        if not self.definition.proxy or self._c:
            return None
        return Gradients(*self._forms, self._m.times, self.constraints, self._is_direct)

    def without_gradients(self, x: Array) -> Array:
        """x less the closed field that is nearest in the norm of m."""
        return self.gradients.removed_from(x) if self.gradients else x

    def without(self, modes: list[Array], x: Array) -> Array:
        """x less its parts along some orthonormal modes."""
        load = self.mass(x)
        return x - sum(self.dot(mode, load) * mode for mode in modes)

    def dot(self, x: Array, y: Array) -> Any:
        """The conjugate of x times y."""
        return summed(self.comm, np.vdot(x, y))[()]

    def paired(self, action: Action, x: Array, y: Array) -> complex:
        """One of the forms, for the trial function x and the test function y."""
        return complex(self.dot(y, by_parts(action, x)))

    def norm(self, x: Array) -> float:
        """The norm of m."""
        return float(abs(self.paired(self.mass, x, x)) ** 0.5)

    def is_static(self, value: complex, x: Array) -> bool:
        """Whether only round-off keeps the value of a mode of unit norm from 0.

        A phase close to 1 gives a constant field a value of about its twist squared, in `unit`.
        """
        noise = NOISE_MARGIN * abs(self.paired(partial(round_off, self.stiffness), x, x))
        return bool(abs(value) <= noise + min(100 * NOISE, 1e-3 * self.least_twist**2) * self.unit)

    def random(self) -> Array:
        """A seeded vector with about the same mass in each DOF."""
        return (random_vector(len(self.free), next(self._seeds)) * self.weights).astype(SCALAR)

    def _use(self, options: Settings) -> None:
        krylov = Krylov(self.comm, Options(None, options))
        self.solver = CheckedSolve(Inverse(self._shifted, krylov))
        self._is_direct = options.get("pc_type") in ("lu", "cholesky")
        self.__dict__.pop("gradients", None)

    def _measure(self) -> None:
        mesh, free = self.space.mesh, self.free
        rows_a = row_sizes(self.comm, lambda x: self.stiffness(x * free), len(free))
        rows_m = row_sizes(self.comm, lambda x: self.mass(x * free), len(free))
        has_mass = rows_m > 0
        self.weights = has_mass / np.sqrt(rows_m + ~has_mass)
        ratios = rows_a[has_mass] / rows_m[has_mass]
        self.largest = self.comm.allreduce(ratios.max(initial=0), MPI.MAX)
        if self._unknowns and not self.largest:
            raise ValueError("a or m is zero, so there are no modes.")
        # These means pass over penalties and stiff parts, which hardly raise the lowest modes.
        volumes = relative_volumes(mesh)
        alpha, beta = (abs(s.coefficients().scalars(s is self._a)) for s in (self._a, self._m))
        sums = [volumes.sum(), (volumes[alpha > 0] / alpha[alpha > 0]).sum(), volumes @ beta]
        whole, softness, mass = self.comm.allreduce(np.array(sums))
        if softness and mass:
            self.unit = float(whole**2 / (softness * mass * diameter(mesh) ** 2))
        else:  # FFCx has the terms. A typical row sees the size of a cell.
            typical = self.comm.allreduce(np.median(ratios) if len(ratios) else 0, MPI.MAX)
            self.unit = float(typical or 1) / max(self._unknowns, 1) ** (2 / mesh.topology.dim)

    def _check_forms(self) -> bool:
        """Raise if m is Hermitian and not positive. Tell whether all matrices are symmetric."""
        x, y = self.random(), self.random()
        has_hermitian_m = is_mirrored(self.comm, self.mass, x, y, np.conj)
        has_hermitian_a = is_mirrored(self.comm, self.stiffness, x, y, np.conj)
        self.is_hermitian = has_hermitian_m and has_hermitian_a and not self.is_damped
        sign = sign_of(self._m.coefficients()) if has_hermitian_m else 1
        if sign < 0 or (sign == 0 and self._has_negative_mass(x)):
            raise ValueError("m is negative for some fields, and eigenmodes needs a positive m.")
        actions = self.stiffness, self.mass, self.damping
        return all(is_mirrored(self.comm, times, x, y, np.asarray) for times in actions)

    def _has_negative_mass(self, x: Array) -> bool:
        """CG cannot converge from a random start without meeting such a field."""
        jacobi, load = partial(np.multiply, self.weights**2), self.mass(x)
        _, reason = iterate(self.comm, load, self.mass, jacobi, "cg", RTOL**0.5, MAX_ITERATIONS)
        is_indefinite = reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT
        return is_indefinite or self.dot(x, load).real < 0
