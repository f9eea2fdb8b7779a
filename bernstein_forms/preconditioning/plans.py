"""Which preconditioner and which Krylov method a form gets."""

from collections.abc import Iterable
from math import factorial
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np

from ..fem.compiling import Compiler
from ..fem.geometry import diameter, relative_volumes
from ..fem.lifetime import free_dropped, keep
from ..fem.parallel import OutOfReach, on_any_rank
from ..fem.periodic.spaces import Condition
from ..fem.types import Blocks
from ..kernels.conditions import checked_conditions
from ..kernels.execution.blocks import BlockForm
from ..kernels.matrix_free import Operator
from .blocks import Kind, Preconditioner
from .inspection.balance import equation_factors
from .inspection.coefficients import Coefficients, is_mirrored
from .inspection.materials import hard_material
from .inspection.rule import Block, Rule
from .inspection.suitability import NO_WAVES, check_riesz, check_spaces, is_mixed_poisson
from .inspection.waves import coarse_degree, wavenumbers

DIRECT_WAVES = range(1_000, 100_000)
"""The unknowns of a wave problem of low degree in 1D or 2D that gets factors. With fewer, either
way takes milliseconds. With more, memory counts for more than time."""
DIRECT_SYSTEMS = {1: np.inf, 2: 150_000, 3: 4_000}
"""By dimension, the most unknowns of a compact system that gets factors. Up to there they take at
most twice as long for one solve, and far less for each further one."""
CHEAPER = "and at its size factors are cheaper"


class Plan(NamedTuple):
    """An iterative method for a form."""

    krylov: str
    kinds: tuple[Kind, ...]
    is_triangular: bool
    reason: str


def preconditioner(
    a: Blocks, bcs: Iterable[Condition] | None = None, *, petsc_options_prefix: str = ""
) -> PETSc.PC:
    """The preconditioner of `LinearProblem`, to give to a KSP with `ksp.setPC`. Collective.

    It is built at once, for the present coefficients and phases. It is Hermitian and positive
    definite unless a coefficient is negative or complex. Its operator is `operator(a, bcs)` until
    the KSP gets another.

    Args:
        a: α (du, dv) + β (u, v) in H1, H(curl) or H(div), or a system of such fields. A form
            that it does not suit gets a ValueError that says why.
        bcs: The Dirichlet and periodic conditions.
        petsc_options_prefix: The coarse solver reads the options `<prefix>coarse_...`.
    """
    bcs, form = checked_conditions(bcs), BlockForm(a, Compiler())
    free_dropped(form.comm)
    form.update()
    try:
        rule = Rule(Coefficients(form))
        context = Preconditioner(petsc_options_prefix, plan_for(rule).kinds)
        context.update(rule, operator := Operator(form, bcs))
    except OutOfReach as reason:
        raise ValueError(f"The preconditioner does not suit this form: {reason}.") from None
    pc = keep(PETSc.PC().createPython(context, form.comm))
    pc.setOptionsPrefix(petsc_options_prefix or None)
    pc.setOperators(operator.as_matrix())
    return pc


def plan_for(rule: Rule) -> Plan:
    """The method for a form, or OutOfReach on every rank."""
    count = len(rule.couplings.groups)
    kinds = tuple(_kind_of(block, may_vanish=count > 1) for block in rule.blocks)
    is_definite, degree = all(k.is_definite for k in kinds), max(k.wave_degree for k in kinds)
    if count > 1:
        is_plain = is_definite and not rule.is_triangular
        is_hermitian = is_plain and rule.couplings.is_hermitian(equation_factors(rule))
        krylov = "minres" if is_hermitian else "gmres"
        reason = f"each of its {count} fields has a block α (du, dv) + β (u, v) that bounds it"
    elif is_definite and rule.blocks[0].coefficients is rule.coefficients:
        krylov, reason = "cg", "it is α (du, dv) + β (u, v), with no negative coefficient"
    else:
        krylov, reason = "gmres", "it is α (du, dv) + β (u, v) without waves"
    if degree:
        reason = f"it has waves, which a coarse space of degree {degree} resolves"
    for material in (hard_material(block.coefficients) for block in rule.blocks):
        if material.name:
            solve = "a direct solve in patches" if material.in_patches else "a direct solve"
            reason += f"; its {material.name} gets {solve}, as that is cheaper"
    return Plan(krylov, kinds, rule.is_triangular, reason)


def _kind_of(block: Block, may_vanish: bool) -> Kind:
    own, comm, degree = block.coefficients, block.coefficients.mesh.comm, 0
    is_definite, fields = check_riesz(own, may_vanish), range(len(own.fields))
    if not is_definite and own.fields[0].definition.discontinuous:
        raise OutOfReach(NO_WAVES)
    if not is_definite and on_any_rank(comm, wavenumbers(own).any()):
        degree = coarse_degree(own)
    terms = [own.tensors(fields, derivative) for derivative in (False, True)]
    is_symmetric = is_definite or not on_any_rank(comm, not all(is_mirrored(t, t) for t in terms))
    is_mass = may_vanish and not on_any_rank(comm, terms[1].any())
    return Kind(block.field, is_definite, is_symmetric, is_mass, block.is_coarse, degree)


def check_size(coefficients: Coefficients) -> None:
    """Raise OutOfReach if factors are cheaper for a form of its size. Collective.

    Those of a system cost more than they would in a cube with fewer unknowns, if it is slender. The
    coarse space of a wave at a low degree is factorised anyway, and is not much smaller.
    """
    check_spaces(coefficients)
    mesh, pairs, groups = coefficients.mesh, coefficients.pairs(), coefficients.groups.values()
    unknowns, n = mesh.comm.allreduce(coefficients.form.trial.size), mesh.topology.dim
    definitions = [coefficients.fields[group[0]].definition for group in groups]
    if len(groups) > 1 and not is_mixed_poisson(coefficients):
        what = "it has several fields"
    elif len(groups) == 1 and any(row.derivative != column.derivative for row, column in pairs):
        what = "it pairs a value with a derivative"
    else:
        is_low = len(coefficients.fields) == 1 and max(n, definitions[0].degree) <= 2
        if is_low and unknowns in DIRECT_WAVES:
            coefficients.refuse(wavenumbers(coefficients), f"it is indefinite, {CHEAPER}")
        return
    filling = mesh.comm.allreduce(relative_volumes(mesh).sum()) / factorial(n) / diameter(mesh) ** n
    if unknowns * filling**0.5 < DIRECT_SYSTEMS[n]:
        raise OutOfReach(f"{what}, {CHEAPER}")
