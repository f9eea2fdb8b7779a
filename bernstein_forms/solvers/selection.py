"""Whether the preconditioner suits a form, and which one."""

from collections.abc import Iterable
from typing import Any, NamedTuple

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..elements.naming import max_degree
from ..fem.compiling import Compiler
from ..fem.dofs import constrained
from ..fem.parallel import OutOfReach, on_any_rank
from ..kernels.assembly import checked_conditions
from ..kernels.blocks import BlockForm
from ..kernels.matrix_free import Operator
from .coefficients import ROUND_OFF, Coefficients, Quantity
from .riesz import Preconditioner, Riesz
from .saddle import BlockRiesz, Symmetrised, flux_field
from .schwarz import potential_of


class Plan(NamedTuple):
    """An iterative method for a form."""

    krylov: str
    operator: type[Operator]
    preconditioner: type[Preconditioner]
    reason: str


def preconditioner(
    a: Any, bcs: Iterable[fem.DirichletBC] | None = None, *, petsc_options_prefix: str = ""
) -> PETSc.PC:
    """The preconditioner of `LinearProblem`, to give to a KSP with `ksp.setPC`. Collective.

    It is symmetric and positive definite, and is built at once, for the present coefficients.
    Its operator is `operator(a, bcs)` until the KSP gets another.

    Args:
        a: α (du, dv) + β (u, v) in H1, H(curl) or H(div), or mixed Poisson. Any other form gets a
            ValueError that says what is out of reach.
        bcs: The Dirichlet conditions.
        petsc_options_prefix: The coarse solver reads the options `<prefix>coarse_...`.
    """
    bcs, form = checked_conditions(bcs), BlockForm(a, Compiler())
    form.update()
    coefficients = Coefficients(form)
    try:
        context = plan_for(coefficients, bcs).preconditioner(petsc_options_prefix)
        context.update(coefficients, bcs)
    except OutOfReach as reason:
        raise ValueError(f"The preconditioner does not suit this form: {reason}.") from None
    pc = PETSc.PC().createPython(context, form.comm)
    pc.setOptionsPrefix(petsc_options_prefix or None)
    pc.setOperators(Operator(form, bcs).as_matrix())
    return pc


def plan_for(coefficients: Coefficients, bcs: list[fem.DirichletBC]) -> Plan:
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
    _refuse(coefficients, not coefficients.is_real(), "it has complex coefficients")
    layouts = form.test.layouts
    if all(
        None not in part.components and part.space.mesh is coefficients.mesh for part in layouts
    ):
        if len(coefficients.fields) == 1:
            return _riesz_plan(coefficients, bcs)
        if (flux := flux_field(coefficients)) is not None:
            return _saddle_plan(coefficients, flux)
    raise OutOfReach('its space is blocked, or mixed other than as H(div) with "DG"')


def _riesz_plan(coefficients: Coefficients, bcs: list[fem.DirichletBC]) -> Plan:
    field, value, derivative = coefficients.fields[0], Quantity(0, False), Quantity(0, True)
    if not coefficients.pairs <= {(value, value), (derivative, derivative)}:
        raise OutOfReach("it pairs a value with a derivative")
    if (p := potential_of(field.definition)) and p.degree > max_degree(
        "P", p.cell, p.scaling, p.dtype
    ):
        raise OutOfReach(f'its potential would be "P" of degree {p.degree}, which is too high')
    has_mass, has_stiffness = (_definite_cells(coefficients, q) for q in (value, derivative))
    if field.definition.family == "P":
        _refuse(coefficients, not (has_mass | has_stiffness).all(), "it vanishes on some cells")
        is_held = has_mass.any() or constrained(field.layout.space, bcs).any()
        if not on_any_rank(coefficients.mesh.comm, is_held):
            raise OutOfReach("it is singular, with neither a term (u, v) nor a Dirichlet condition")
    else:
        _refuse(coefficients, not has_mass.all(), "its term (u, v) is not positive on all cells")
    return Plan("cg", Operator, Riesz, "it is α (du, dv) + β (u, v) with positive coefficients")


def _saddle_plan(coefficients: Coefficients, flux: int) -> Plan:
    sigma, div, u = Quantity(flux, False), Quantity(flux, True), Quantity(1 - flux, False)
    coupling = {(div, u), (u, div)}
    if not coupling <= coefficients.pairs <= {*coupling, (sigma, sigma), (div, div), (u, u)}:
        raise OutOfReach("it does not have the terms of mixed Poisson")
    vector, scalar = (coefficients.fields[i].definition for i in (flux, 1 - flux))
    if scalar.degree >= vector.degree:
        raise OutOfReach("its pair of spaces is not stable")
    has_mass, is_coupled = _definite_cells(coefficients, sigma), coefficients.means(div, u)
    _refuse(coefficients, not has_mass.all(), "its term (σ, τ) is not positive on all cells")
    _refuse(coefficients, not is_coupled.all(), "its term (u, div τ) vanishes on some cells")
    _definite_cells(coefficients, div)
    for sign, operator in [(1, Operator), (-1, Symmetrised)]:
        if not on_any_rank(coefficients.mesh.comm, not coefficients.is_symmetric(div, u, sign)):
            is_wave = coefficients.is_negative_somewhere(u, -sign)
            _refuse(coefficients, is_wave, "it is of Helmholtz type")
            return Plan("minres", operator, BlockRiesz, "it is mixed Poisson")
    raise OutOfReach("it is not symmetric")


def _definite_cells(coefficients: Coefficients, quantity: Quantity) -> np.ndarray:
    """Where a block is positive definite. It must be symmetric, and nowhere negative."""
    _refuse(coefficients, not coefficients.is_symmetric(quantity, quantity), "it is not symmetric")
    spectra = np.linalg.eigvalsh(coefficients.means(quantity, quantity))
    lowest, tiny = spectra[:, 0], ROUND_OFF * np.abs(spectra).max(axis=1)
    negative = coefficients.is_negative_somewhere(quantity) or (lowest < -tiny).any()
    _refuse(coefficients, negative, "it has a negative coefficient, so it may be indefinite")
    return lowest > tiny


def _refuse(coefficients: Coefficients, condition: object, reason: str) -> None:
    if on_any_rank(coefficients.mesh.comm, condition):
        raise OutOfReach(reason)
