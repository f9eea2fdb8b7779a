"""Where the term (du, dv) of a form hides its term (u, v), from a residual or in round-off."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...fem.geometry import diameter
from ...fem.parallel import largest, least_positive, on_any_rank
from ...fem.types import Array
from .averaging import MASSLESS
from .coefficients import Coefficients, Quantity
from .couplings import Couplings
from .tensors import trace

VISIBLE = 1e-2
"""Where β L²/α is less, an error in a closed field leaves too little trace in the residual."""
INDIRECT = 1e-6
"""So much of an α counts that a field gets only through another, as E does through B. The field's
own rows show its error then, so that only round-off can hide β."""


class Hidden(NamedTuple):
    """A continuous element of ours in a form, whose mass term may be hidden or zero somewhere."""

    label: int
    visible_mass: float
    """The least β that the residual sees."""
    has_tiny_cells: bool
    """Whether a larger β is still near round-off on some cell."""
    is_held: bool
    """Whether other fields, such as a multiplier, give it a visible β on all cells."""
    is_weakly_held: bool
    """Whether on some cell they give it a hidden one, and it has none of its own."""
    aspect: float
    """About the largest aspect ratio of a cell, as its mass term feels it."""


class Structure(NamedTuple):
    """How far the terms (du, dv) of a form hide its terms (u, v)."""

    hidden: Sequence[Hidden] = ()
    is_singular: bool = False
    """Whether the matrix has a large kernel, as far as round-off can tell."""
    least_mass: float = np.inf
    """The least β that closed fields have, of their own or through others, over a visible one."""


def structure_of(coefficients: Coefficients, pinned: set[int]) -> Structure:
    """That of a square UFL form. Others have the default. Collective.

    `pinned` are the fields that have Dirichlet conditions, which in H1 leave no closed field.
    """
    form, groups = coefficients.form, coefficients.groups
    if not form.is_square or form.is_compiled:
        return Structure()
    comm, found, is_singular, least = form.comm, [], False, np.inf
    couplings = Couplings(coefficients)
    for i, (label, fields) in enumerate(groups.items()):
        space, _ = form.trial.parts[label]
        definition, mesh = coefficients.fields[fields[0]].definition, form.trial.spaces[space].mesh
        if definition.discontinuous or (definition.proxy and mesh.geometry.dim > definition.n):
            continue
        if mesh is not coefficients.mesh:  # FFCx has its terms, or they have other cells.
            found.append(Hidden(label, np.inf, True, False, False, 1))
            continue
        beta, alpha = (np.abs(coefficients.scalars(d, fields)) for d in (False, True))
        held, stiffened = (through_others(couplings, Quantity(i, d)) for d in (False, True))
        indirect, unit = np.nan_to_num(stiffened, posinf=0), VISIBLE / diameter(mesh) ** 2
        visible, in_all = (unit * largest(comm, alpha + c * indirect) for c in (INDIRECT, 1))
        masses = np.where(beta > 0, beta, held)
        if in_all and (definition.proxy or label not in pinned):
            least = min(least, least_positive(comm, masses) / in_all)
        mass, stiffness = (np.abs(trace(coefficients.tensors(fields, d))) for d in (False, True))
        is_lost = mass < 100 * MASSLESS * stiffness * coefficients.flatness(fields[0])
        is_weakly_held = (beta == 0) & (held > 0) & (held < visible)
        if form.obstacle and on_any_rank(comm, not alpha.all()):  # FFCx may have the stiffness.
            visible, is_lost[:] = np.inf, True
        is_loose = held < visible
        is_weak = (beta < visible) & (is_loose | (beta > 0))
        marks = is_weak, is_lost & (beta > 0), is_loose, is_weakly_held
        has_weak, has_tiny, has_loose, has_held = (on_any_rank(comm, m) for m in marks)
        is_shared = definition.proxy == "curl" and on_any_rank(comm, held[beta > 0].any())
        if has_weak or has_tiny or is_shared:
            aspect = max(largest(comm, coefficients.flatness(fields[0])), 1) ** 0.5
            is_held = len(groups) > 1 and visible > 0 and not has_loose
            found.append(Hidden(label, visible, has_tiny, is_held, has_held, aspect))
        if definition.proxy and len(form.trial.parts) == 1:
            is_singular = on_any_rank(comm, is_lost.any())
    return Structure(found, is_singular, least)


def through_others(couplings: Couplings, here: Quantity) -> Array:
    """The |β| or |α| by cell that a field gains, in smooth modes, if the others are eliminated.

    It is infinite where one of those has no term of its own.
    """
    total, length = 0 * np.abs(couplings.own(here.field)[0]), couplings.length
    for j in set(couplings.order) - {here.field}:
        beta, alpha = map(np.abs, couplings.own(j))
        there = sum(couplings.size(here, Quantity(j, d)) / length**d for d in (False, True))
        back = sum(couplings.size(Quantity(j, d), here) / length**d for d in (False, True))
        own, both = beta + alpha / length**2, there * back
        total += np.divide(both, own, out=np.where(both > 0, np.inf, 0), where=own > 0)
    return total
