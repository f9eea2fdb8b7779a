"""Whether the preconditioner suits a form, and which one."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from petsc4py import PETSc

import basix
import numpy as np

from ..fem.compiling import Compiler
from ..fem.lifetime import free_dropped, keep
from ..fem.parallel import OutOfReach, on_any_rank
from ..fem.periodic.spaces import Condition
from ..kernels.conditions import checked_conditions
from ..kernels.execution.blocks import BlockForm
from ..kernels.matrix_free import Operator
from . import tensors
from .coefficients import Coefficients, Quantity, is_mirrored
from .materials import hard_material
from .model import MASSLESS
from .riesz import Preconditioner, Riesz, SignedRiesz
from .saddle import BlockRiesz, flux_field
from .waves import coarse_degree, wavenumbers

DIRECT_WAVES = range(1_000, 100_000)
"""The unknowns for `are_factors_cheaper`. With fewer, either way takes milliseconds. With more,
memory counts for more than time."""


class Plan(NamedTuple):
    """An iterative method for a form."""

    krylov: str
    preconditioner: type[Preconditioner]
    reason: str
    coarse_degree: int = 0
    """For waves, the degree of the coarse space."""
    changes_sign: bool = False
    """Whether the scalar equation of mixed Poisson needs the other sign to be symmetric."""


def preconditioner(
    a: Any, bcs: Iterable[Condition] | None = None, *, petsc_options_prefix: str = ""
) -> PETSc.PC:
    """The preconditioner of `LinearProblem`, to give to a KSP with `ksp.setPC`. Collective.

    It is built at once, for the present coefficients and phases. It is Hermitian and positive
    definite unless a coefficient is negative or complex. Its operator is `operator(a, bcs)` until
    the KSP gets another.

    Args:
        a: α (du, dv) + β (u, v) in H1, H(curl) or H(div), or mixed Poisson. Any other form gets a
            ValueError that says what is out of reach.
        bcs: The Dirichlet and periodic conditions.
        petsc_options_prefix: The coarse solver reads the options `<prefix>coarse_...`.
    """
    bcs, form = checked_conditions(bcs), BlockForm(a, Compiler())
    free_dropped(form.comm)
    form.update()
    coefficients = Coefficients(form)
    try:
        plan = plan_for(coefficients)
        context = plan.preconditioner(petsc_options_prefix, plan.coarse_degree)
        context.update(coefficients, bcs)
    except OutOfReach as reason:
        raise ValueError(f"The preconditioner does not suit this form: {reason}.") from None
    pc = keep(PETSc.PC().createPython(context, form.comm))
    pc.setOptionsPrefix(petsc_options_prefix or None)
    pc.setOperators(Operator(form, bcs).as_matrix())
    return pc


def plan_for(coefficients: Coefficients) -> Plan:
    """The method for a form, or OutOfReach on every rank."""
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
            return _riesz_plan(coefficients)
        if (flux := flux_field(coefficients)) is not None:
            return _saddle_plan(coefficients, flux)
    raise OutOfReach('its space is mixed other than as H(div) with "DG"')


def _riesz_plan(coefficients: Coefficients) -> Plan:
    if any(row.derivative != column.derivative for row, column in coefficients.pairs()):
        raise OutOfReach("it pairs a value with a derivative")
    fields = range(len(coefficients.fields))
    _check_facet_terms(coefficients, fields)
    is_definite = _is_positive(coefficients, fields)
    for field in fields:
        mass, stiffness = (
            coefficients.tensors([field], derivative) for derivative in (False, True)
        )
        if not is_definite:
            mass, stiffness = tensors.magnitude(mass), tensors.magnitude(stiffness)
        has_mass, has_stiffness = tensors.is_definite(mass), tensors.is_definite(stiffness)
        if coefficients.fields[field].definition.proxy:
            is_massless = tensors.trace(mass) < MASSLESS * tensors.trace(stiffness)
            _refuse(
                coefficients, not (has_mass | is_massless).all(), "its term (u, v) is degenerate"
            )
        _refuse(coefficients, not (has_mass | has_stiffness).all(), "it vanishes on some cells")
    definite = Plan("cg", Riesz, "it is α (du, dv) + β (u, v), with no negative coefficient")
    plan = definite if is_definite else _signed_plan(coefficients)
    if (material := hard_material(coefficients)).name:
        solve = "a direct solve in patches" if material.in_patches else "a direct solve"
        reason = f"{plan.reason}; its {material.name} gets {solve}, as that is cheaper"
        return plan._replace(reason=reason)
    return plan


def _signed_plan(coefficients: Coefficients) -> Plan:
    comm, fields = coefficients.mesh.comm, range(len(coefficients.fields))
    alpha = tensors.trace(coefficients.tensors(fields, True))
    signs = [
        on_any_rank(comm, ((sign * alpha.real > 0) & (alpha.imag == 0)).any()) for sign in (1, -1)
    ]
    if all(signs) or coefficients.fields[0].definition.discontinuous:
        raise OutOfReach("it is indefinite, and no wave problem")
    if not on_any_rank(comm, wavenumbers(coefficients).any()):
        return Plan("gmres", SignedRiesz, "it is α (du, dv) + β (u, v) without waves")
    if (degree := coarse_degree(coefficients)) is None:
        raise OutOfReach(
            "it is indefinite, and no coarse space of a lower degree than the element's resolves "
            "its waves on this mesh"
        )
    reason = f"it has waves, which a coarse space of degree {degree} resolves"
    return Plan("gmres", SignedRiesz, reason, degree)


def _saddle_plan(coefficients: Coefficients, flux: int) -> Plan:
    sigma, div, u = Quantity(flux, False), Quantity(flux, True), Quantity(1 - flux, False)
    coupling = {(div, u), (u, div)}
    if not coupling <= coefficients.pairs() <= {*coupling, (sigma, sigma), (div, div), (u, u)}:
        raise OutOfReach("it does not have the terms of mixed Poisson")
    vector, scalar = (coefficients.fields[i].definition for i in (flux, 1 - flux))
    if scalar.degree >= vector.degree:
        raise OutOfReach("its pair of spaces is not stable")
    _check_facet_terms(coefficients, [flux])
    if not _is_positive(coefficients, [flux]):
        raise OutOfReach("it has a negative or complex coefficient, so it may be indefinite")
    has_mass, b = tensors.is_definite(coefficients.means(sigma, sigma)), coefficients.means(div, u)
    _refuse(coefficients, not has_mass.all(), "its term (σ, τ) is not positive on all cells")
    _refuse(coefficients, not b.all(), "its term (u, div τ) vanishes on some cells")
    for sign in (1, -1):
        if not on_any_rank(
            coefficients.mesh.comm, not is_mirrored(b, coefficients.means(u, div), sign)
        ):
            is_wave = (sign * np.array(coefficients.ranges(*u)) > 0).any()
            _refuse(coefficients, is_wave, "it is of Helmholtz type")
            return Plan("minres", BlockRiesz, "it is mixed Poisson", changes_sign=sign < 0)
    raise OutOfReach("it is not symmetric")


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


def are_factors_cheaper(coefficients: Coefficients) -> bool:
    """Whether a form is a small wave problem of low degree, on intervals or triangles.

    Its coarse space is factorised anyway, and is not much smaller than the whole.
    """
    form, fields, comm = coefficients.form, coefficients.fields, coefficients.mesh.comm
    if len(fields) != 1 or not form.is_square or form.obstacle:
        return False
    if (Quantity(0, False),) * 2 not in coefficients.pairs():
        return False
    definition = fields[0].definition
    is_small = comm.allreduce(form.trial.size) in DIRECT_WAVES
    if definition.n > 2 or definition.degree > 2 or not is_small or not form.is_finite():
        return False
    return on_any_rank(comm, wavenumbers(coefficients).any())


def has_known_kernel(coefficients: Coefficients) -> bool:
    """Whether a form is definite but for closed fields, so that others are not in its kernel."""
    try:
        return plan_for(coefficients).krylov == "cg"
    except OutOfReach:
        return False


def sign_of(coefficients: Coefficients) -> int:
    """1 if they show that a form is positive semidefinite, -1 if one is negative, and else 0.

    A form with terms on dS never gets -1: a negative sheet is no reason to refuse it.
    """
    comm, pairs = coefficients.mesh.comm, coefficients.pairs()
    try:
        if on_any_rank(comm, not coefficients.is_real):
            return 0
        if not _is_positive(coefficients, range(len(coefficients.fields))):
            has_sheets = any(block.sheets for block in coefficients.form.blocks.values())
            return 0 if has_sheets else -1
        _check_facet_terms(coefficients, range(len(coefficients.fields)))
    except OutOfReach:
        return 0
    is_mixed = any(row.derivative != column.derivative for row, column in pairs)
    return int(not (is_mixed or coefficients.form.obstacle))


def _is_positive(coefficients: Coefficients, fields: Sequence[int]) -> bool:
    """Whether the form is real, and some fields' own blocks, which must be symmetric, are >= 0."""
    blocks = [coefficients.tensors(fields, derivative) for derivative in (False, True)]
    for derivative, facet in coefficients.facet_terms():
        block = coefficients.tensors(fields, derivative, facet)
        blocks.append(block[:, :, block.any(axis=(0, 1))])
    _refuse(coefficients, not all(is_mirrored(b, b) for b in blocks), "it is not symmetric")
    if on_any_rank(coefficients.mesh.comm, not coefficients.is_real):
        return False
    least = (coefficients.ranges(field, d)[0] for field in fields for d in (False, True))
    is_negative = any((values < 0).any() for values in least)
    is_negative = is_negative or not all(tensors.is_semidefinite(block).all() for block in blocks)
    return not on_any_rank(coefficients.mesh.comm, is_negative)


def _refuse(coefficients: Coefficients, condition: object, reason: str) -> None:
    if on_any_rank(coefficients.mesh.comm, condition):
        raise OutOfReach(reason)
