"""Which preconditioner and which Krylov method a form gets."""

from collections.abc import Iterable
from typing import NamedTuple

from petsc4py import PETSc

from ..fem.aliases import Blocks
from ..fem.compiling import Compiler
from ..fem.lifetime import free_dropped, keep
from ..fem.parallel import OutOfReach, on_any_rank
from ..fem.periodic.spaces import Condition
from ..kernels.conditions import checked_conditions
from ..kernels.execution.blocks import BlockForm
from ..kernels.matrix_free import Operator
from .inspection.coefficients import Coefficients, Quantity
from .inspection.materials import hard_material
from .inspection.suitability import NO_WAVES, check_riesz, check_saddle, checked_fields
from .inspection.waves import coarse_degree, wavenumbers
from .riesz import Preconditioner, Riesz, SignedRiesz
from .saddle import BlockRiesz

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
    a: Blocks, bcs: Iterable[Condition] | None = None, *, petsc_options_prefix: str = ""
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
    if (flux := checked_fields(coefficients)) is not None:
        changes_sign = check_saddle(coefficients, flux)
        return Plan("minres", BlockRiesz, "it is mixed Poisson", changes_sign=changes_sign)
    if any(row.derivative != column.derivative for row, column in coefficients.pairs()):
        raise OutOfReach("it pairs a value with a derivative")
    definite = Plan("cg", Riesz, "it is α (du, dv) + β (u, v), with no negative coefficient")
    plan = definite if check_riesz(coefficients) else _signed_plan(coefficients)
    if (material := hard_material(coefficients)).name:
        solve = "a direct solve in patches" if material.in_patches else "a direct solve"
        reason = f"{plan.reason}; its {material.name} gets {solve}, as that is cheaper"
        return plan._replace(reason=reason)
    return plan


def _signed_plan(coefficients: Coefficients) -> Plan:
    if coefficients.fields[0].definition.discontinuous:
        raise OutOfReach(NO_WAVES)
    if not on_any_rank(coefficients.mesh.comm, wavenumbers(coefficients).any()):
        return Plan("gmres", SignedRiesz, "it is α (du, dv) + β (u, v) without waves")
    if (degree := coarse_degree(coefficients)) is None:
        raise OutOfReach(
            "it is indefinite, and no coarse space of a lower degree than the element's resolves "
            "its waves on this mesh"
        )
    reason = f"it has waves, which a coarse space of degree {degree} resolves"
    return Plan("gmres", SignedRiesz, reason, degree)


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
