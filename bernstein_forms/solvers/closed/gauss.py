"""Gauss's law: the part of an equation that its residual cannot see.

Let A = K + M, where K holds the terms with the grad, curl or div. Where M is tiny beside K, an
error that is a closed field changes A x by less than the round-off of K x. But for a basis Z of the
closed fields ZᴴK = 0, so the solution has Zᴴ(f - M x) = 0. That is checked and enforced here, with
forms in which K cancels exactly. Where M is zero, Z is in the kernel, and Zᴴf must vanish.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ...fem.aliases import Array
from ...fem.closed import ClosedBasis, rigid_motions
from ...fem.dofs import require_definition
from ...fem.parallel import on_any_rank
from ...fem.scalars import NOISE
from ...kernels.conditions import Constraints
from ...kernels.restriction import TEST, TRIAL, ClosedOperator
from ...preconditioning.inspection.structure import VISIBLE
from ..checked.correction import ACCURACY, MAX_CORRECTIONS
from ..checked.singular import MAX_DEFECT
from ..errors import Failure, NoSolution
from ..systems.scales import Scales
from ..systems.source import Source
from ..systems.system import FormSystem
from .fields import ClosedFields

MAX_LEAK = 0.2
"""In H(curl), so much of a source may be outside the range: a current that follows a round coil
crosses the flat faces of its mesh."""


class Gauss:
    """The law for one system, and for the source that it was last given. Collective.

    Attributes:
        is_enforced: Whether M is hidden anywhere but where it is zero. If not, only those places
            need the law.
        static: The boundary values, and the closed field that they and the source call for. It is
            kept apart from the rest x of the solution, so that K never meets it.
        pushed: A times that closed field.
        defect: The part of the source that is outside the range of A.
        leak: In H(curl), the relative size of that part.
    """

    def __init__(self, system: FormSystem, is_direct: bool) -> None:
        self._system, self.is_direct, self._version = system, is_direct, -1
        self._V = system.form.trial.spaces[0]
        self._a = system.form.blocks[0, 0].form
        self._definition = require_definition(self._V, "Gauss")
        self._compiler = system.form.compiler
        self._is_massless = np.zeros(0, bool)
        self._held_by: Constraints | None = None
        self._known: tuple[Any, Array | None] = None, None

    def update(self, scales: Scales) -> bool:
        """Follow the system, and tell whether it has closed fields that need the law."""
        if self._version != self._system.version:
            self._scales, self._is_ready = scales, False
            self._applies = self._examine()
            self._version = self._system.version
        return self._applies

    def find_defect(self, source: Source) -> Array:
        """Take a source, and give its L2 projection on the kernel, which is N z.

        Raises:
            NoSolution: If that is too much of the source.
        """
        free = ~self._system.fixed
        self.defect = np.zeros_like(source.b)
        self.leak = 0.0
        f = source.on_closed_fields() * free
        self._is_plain = not (self.is_enforced or on_any_rank(self._system.comm, f.any()))
        if self._is_plain:
            return self.defect
        fields = self._ready()
        moments, self._terms = fields.moments(f), fields.bounds(f)
        moments[np.abs(moments) <= NOISE * self._terms] = 0
        self._charges = moments * ~self._is_massless
        moments = moments * self._is_massless
        # The steps of Newton's method and those of a sweep have the same defect again and again.
        known, defect = self._known
        if on_any_rank(self._system.comm, not np.array_equal(moments, known)):
            z = fields.solve(moments, self._terms)
            self._known = moments, (defect := None if z is None else fields.added_mass(z) * free)
        if defect is None:
            return self.defect
        # Boundary values are left out here, as they would hide a wrong current.
        whole = np.abs(f) + np.abs(source.unlifted() - f) * free
        if source.state is not None:
            whole += np.abs(self._system.times(source.state * free))
        shares = self._scales.of_residual(defect, whole)
        is_current = self._definition.proxy == "curl"
        share, limit = (shares[0], MAX_LEAK) if is_current else (shares[:2].max(), MAX_DEFECT)
        if share > limit:
            raise NoSolution(share)
        self.defect, self.leak = defect, is_current * share
        return defect

    def start(self, source: Source, goal: float) -> Array:
        """Take a source, and give the load that is left for the rest of the solution."""
        self._goal, free = goal, ~self._system.fixed
        self.static = self.pushed = np.zeros_like(source.b)
        b = source.b - self.find_defect(source)
        if self.is_enforced:
            self.static = self.enforce(self.static + source.boundary, self._charges)
            self.pushed = self._on_closed.times(self.static * free) * free
        # A nonlinear residual has the round-off of a much larger term.
        is_clean = self._is_plain and source.state is None
        return b if is_clean else self.consistent(b - self.pushed)

    def enforce(self, x: Array, charges: Array | float = 0) -> Array:
        """x plus the closed field that makes Zᴴ M x equal to some charges."""
        if not self.is_enforced:
            return x
        fields = self._fields
        for _ in range(MAX_CORRECTIONS):  # Each round leaves N / M of the defect.
            terms = np.abs(charges) + fields.bounds(self._mass.sizes * x)
            if self._definition.k == 2:  # Z has dependent columns, so noise cannot be matched.
                terms += self._terms * (self._charges != 0)
            if (z := fields.solve(charges - fields.moments(self._mass.times(x)), terms)) is None:
                return x
            if self.doubt(z, x := x + z) ** 2 <= self._goal:
                return x
        raise Failure("it could not make Gauss's law hold")

    def loses_curl(self, source: Source, x: Array) -> bool:
        """Whether a small leak of a current has made a static field whose round-off hides x.

        With a displacement current that field is the physical one, and no accident.
        """
        if not self.is_enforced or self._definition.proxy != "curl":
            return False
        beta = self._system.coefficients().scalars(derivative=False)
        is_wave = on_any_rank(self._system.comm, (beta.real < 0).any())
        is_leak = self._scales.of_residual(self.pushed, source.b)[0] <= MAX_LEAK
        return is_leak and not is_wave and NOISE * self._scales.ratio(self.static, x) > ACCURACY

    def consistent(self, residual: Array) -> Array:
        """A residual less the moments that the law accounts for, which a method cannot reduce."""
        fields = self._ready()
        moments = fields.moments(residual) * (self._is_massless | self.is_enforced)
        if (z := fields.solve(moments, fields.bounds(residual))) is None:
            return residual
        removed = fields.whole_mass(z) if self.is_enforced else fields.added_mass(z)
        return residual - removed * ~self._system.fixed

    def doubt(self, step: Array | None, x: Array) -> float:
        """The relative error that a small residual may hide in the field or in its current M x.

        The last correction shows it. Before the first, the error is taken to be spread evenly,
        which matters where a good conductor has a much weaker field than the air around it, and
        to grow with the aspect ratio of the cells.
        """
        if not self.is_enforced:
            return 0
        total, sizes = self.static + x, self._mass.sizes
        if step is None:
            mean = self._scales.ratio(np.where(self._system.fixed, total, x), np.ones(len(x)))
            flatness = np.max(self._system.coefficients().flatness(0), initial=1)
            step = np.full(len(x), self._goal * mean * flatness**0.5) * ~self._system.fixed
        return max(self._scales.ratio(w * step, w * total) for w in (sizes > 0, sizes))

    @cached_property
    def _fields(self) -> ClosedFields:
        return ClosedFields(self._mass, self.is_direct)

    @cached_property
    def _mass(self) -> ClosedOperator:
        return ClosedOperator(self._a, TEST, self._compiler)

    @cached_property
    def _on_closed(self) -> ClosedOperator:
        """A for closed fields. That is M, unless a term pairs a value with a derivative."""
        return ClosedOperator(self._a, TRIAL, self._compiler)

    def _examine(self) -> bool:
        system, structure = self._system, self._system.structure()
        self._motions = None if self._definition.proxy else self._find_motions()
        self.is_enforced = self._is_measured = False
        if not self._definition.proxy and self._motions is None:
            return False
        if not self._mass.has_terms:  # Pure magnetostatics may never need the basis.
            return True
        self._fields.measure(system.constraints)
        self._on_closed.update(*system.constraints.ties)
        beta, self._is_measured = self._fields.beta, True
        is_weak = (beta < structure.visible_mass) | structure.has_tiny_cells
        if system.form.obstacle:  # FFCx's terms show only in the rows, whose ratio is β h² / α.
            count = system.comm.allreduce(len(beta))
            ratios = self._mass.sizes * self._scales.rows * self._scales.columns
            is_weak = ratios < VISIBLE * count ** (-2 / self._definition.n)
        self.is_enforced = on_any_rank(system.comm, (is_weak & (beta > 0))[~system.fixed].any())
        if self._motions is not None:
            return self._is_like_mass(self._on_closed, self._motions)
        return self.is_enforced or on_any_rank(system.comm, not beta[~system.fixed].all())

    def _find_motions(self) -> ClosedBasis | None:
        """In H1 the closed fields are constants, and also rotations if K does not see them."""
        system, V = self._system, self._V
        if self._held_by and not system.constraints.differs_from(self._held_by):
            return None
        is_displacement = V.value_shape == (V.mesh.geometry.dim,) and V.mesh.geometry.dim > 1
        for with_rotations in [True, False][not is_displacement :]:
            motions = rigid_motions(V, system.fixed, with_rotations, system.bcs)
            if not motions.others.size[1]:
                self._held_by = system.constraints
                break
            if not with_rotations or self._is_like_mass(system, motions):
                return motions
        return None

    def _is_like_mass(self, system: FormSystem | ClosedOperator, motions: ClosedBasis) -> bool:
        """Whether a form acts on some fields as M does. Convection does not."""
        self._mass.update(*self._system.constraints.ties)
        z, free = motions.sample(), ~self._system.fixed
        difference = (system.times(z) - self._mass.times(z)) * free
        return self._scales.of_residual(difference, self._scales.terms(z))[0] <= NOISE

    def _ready(self) -> ClosedFields:
        fields = self._fields
        if not self._is_ready:
            if not self._is_measured:
                fields.measure(self._system.constraints)
            if fields.find_basis(self._motions):
                self._known = None, None
            self._is_massless = fields.bounds(self._mass.sizes) == 0
            self._is_ready = True
        return fields
