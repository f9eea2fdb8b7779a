"""One rule that gives each field of a form a block α (du, dv) + β (u, v) of its own.

A *link* is a pair of terms c (du, q) and c (p, dv), between a field u and the next one of the
complex, p. On the smoothest waves, to eliminate u gives p a mass term, and to eliminate p then
gives u a term (du, dv). With those added, each block is a norm in which the form is stable, in any
units (Mardal and Winther, "Preconditioning discretizations of systems of partial differential
equations"). A *flow* is a vector in H1 with a pressure. Its norm bounds its divergence already, so
only the pressure gains a term.

Any other term between two fields, and convection, must be moderate in those norms.
"""

from itertools import permutations
from typing import NamedTuple

import numpy as np
import ufl

from ...fem.parallel import OutOfReach, largest, on_any_rank, summed
from ...fem.types import Array
from ...kernels.vectors import integrate
from .coefficients import Coefficients, Quantity
from .couplings import Couplings, first_phase
from .materials import is_intricate
from .model import as_pairing, cell_terms
from .suitability import LOWEST, MAX_STRENGTH, check_facet_terms, check_spaces
from .tensors import ROUND_OFF, trace

MAX_CANCELLATION = 0.99
"""A coupling that takes more of a smooth field's energy leaves modes that no block sees."""
MAX_SPREAD = 0.5
"""A factor that departs by more from its mean over the mesh cannot be taken for a constant."""
INERTIA = 100
"""From this β L²/α of a flow on, its pressure cannot do without its second block."""
UNSTABLE = "its pair of spaces is not stable"


class Block(NamedTuple):
    """The form that stands for one field in the preconditioner. A pressure may have two."""

    field: int
    coefficients: Coefficients
    turn: complex = 1
    """The factor 1, i, -1 or -i that makes it most nearly positive. The coefficients have it."""
    flow: int | None = None
    """For the second block of a pressure, the field of its velocity."""
    is_coarse: bool = False
    """Whether only the smoothest fields need it, as they need the drag of the walls."""


class Shift(NamedTuple):
    """A link whose field p holds du exactly. The unknown p + t du then uncouples the two fields."""

    source: int
    target: int
    factor: complex
    """t."""
    factor_of_loads: complex
    """The same for the test functions, or 0 if p has a true mass term."""


