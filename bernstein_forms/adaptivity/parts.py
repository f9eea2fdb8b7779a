"""The dual norms whose squares add up to that of a problem's residual.

Most problems need one, on their own space with one degree more. Where the term (u, v) is lost in
the round-off of (du, dv), the closed fields, those with du = 0, get a norm of their own on the
space of their potentials. The error of a mixed flux is such a closed field, plus a gradient that
makes up for the error in its divergence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import ufl

from ..elements.definition import Definition, has_trace
from ..elements.naming import max_degree
from ..fem.dofs import num_local, num_owned, shared_marks
from ..fem.parallel import OutOfReach, largest, least_positive, on_any_rank
from ..fem.spaces import space_like, space_of
from ..fem.types import Array
from ..preconditioning.inspection.averaging import mean_terms
from ..preconditioning.inspection.coefficients import Coefficients, Quantity, Unknown
from ..preconditioning.inspection.materials import hard_material, is_solid, lame_ratios
from ..preconditioning.inspection.model import Term, cell_terms
from ..preconditioning.inspection.rule import Rule
from ..preconditioning.inspection.suitability import check_riesz, check_spaces, is_mixed_poisson
from ..preconditioning.inspection.tensors import magnitude, trace, transformed
from ..preconditioning.plans import plan_for
from .dual_norm import DualNorm
from .leak import remove_leak
from .locking import INCOMPRESSIBLE, unlocked
from .residual import Residual, assembled
from .walls import conditions_for

MAX_PECLET = 3
"""With more convection on a cell, for each degree, the estimate is over three times too large."""
NEGLIGIBLE = 1e-8
"""So much of a coefficient stands in for none, where a norm needs one."""


@dataclass
class Part:
    """A residual on some space, with its norm. All methods are collective."""

    norm: DualNorm
    load: Array
    share: Array | float = 1
    """How much of it counts on each owned cell. Another part has the rest."""

    def measure(self, is_local: bool) -> None:
        """Find the `error`, as the norm sees it, and the `squares` on the owned cells."""
        self.error, squares = self.norm.measure(self.load, is_local)
        self.squares = self.share * squares


def split_residual(residual: Residual) -> list[Part]:
    """Those of a residual, or OutOfReach on every rank. Collective."""
    coefficients = residual.coefficients
    check_spaces(coefficients)
    if len(coefficients.form.trial.parts) > 1:
        return _of_mixed_poisson(residual, _flux_field(coefficients))
    is_definite, fields = check_riesz(coefficients), coefficients.fields
    terms = _energy(coefficients, range(len(fields)))
    _check_convection(coefficients, terms)
    if residual.jacobian.structure().is_singular:
        return _in_two(residual, fields[0], terms)
    if is_solid(coefficients):
        return [_of_solid(residual, terms)]
    part = _on_own_space(residual, fields, terms)
    if is_definite:
        part.norm.rough = hard_material(coefficients).cells
    return [part]


def _of_solid(residual: Residual, terms: list[Term]) -> Part:
    """With as many degrees more as it takes not to lock."""
    fields, ratios = residual.coefficients.fields, lame_ratios(residual.coefficients)
    worst = max(largest(residual.mesh.comm, ratios), 1)
    definition = _richer(fields[0].definition)
    if worst > INCOMPRESSIBLE:
        definition = unlocked(residual, definition, ratios > INCOMPRESSIBLE)
    part = _on_own_space(residual, fields, terms, definition=definition)
    part.norm.floor /= worst  # It must be small beside μ, and α is mostly λ.
    part.norm.rough = hard_material(residual.coefficients).cells
    return part


def _flux_field(coefficients: Coefficients) -> int:
    """Which field of mixed Poisson is σ. Other systems are out of reach."""
    flux = int(coefficients.fields[0].definition.family == "DG")
    sigma, div, u = Quantity(flux, False), Quantity(flux, True), Quantity(1 - flux, False)
    coupling, own = {(div, u), (u, div)}, {(sigma, sigma), (div, div), (u, u)}
    if not is_mixed_poisson(coefficients) or not coupling <= coefficients.pairs() <= coupling | own:
        raise OutOfReach("it is a system other than mixed Poisson")
    is_definite = all(kind.is_definite for kind in plan_for(Rule(coefficients)).kinds)
    coefficients.refuse(not is_definite, "it has a negative or complex coefficient")
    return flux


def _of_mixed_poisson(residual: Residual, index: int) -> list[Part]:
    """For (K σ, τ) + b (u, div τ) + b (div σ, v) - c (u, v), whose field `index` is σ."""
    coefficients, comm = residual.coefficients, residual.mesh.comm
    flux, scalar = coefficients.fields[index], coefficients.fields[1 - index]
    terms = _energy(coefficients, [index])
    volumes = coefficients.unit(scalar.definition, False)
    b = np.abs(coefficients.means(Quantity(index, True), Quantity(1 - index, False)))
    c = np.abs(coefficients.tensors([1 - index], False))
    if most := largest(comm, c / volumes):
        # Without u, the equations are a problem in H(div), whose term in div σ has u's energy.
        stiffness = b**2 / np.maximum(c, NEGLIGIBLE * most * volumes)
        terms[1] = terms[1]._replace(tensors=terms[1].tensors + stiffness)
        parts = _in_two(residual, flux, terms)
    else:
        parts = [_on_potentials(residual, flux, terms)]
    P = space_of(residual.mesh, Definition("P", flux.definition.cell, flux.definition.degree + 1))
    primal = cell_terms(c, b**2 * np.linalg.inv(terms[0].tensors.T).T)
    norm = DualNorm(P, primal, [], coefficients.unit, hides_closed=True)
    return [*parts, Part(norm, assembled(residual.on(scalar, ufl.TestFunction(P)), P))]


def _in_two(residual: Residual, field: Unknown, terms: list[Term]) -> list[Part]:
    """One part that hardly sees the closed fields, and one for those of them that have energy."""
    comm, has_mass = residual.mesh.comm, np.zeros(len(terms[0].cells), bool)
    for term in terms:
        has_mass[term.cells] |= (trace(term.tensors) > 0) & (not term.derivative)
    if field.definition.proxy == "curl" and on_any_rank(comm, not has_mass.all()):
        Q = space_of(residual.mesh, _richer(field.definition).potential)
        remove_leak(residual, Q, has_mass)
    rest = _on_own_space(residual, [field], terms, hides_closed=True)
    if not on_any_rank(comm, has_mass.any()):
        return [rest]
    # The first part has divided their residual by β + added, and it must be divided by β.
    closed = _on_potentials(residual, field, terms)
    added = trace(rest.norm.added_mass(True))
    closed.share = added / (added + trace(terms[0].tensors))
    return [rest, closed]


def _on_own_space(
    residual: Residual,
    fields: Sequence[Unknown],
    terms: list[Term],
    hides_closed: bool = False,
    definition: Definition | None = None,
) -> Part:
    W = space_like(fields[0].layout.space, definition or _richer(fields[0].definition))
    bcs = conditions_for(W, fields, residual.bcs)
    norm = DualNorm(W, terms, bcs, residual.coefficients.unit, hides_closed)
    return Part(norm, assembled(residual.on(fields[0], ufl.TestFunction(W)), W))


def _on_potentials(residual: Residual, field: Unknown, terms: list[Term]) -> Part:
    """The term β (u, v) of the closed fields is the term (dp, dq) of their potentials."""
    definition = _richer(field.definition).potential
    unit = residual.coefficients.unit
    Q, turn = space_of(residual.mesh, definition), np.eye(definition.n)
    if (field.definition.proxy, definition.n) == ("div", 2):  # The curl is the turned gradient.
        turn = np.array([[0, 1], [-1, 0]])
    masses = [term._replace(derivative=True) for term in terms if not term.derivative]
    inside, *on_facets = (own._replace(tensors=transformed(own.tensors, turn)) for own in masses)
    # Where β vanishes, closed fields have no energy, and their residual does not count.
    has_energy, least = np.zeros(num_local(Q), bool), np.inf
    for term in (inside, *on_facets):
        beta = trace(term.tensors) / trace(unit(definition, True))[term.cells]
        functions = slice(None) if term.facet is None else has_trace(definition, term.facet)
        has_energy[Q.dofmap.list[term.cells[beta > 0]][:, functions]] = True
        least = min(least, least_positive(Q.mesh.comm, beta))
    least *= NEGLIGIBLE
    stiffness = inside.tensors + (trace(inside.tensors) == 0) * least * unit(definition, True)
    own = [*cell_terms(0 * unit(definition, False), stiffness), *on_facets]
    bcs = conditions_for(Q, [field], residual.bcs)
    load = assembled(residual.on_closed(field, Q), Q) * shared_marks(Q, has_energy)[: num_owned(Q)]
    return Part(DualNorm(Q, own, bcs, unit, hides_closed=True), load)


def _energy(coefficients: Coefficients, fields: Sequence[int]) -> list[Term]:
    terms = mean_terms(coefficients, fields)
    return [term._replace(tensors=magnitude(term.tensors)) for term in terms]


def _check_convection(coefficients: Coefficients, terms: list[Term]) -> None:
    """The norm leaves out terms that pair a value with a derivative, as q(u) grad u has them."""
    pairs = [pair for pair in coefficients.pairs() if pair[0].derivative != pair[1].derivative]
    squares = sum((np.abs(coefficients.means(*pair)) ** 2).sum(axis=(0, 1)) for pair in pairs)
    mass, stiffness = (trace(term.tensors) for term in terms[:2])
    degree = coefficients.fields[0].definition.degree
    limit = MAX_PECLET**2 * stiffness * (degree**2 * stiffness + mass)
    if on_any_rank(coefficients.mesh.comm, (squares > limit).any()):
        raise OutOfReach("a term that pairs a value with a derivative outweighs those of an energy")


def _richer(definition: Definition) -> Definition:
    family, degree = definition.family, definition.degree
    if degree >= max_degree(family, definition.cell, definition.scaling, definition.dtype):
        raise ValueError(
            f"error_indicators tests the residual with one degree more, and {degree} is the "
            f'highest degree of "{family}" on this cell. Use a lower one.'
        )
    # On an interval, one degree adds one function, to which symmetry may make the error orthogonal.
    return replace(definition, degree=degree + 1 + (definition.n == 1), scaling="bernstein")
