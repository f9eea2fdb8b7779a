"""Whether a form is α (du, dv) + β (u, v) or mixed Poisson, as its coefficients show.

All functions are collective. The checks raise OutOfReach on every rank, with the reason.
"""

from collections.abc import Sequence

import basix
import numpy as np

from ...fem.parallel import OutOfReach, on_any_rank
from . import tensors
from .averaging import MASSLESS
from .coefficients import Coefficients, Quantity, is_mirrored

NO_WAVES = "it is indefinite, and no wave problem"


def flux_field(coefficients: Coefficients) -> int | None:
    """Which field is in H(div), if the fields are that and "DG"."""
    definitions = [field.definition for field in coefficients.fields]
    for flux in range(2 if len(definitions) == 2 else 0):
        vector, scalar = definitions[flux], definitions[1 - flux]
        if vector.proxy == "div" and not vector.discontinuous and scalar.family == "DG":
            return flux
    return None


def checked_fields(coefficients: Coefficients) -> int | None:
    """The flux if the fields are those of mixed Poisson, and None if they share one element."""
    form = coefficients.form
    if not form.is_square:
        raise OutOfReach("its test and trial spaces differ")
    if form.obstacle:
        raise OutOfReach(
            f"a term goes through FFCx and DOLFINx's assembly, because {form.obstacle}"
        )
    if not form.is_finite():
        raise OutOfReach("its coefficients are not finite")
    layouts, fields = form.test.layouts, coefficients.fields
    if all(None not in part.components and part.mesh is coefficients.mesh for part in layouts):
        is_blocked = len(layouts) == 1 and not layouts[0].space.ufl_element().is_mixed
        if len(fields) == 1 or is_blocked:
            return None
        if (flux := flux_field(coefficients)) is not None:
            return flux
    raise OutOfReach('its space is mixed other than as H(div) with "DG"')


def check_riesz(coefficients: Coefficients) -> bool:
    """Check the terms (du, dv) and (u, v). Tell whether they have no negative or complex part."""
    comm, fields = coefficients.mesh.comm, range(len(coefficients.fields))
    _check_facet_terms(coefficients, fields)
    is_definite = _is_positive(coefficients, fields)
    for field in fields:
        mass, stiffness = (
            coefficients.tensors([field], derivative) for derivative in (False, True)
        )
        if not is_definite:
            mass, stiffness = tensors.magnitude(mass), tensors.magnitude(stiffness)
        has_mass = tensors.is_definite(mass)
        has_stiffness = tensors.is_definite(stiffness)
        if coefficients.fields[field].definition.proxy:
            is_massless = tensors.trace(mass) < MASSLESS * tensors.trace(stiffness)
            _refuse(
                coefficients, not (has_mass | is_massless).all(), "its term (u, v) is degenerate"
            )
        _refuse(coefficients, not (has_mass | has_stiffness).all(), "it vanishes on some cells")
    if not is_definite:
        alpha = tensors.trace(coefficients.tensors(fields, True))
        real = alpha.real[alpha.imag == 0]
        if all(on_any_rank(comm, (sign * real > 0).any()) for sign in (1, -1)):
            raise OutOfReach(NO_WAVES)
    return is_definite


def check_saddle(coefficients: Coefficients, flux: int) -> bool:
    """Check for mixed Poisson. Tell whether its scalar equation needs the other sign."""
    sigma = Quantity(flux, False)
    div = Quantity(flux, True)
    u = Quantity(1 - flux, False)
    coupling = {(div, u), (u, div)}
    if not coupling <= coefficients.pairs() <= {*coupling, (sigma, sigma), (div, div), (u, u)}:
        raise OutOfReach("it does not have the terms of mixed Poisson")
    vector, scalar = (coefficients.fields[i].definition for i in (flux, 1 - flux))
    if scalar.degree >= vector.degree:
        raise OutOfReach("its pair of spaces is not stable")
    _check_facet_terms(coefficients, [flux])
    if not _is_positive(coefficients, [flux]):
        raise OutOfReach("it has a negative or complex coefficient, so it may be indefinite")
    has_mass = tensors.is_definite(coefficients.means(sigma, sigma))
    b = coefficients.means(div, u)
    _refuse(coefficients, not has_mass.all(), "its term (σ, τ) is not positive on all cells")
    _refuse(coefficients, not b.all(), "its term (u, div τ) vanishes on some cells")
    for sign in (1, -1):
        if not on_any_rank(
            coefficients.mesh.comm, not is_mirrored(b, coefficients.means(u, div), sign)
        ):
            is_wave = (sign * np.array(coefficients.ranges(*u)) > 0).any()
            _refuse(coefficients, is_wave, "it is of Helmholtz type")
            return sign < 0
    raise OutOfReach("it is not symmetric")


def is_semidefinite(coefficients: Coefficients, fields: Sequence[int], sign: float) -> bool:
    """Whether they show that the block of some fields, times a sign, is positive semidefinite."""
    own = [pair for pair in coefficients.pairs() if {pair[0].field, pair[1].field} <= set(fields)]
    if on_any_rank(coefficients.mesh.comm, any(a.derivative != b.derivative for a, b in own)):
        return False
    try:
        _check_facet_terms(coefficients, range(len(coefficients.fields)))
        return _is_positive(coefficients, fields, sign)
    except OutOfReach:
        return False


def _check_facet_terms(coefficients: Coefficients, fields: Sequence[int]) -> None:
    """They may pair values, or the derivatives of the traces, as a thin film does."""
    for row, column in sorted(coefficients.pairs(on_facets=True)):
        if row.derivative != column.derivative or not {row.field, column.field} <= set(fields):
            raise OutOfReach(
                "a term on facets couples two kinds of field, or pairs a value with a derivative"
            )
        if row.derivative:
            _refuse(
                coefficients,
                not _is_tangential(coefficients, row, column),
                "a term on facets has a derivative across them",
            )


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
    """Whether the form is real, and some fields' own blocks, which must be symmetric, are >= 0."""
    blocks = [sign * coefficients.tensors(fields, derivative) for derivative in (False, True)]
    for derivative, facet in coefficients.facet_terms():
        block = sign * coefficients.tensors(fields, derivative, facet)
        blocks.append(block[:, :, block.any(axis=(0, 1))])
    _refuse(coefficients, not all(is_mirrored(b, b) for b in blocks), "it is not symmetric")
    if on_any_rank(coefficients.mesh.comm, not coefficients.is_real):
        return False
    ends = (end for field in fields for d in (False, True) for end in coefficients.ranges(field, d))
    is_negative = any((sign * values < 0).any() for values in ends)
    is_negative = is_negative or not all(tensors.is_semidefinite(block).all() for block in blocks)
    return not on_any_rank(coefficients.mesh.comm, is_negative)


def _refuse(coefficients: Coefficients, condition: object, reason: str) -> None:
    if on_any_rank(coefficients.mesh.comm, condition):
        raise OutOfReach(reason)