class Rule:
    """The blocks of a square form, or OutOfReach on every rank. Collective.

    Attributes:
        blocks: Those of the later fields of the complex come first.
        is_triangular: Whether they are to be solved in turn, each for the load that is left.
        shifts: The links, if they are.
    """

    def __init__(self, coefficients: Coefficients, for_gmres: bool = False) -> None:
        check_spaces(coefficients)
        self.coefficients, self.couplings = coefficients, (couplings := Couplings(coefficients))
        self._comm, fields = coefficients.mesh.comm, couplings.order
        self._added = [[0 * term for term in couplings.own(i)] for i in sorted(fields)]
        self.blocks, self.shifts, self.is_triangular = list[Block](), list[Shift](), False
        if len(fields) == 1 and all(a == b for a, b in couplings.pairs()):
            self.blocks = [Block(0, coefficients)]
            return
        check_facet_terms(coefficients)
        with np.errstate(divide="ignore", invalid="ignore"):
            flows = [pair for pair in permutations(fields, 2) if self._add_flow(*pair)]
            others = (pair for pair in permutations(fields, 2) if pair not in flows)
            links = [pair for pair in others if self._is_link(*pair)]
            proper = [pair for pair in links if not self._is_gauge(*pair)]
            for pair in proper:
                self._add_mass(*pair)
            stiffened = [pair for pair in proper if self._add_stiffness(*pair)]
            self._check_others(flows + links)
            shifts = [self._shift(*pair) for pair in stiffened if for_gmres]
        is_broken = any(couplings.definitions[j].discontinuous for _, j in links)
        if for_gmres and len(fields) > 1 and all(shifts) and not is_broken:
            self.shifts, self.is_triangular = list(filter(None, shifts)), True
        for _, j, *_ in (shift for shift in self.shifts if shift.factor_of_loads):
            # Its closed fields come from the shift, so its own cycle need not magnify them.
            self._added[j][0] = self._added[j][0] * LOWEST**2
        self.blocks += [self._block(i, *self._added[i]) for i in fields]
        self.blocks.sort(key=lambda block: -fields.index(block.field))

    def norm(self, i: int, derivative: bool = False, is_smooth: bool = True) -> Array:
        """The energy that a field's block gives to a unit of its value or derivative."""
        beta, alpha = map(np.abs, self._terms(i))
        return alpha if derivative else beta + is_smooth * LOWEST * alpha / self.couplings.length**2

    def opened(self, flow: int, j: int, cells: Array) -> Block:
        """A pressure's second block, with the pressure held down on the cells at an outlet."""
        alpha, degree = self._inertial(flow, j), self.couplings.definitions[j].degree
        return self._block(j, cells * alpha * degree**2 * self.couplings.inverse_squares(j), alpha)

    def _terms(self, i: int) -> list[Array]:
        """β and α with what has been added so far."""
        return list(map(np.add, self.couplings.own(i), self._added[i]))

    def _add_flow(self, i: int, j: int) -> bool:
        """If these are one, the pressure gets the Schur complement of the viscous term."""
        couplings, (u, p) = self.couplings, (self.couplings.definitions[k] for k in (i, j))
        sizes, comm = (len(couplings.groups[i]), len(couplings.groups[j])), self._comm
        if u.family != "P" or u.discontinuous or u.n == 1 or p.proxy or sizes != (u.n, 1):
            return False
        couplings.move_gradient(i, j)
        trip, (beta, alpha) = couplings.link(i, j), couplings.own(i)
        mass = np.where(trip == 0, 0, -trip / (2 * u.n * alpha))
        is_opposed = (np.array(couplings.own(j)) * mass.conj()).real < 0
        if not on_any_rank(comm, trip) or on_any_rank(comm, is_opposed):
            return False
        gap = (u.n if u.degree == 2 else 2) if p.discontinuous else 1
        if p.degree > u.degree - gap and not couplings.has_own_terms(j):
            raise OutOfReach(UNSTABLE)
        if is_intricate(self.coefficients.mesh, abs(alpha)):
            raise OutOfReach("its viscosity or stiffness has a high contrast in thin or many parts")
        self._added[j][0] = self._added[j][0] + mass
        has_inertia = on_any_rank(comm, abs(beta) * couplings.length**2 > INERTIA * abs(alpha))
        if has_inertia and p.discontinuous:
            raise OutOfReach("its flow has inertia, and its pressure is discontinuous")
        if has_inertia or not (p.discontinuous or on_any_rank(comm, couplings.own(j)[1])):
            second = self._block(j, 0 * mass, self._inertial(i, j))
            self.blocks.append(second._replace(flow=i, is_coarse=not has_inertia))
        return True

    def _inertial(self, i: int, j: int) -> Array:
        """α of the Schur complement of a flow's mass term, after Cahouet and Chabard. The walls
        drag like such a term, here as in Poiseuille's flow between plates."""
        (beta, alpha), mesh = self.couplings.own(i), self.coefficients.mesh
        surface, volume = (integrate(1 * measure(mesh)).real for measure in (ufl.ds, ufl.dx))
        inertia = beta + 3 * alpha * (surface / volume) ** 2
        return -self.couplings.link(i, j) / mesh.topology.dim / inertia

    def _is_link(self, i: int, j: int) -> bool:
        u, p = (self.couplings.definitions[k] for k in (i, j))
        is_next = not u.discontinuous and (p.discontinuous or p.k == u.k + 1)
        return is_next and on_any_rank(self._comm, self.couplings.link(i, j))

    def _is_gauge(self, i: int, j: int) -> bool:
        """Whether the form sees only p + du, as σ (A + grad V, v + grad t) does. The blocks need no
        more terms then. If it sees a little else, those modes are far too soft for them."""
        couplings, size = self.couplings, self.couplings.size
        du, p, (beta, alpha) = Quantity(i, True), Quantity(j, False), couplings.own(i)
        gaps = abs(1 - size(du, p) * size(p, du) / (size(du, du) * size(p, p)))
        cancels = (couplings.link(i, j) / alpha / couplings.own(j)[0]).real > 0
        if is_gauge := on_any_rank(self._comm, cancels & (gaps < 1 - MAX_CANCELLATION)):
            is_held = (beta != 0) | ((alpha != 0) & ~(gaps < ROUND_OFF**0.75))
            is_held |= any(row.field == i for row, _ in couplings.pairs(on_facets=True))
            self.coefficients.refuse(is_held, "only small terms fix its gauge, and it needs none")
        return is_gauge

    def _add_mass(self, i: int, j: int) -> None:
        """p gets a fixed multiple of c. The fields that are orthogonal to all du in that mass are
        then those that the link does not see, so it must not hide their α."""
        couplings, (u, p) = self.couplings, (self.couplings.definitions[k] for k in (i, j))
        trip, square = couplings.link(i, j), LOWEST * couplings.length**2
        (beta_u, alpha_u), (beta_p, alpha_p) = self._terms(i), self._terms(j)
        excess = (p.degree + 1 if p.discontinuous else p.potential.degree) - u.degree
        if excess < 0:
            raise OutOfReach("the derivatives of one field are not in the space of the next")
        sizes = (excess == 0) * abs(trip) / (abs(alpha_u) + square * abs(beta_u))
        if not p.discontinuous and couplings.has_own_terms(j):
            sizes = np.minimum(sizes, abs(alpha_p) / square)
        c = abs(trip) ** 0.5
        least = 1 / largest(self._comm, (c / sizes)[c > 0])
        phases = first_phase(beta_p, alpha_p, -trip * first_phase(beta_u, alpha_u).conj())
        self._added[j][0] = self._added[j][0] + least * c * phases

    def _add_stiffness(self, i: int, j: int) -> bool:
        """Raise u's α to that of the Schur complement, and tell whether it was less anywhere."""
        alpha, schur = self._terms(i)[1], -self.couplings.link(i, j) / self._terms(j)[0]
        lack = np.where(abs(schur) > abs(alpha), schur * (1 - abs(alpha / schur)), 0)
        self._added[i][1] = self._added[i][1] + lack
        return on_any_rank(self._comm, lack)

    def _shift(self, i: int, j: int) -> Shift | None:
        """There is one if t, which is c over the mass of p, is about the same on all cells."""
        couplings, du, p = self.couplings, Quantity(i, True), Quantity(j, False)
        is_made_up = on_any_rank(self._comm, abs(self._added[j][0]) > abs(couplings.own(j)[0]))
        factors: list[complex] = [0, 0]
        for side, pair in enumerate([(p, du), (du, p)][: 1 + is_made_up]):
            c = trace(tensors := couplings.tensors[pair]) / len(tensors)
            t = c / self._terms(j)[0]
            factors[side] = np.divide(*summed(self._comm, [t.sum(), len(t)]))
            is_even = abs(t / factors[side] - 1) < MAX_SPREAD
            is_scalar = abs(c) > MAX_SPREAD * couplings.size(*pair)
            if on_any_rank(self._comm, ~(is_even & is_scalar)):
                return None
        return None if (p, p) in couplings.pairs(on_facets=True) else Shift(i, j, *factors)

    def _check_others(self, links: list[tuple[int, int]]) -> None:
        """The closed fields of a vector element get no energy from α."""
        couplings, refuse = self.couplings, self.coefficients.refuse
        refuse(~np.isfinite(self._added), UNSTABLE)
        for a, b in sorted(couplings.tensors):
            du, p = (a, b) if a.derivative else (b, a)
            if a == b or (du.derivative > p.derivative and (du.field, p.field) in links):
                continue
            left, right = (self.norm(*q, not couplings.definitions[q.field].proxy) for q in (a, b))
            if a.field == b.field:
                is_strong = couplings.size(a, b) ** 2 > MAX_STRENGTH**2 * left * right
                refuse(is_strong, "it has strong convection")
                continue
            is_strong = couplings.size(a, b) * couplings.size(b, a) > MAX_STRENGTH**2 * left * right
            own = (first_phase(*self._terms(q.field)[:: -1 if q.derivative else 1]) for q in (a, b))
            taken = (couplings.round_trip(a, b) / np.multiply(*own)).real
            is_strong |= taken > MAX_CANCELLATION * left * right
            refuse(is_strong, "a term between two fields outweighs their own")

    def _block(self, i: int, beta: Array, alpha: Array) -> Block:
        """A field's own terms and some more."""
        whole, own = self.coefficients, self.couplings.own(i)
        first, *_ = fields = [whole.fields[field] for field in self.couplings.groups[i]]
        phase = summed(self._comm, first_phase(own[1] + alpha, own[0] + beta).sum() + 0j)
        turn = max((1, -1, 1j, -1j), key=lambda turn: (turn * phase).real)
        layout = first.layout.part(positions := [field.position for field in fields])
        units = (whole.unit(first.definition, d, len(fields)) for d in (False, True))
        terms = cell_terms(*(turn * c * unit for c, unit in zip((beta, alpha), units, strict=True)))
        given = whole.integrals.get((first.space,) * 2, ())
        integrals = [integral.of_fields(layout, positions, turn) for integral in given]
        integrals.append(as_pairing(layout, terms, whole.form.compiler))
        part = fields, [integral for integral in integrals if integral.coefficients]
        return Block(i, Coefficients(whole.form, whole.unit, part), turn)
