"""An eigenvalue problem, and the solves that single out its modes."""

import logging
import time
from dataclasses import replace
from functools import cache, cached_property, partial
from itertools import count

import numpy as np

from ...elements.ufl_elements import definition_of
from ...fem.derivatives import inclusion
from ...fem.matrices import magnitudes
from ...fem.options import Options
from ...fem.parallel import heed_interrupt, summed
from ...fem.periodic.spaces import carried_over, conditions_like, least_twist, ties_of
from ...fem.periodic.ties import tied_map
from ...fem.spaces import space_like
from ...fem.types import NOISE_MARGIN, SCALAR, Action, Array, Settings
from ...fem.vectors import by_parts, product, random_vector, round_off
from ...kernels.restriction import on_space
from ...preconditioning.stages.factors import COUNTING, direct_share
from ..checked.solve import CheckedSolve
from ..errors import Failure
from ..inverses.choice import Inverse
from ..inverses.krylov import Krylov
from ..systems.source import Source
from ..systems.system import FormSystem
from .forms import Forms
from .gradients import Gradients
from .spectrum import Spectrum

LOG = logging.getLogger("bernstein_forms")
MAX_DIRECT = {3: 100_000, 2: 1_000_000}
"""By dimension, the most unknowns that get factors. They pay, since each serves many solves."""


