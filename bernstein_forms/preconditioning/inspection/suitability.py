"""Whether a form is α (du, dv) + β (u, v), as its coefficients show.

All functions are collective. The checks raise OutOfReach on every rank, with the reason.
"""

from collections.abc import Sequence

import basix
import numpy as np

from ...fem.geometry import diameter
from ...fem.parallel import OutOfReach, on_any_rank
from . import tensors
from .averaging import MASSLESS
from .coefficients import Coefficients, Quantity, is_mirrored

LOWEST = 10
"""About the square of the lowest wavenumber, times that of the domain's size: π²."""
MAX_STRENGTH = 10
"""Of a term that no block has, over the norms on its sides. For convection that is a Péclet number
of about 30, which adds a third to the iterations."""
NO_WAVES = "it is indefinite, and no wave problem"


def check_spaces(coefficients: Coefficients) -> None:
    """Check that the kernels have all of a square form, so that its coefficients are known."""
    form = coefficients.form
    if not form.is_square:
        raise OutOfReach("its test and trial spaces differ")
    if form.obstacle:
        raise OutOfReach(
            f"a term goes through FFCx and DOLFINx's assembly, because {form.obstacle}"
        )
    if not form.is_finite():
        raise OutOfReach("its coefficients are not finite")
    layouts = form.test.layouts
    if any(None in own.components or own.mesh is not coefficients.mesh for own in layouts):
        raise OutOfReach("a field has a built-in element, or another mesh")


def is_mixed_poisson(coefficients: Coefficients) -> bool:
    """Whether its fields are one in H(div) and one in "DG". That costs as little as one field."""
    kinds = [field.definition.proxy or field.definition.family for field in coefficients.fields]
    return sorted(kinds) == ["DG", "div"]


def check_riesz(coefficients: Coefficients, may_vanish: bool = False) -> bool:
    """Check the terms (du, dv) and (u, v) of one element. Tell whether they are symmetric, and have
    no negative or complex part. A field of a system `may_vanish` on some cells."""
    comm, fields = coefficients.mesh.comm, range(len(coefficients.fields))
    check_facet_terms(coefficients)
    is_definite = _is_positive(coefficients, fields)
    for field in fields:
        mass, stiffness = (coefficients.tensors([field], d) for d in (False, True))
        if not is_definite:
            mass, stiffness = tensors.magnitude(mass), tensors.magnitude(stiffness)
        has_mass, has_stiffness = map(tensors.is_definite, (mass, stiffness))
        if coefficients.fields[field].definition.proxy:
            is_massless = tensors.trace(mass) <= MASSLESS * tensors.trace(stiffness)
            coefficients.refuse(~(has_mass | is_massless), "its term (u, v) is degenerate")
        is_absent = may_vanish & (tensors.trace(mass) + tensors.trace(stiffness) == 0)
        coefficients.refuse(~(has_mass | has_stiffness | is_absent), "it vanishes on some cells")
    if not is_definite:
        coefficients.refuse(_is_very_skew(coefficients), "it is far from symmetric")
        alpha = tensors.trace(coefficients.tensors(fields, True))
        real = alpha.real[alpha.imag == 0]
        if all(on_any_rank(comm, (sign * real > 0).any()) for sign in (1, -1)):
            raise OutOfReach(NO_WAVES)
    return is_definite


def is_semidefinite(coefficients: Coefficients, fields: Sequence[int], sign: float) -> bool:
    """Whether they show that the block of some fields, times a sign, is positive semidefinite."""
    own = [pair for pair in coefficients.pairs() if {pair[0].field, pair[1].field} <= set(fields)]
    if on_any_rank(coefficients.mesh.comm, any(a.derivative != b.derivative for a, b in own)):
        return False
    try:
        check_facet_terms(coefficients)
    except OutOfReach:
        return False
    return _is_positive(coefficients, fields, sign)


def _is_very_skew(coefficients: Coefficients) -> bool:
    """Whether a tensor's skew part outweighs the rest, as that of a Hermitian positive one cannot.

    In H1, α bounds the term (u, v) too.
    """
    first, fields = coefficients.fields[0].definition, range(len(coefficients.fields))
    lowest = LOWEST * abs(coefficients.scalars(True)) / diameter(coefficients.mesh) ** 2
    for derivative in (False, True):
        block = coefficients.tensors(fields, derivative)
        if is_mirrored(block, block):
            continue
        bound, skew = tensors.magnitude(block), (block - block.transpose(1, 0, 2)) / 2
        if not (derivative or first.proxy):
            bound += MAX_STRENGTH * lowest * coefficients.unit(first, False, len(fields))
        skew = skew.real + skew.imag
        both = np.concatenate([np.hstack([bound, skew]), np.hstack([-skew, bound])])
        if not tensors.is_semidefinite(both).all():
            return True
    return False


def check_facet_terms(coefficients: Coefficients) -> None:
    """They may pair values, or the derivatives of the traces, as a thin film does."""
    for row, column in sorted(coefficients.pairs(on_facets=True)):
        if row.derivative != column.derivative:
            raise OutOfReach("a term on facets pairs a value with a derivative")
        if row.derivative:
            is_across = not _is_tangential(coefficients, row, column)
            coefficients.refuse(is_across, "a term on facets has a derivative across them")


def _is_tangential(coefficients: Coefficients, row: Quantity, column: Quantity) -> bool:
    """Whether a term sees only the derivative of the trace: grad along it, or the normal curl."""
    definition = coefficients.fields[column.field].definition
    if definition.family != "P" and (definition.proxy, definition.n) != ("curl", 3):
        return False
    for facet, normal in enumerate(basix.cell.facet_normals(coefficients.mesh.basix_cell())):
        block = coefficients.means(row, column, facet)
        unseen = np.cross(normal, np.eye(3)) if definition.proxy else normal[None]
        seen, whole = (np.abs(b).sum(axis=(0, 1)) for b in (unseen @ block, block))
        if (seen > tensors.ROUND_OFF**0.5 * whole).any():
            return False
    return True


def _is_positive(coefficients: Coefficients, fields: Sequence[int], sign: float = 1) -> bool:
    """Whether the form is real, and some fields' own blocks are symmetric and >= 0."""
    blocks = [sign * coefficients.tensors(fields, derivative) for derivative in (False, True)]
    for derivative, facet in coefficients.facet_terms():
        block = sign * coefficients.tensors(fields, derivative, facet)
        blocks.append(block[:, :, block.any(axis=(0, 1))])
    is_skew = not all(is_mirrored(block, block) for block in blocks)
    if on_any_rank(coefficients.mesh.comm, is_skew or not coefficients.is_real):
        return False
    ends = (end for field in fields for d in (False, True) for end in coefficients.ranges(field, d))
    is_negative = any((sign * values < 0).any() for values in ends)
    is_negative = is_negative or not all(tensors.is_semidefinite(block).all() for block in blocks)
    return not on_any_rank(coefficients.mesh.comm, is_negative)