class Pencil:
    """A + i √λ C - λ M on the owned coefficients, with zero at the fixed ones. Collective.

    Attributes:
        forms, spectrum: Its forms, and what they show.
        definition: Its element, if it has only one, and that is ours.
        free: Which owned coefficients no condition fixes.
        least_twist: The least distance from 1 of a periodic phase that is not 1, up to 1.
        may_count: Whether values may be negative, and negative pivots would count them.
        solver: The checked solve for A + i √σ C - σ M.
    """

    def __init__(self, forms: Forms, options: Settings) -> None:
        self.forms, self.spectrum, self.comm = forms, Spectrum(forms), forms.a.comm
        (_, part), *others = forms.a.form.trial.parts
        self.definition = None if others else definition_of(part.element)
        self.free, self.least_twist = ~forms.a.fixed, least_twist(forms.a.bcs)
        self.may_count = self.spectrum.is_definite and not self.spectrum.sign
        self._options = {"ksp_rtol": 1e-9, **(COUNTING if self.may_count else {}), **options}
        self._count, self._last_word = 0, time.monotonic()
        self._seeds = count(self.comm.rank, self.comm.size)
        self._untied = cache(lambda s: FormSystem(s.form) if s.constraints.is_periodic else s)
        self.use_solves()

    def exceeds(self, limits: dict[int, int], share: float = 1) -> bool:
        """Whether it has more unknowns than a share of the limit on factors in its dimension."""
        dim = self.forms.a.coefficients().mesh.topology.dim
        share *= direct_share(dim, self.forms.a.constraints.is_periodic)
        return bool(summed(self.comm, len(self.free)) > share * limits.get(dim, np.inf))

    def use_solves(self, may_factorise: bool = True) -> None:
        """Let `solve` have factors or the iterative method, by the size and the options."""
        options = Options(None, self._options)
        inverse = Inverse(self.forms.shifted, Krylov(self.comm, options))
        if may_factorise and not (options.has("ksp_type") or self.exceeds(MAX_DIRECT)):
            inverse.demand = "at its size factors pay, since they serve many solves"
        self.solver = CheckedSolve(inverse)
        self.__dict__.pop("gradients", None)

    def use_cycle(self) -> Inverse:
        """Let it have the iterative method, and give that, set up. Failure if there is no CG."""
        if self.solver.inverse.demand:
            self.use_solves(may_factorise=False)
        inverse = self.solver.inverse
        with inverse.krylov.options.in_force():
            inverse.choose()
            if not (inverse.choice.plan and inverse.choice.plan.krylov == "cg"):
                raise Failure(inverse.choice.reason)
            inverse.set_up()
        return inverse

    def at_half_the_degree(self) -> tuple["Pencil", Action]:
        """The same problem in a smaller space, and the map from that space into this one."""
        assert self.definition
        (V,), constraints = self.forms.a.form.trial.spaces, self.forms.a.constraints
        W = space_like(V, replace(self.definition, degree=(self.definition.degree + 1) // 2))
        bcs, (ties,) = constraints.bcs, constraints.ties
        into = tied_map(inclusion(W, V), ties, ties_of(W, carried_over(bcs, W)))
        a, m = (on_space(system.form.form, W) for system in (self.forms.a, self.forms.m))
        fixed = product(magnitudes(into), ~self.free, transpose=True) != 0
        return Pencil(Forms(a, m, None, conditions_like(bcs, W, fixed)), {}), partial(product, into)

    def stiffness(self, x: Array) -> Array:
        """A x."""
        return by_parts(self.forms.a.times, x) * self.free

    def mass(self, x: Array) -> Array:
        """M x."""
        return by_parts(self.forms.m.times, x) * self.free

    def damping(self, x: Array) -> Array:
        """C x."""
        return self.forms.c.times(x) * self.free if self.forms.c else 0 * x

    def solve(self, load: Array) -> Array:
        """The inverse at the shift of the forms times a load, without the `gradients`."""
        self.show_progress()
        x = by_parts(lambda b: self.solver(Source(b, may_leak=False)), load * self.free)
        return self.without_gradients(x)

    def show_progress(self) -> None:
        """Count a step, log it now and then, and let the user interrupt."""
        self._count += 1
        heed_interrupt(self.comm)
        if time.monotonic() > self._last_word + 5:
            self._last_word = time.monotonic()
            LOG.info("Seeking modes: solve %d", self._count)

    @cached_property
    def gradients(self) -> Gradients | None:
        """Those of a lone field in H(curl). With damping, the search keeps away from them."""
        forms, inverse, element = self.forms, self.solver.inverse, self.definition
        if forms.c or not element or element.proxy != "curl" or element.discontinuous:
            return None
        is_direct = bool(inverse.demand) or self._options.get("pc_type") in ("lu", "cholesky")
        a, m = forms.a, forms.m
        return Gradients(a.form.form, m.form.form, m.times, a.constraints, is_direct)

    def without_gradients(self, x: Array) -> Array:
        """x less the closed field that is nearest in the norm of m."""
        return by_parts(self.gradients.removed_from, x) if self.gradients else x

    def tested(self, loads: Array, fields: Array) -> Array:
        """Some loads with their factors on some test functions, with axes (function, load)."""
        return summed(self.comm, (fields * self.spectrum.factors).conj() @ loads.T)

    def energy(self, system: FormSystem, x: Array) -> complex:
        """One of the forms with x in both places.

        In a symmetric form, the terms between Re x and Im x cancel. Without their round-off, and
        without that of any phases, a loss of any smallness has all its digits.
        """
        x, times = by_parts(system.constraints.expand, x.copy()), self._untied(system).times
        X = np.array([x.real, x.imag] if np.iscomplexobj(x) else [x])
        terms = self.tested(np.array([*map(times, X)]), X)
        if cross := terms[0, -1] - terms[-1, 0]:
            noise = np.abs([round_off(times, part) for part in X[::-1]]) * self.spectrum.factors
            cross *= abs(cross) > NOISE_MARGIN * summed(self.comm, np.abs(X * noise).sum())
        return complex(terms.trace() + 1j * cross)

    def norm(self, x: Array) -> float:
        """The root of |m(x, x)|."""
        return float(abs(summed(self.comm, np.vdot(x, self.mass(x)))) ** 0.5)

    def random(self, size: int) -> Array:
        """A new seeded vector."""
        return random_vector(size, next(self._seeds)).astype(SCALAR)
