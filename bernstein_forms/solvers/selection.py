"""Whether the preconditioner suits a form, and which one."""

from collections.abc import Iterable
from typing import NamedTuple

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..elements.naming import max_degree
from ..fem.dofs import constrained
from ..fem.parallel import OutOfReach, on_any_rank
from ..kernels.assembly import checked_conditions
from ..kernels.matrix_free import Operator
from ..kernels.terms import SplitForm
from . import coefficients
from .coefficients import ROUND_OFF, Quantity, cell_means
from .saddle import BlockRiesz, Symmetrised, flux_field
from .schwarz import Schwarz, potential_of


class Plan(NamedTuple):
    """An iterative method for a form."""

    krylov: str
    operator: type[Operator]
    preconditioner: type[Schwarz | BlockRiesz]
    reason: str


def preconditioner(
    a: ufl.Form, bcs: Iterable[fem.DirichletBC] | None = None, *, petsc_options_prefix: str = ""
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
    bcs, form = checked_conditions(bcs), SplitForm(a)
    form.update()
    try:
        context = choose(form, bcs).preconditioner(form, bcs, petsc_options_prefix)
    except OutOfReach as reason:
        raise ValueError(f"The preconditioner does not suit this form: {reason}.") from None
    pc = PETSc.PC().createPython(context, form.mesh.comm)
    pc.setOptionsPrefix(petsc_options_prefix or None)
    pc.setOperators(Operator(form, bcs).as_matrix())
    return pc


def choose(form: SplitForm, bcs: list[fem.DirichletBC]) -> Plan:
    """The method for an updated form, or OutOfReach on every rank."""
    if not form.is_square:
        raise OutOfReach("its test and trial spaces differ")
    if form.rest is not None:
        why = next(route.reason for route in form.routes if route.route == "FFCx")
        raise OutOfReach(f"a term goes through FFCx, because {why}")
    _refuse(form, not coefficients.is_real(form), "it has complex coefficients")
    if None not in form.test.components:
        if len(form.test.fields) == 1 and not form.test.space.ufl_element().is_mixed:
            return _riesz_plan(form, bcs)
        if (flux := flux_field(form)) is not None:
            return _saddle_plan(form, flux)
    raise OutOfReach('its space is blocked, or mixed other than as H(div) with "DG"')


def _riesz_plan(form: SplitForm, bcs: list[fem.DirichletBC]) -> Plan:
    definition, value, derivative = form.test.fields[0].definition, (0, False), (0, True)
    if not coefficients.blocks(form) <= {(value, value), (derivative, derivative)}:
        raise OutOfReach("it pairs a value with a derivative")
    if (p := potential_of(definition)) and p.degree > max_degree("P", p.cell, p.scaling, p.dtype):
        raise OutOfReach(f'its potential would be "P" of degree {p.degree}, which is too high')
    has_mass, has_stiffness = _definite_cells(form, value), _definite_cells(form, derivative)
    if definition.family == "P":
        _refuse(form, not (has_mass | has_stiffness).all(), "it vanishes on some cells")
        if not on_any_rank(
            form.mesh.comm, has_mass.any() or constrained(form.test.space, bcs).any()
        ):
            raise OutOfReach("it is singular, with neither a term (u, v) nor a Dirichlet condition")
    else:
        _refuse(form, not has_mass.all(), "its term (u, v) is not positive on all cells")
    return Plan("cg", Operator, Schwarz, "it is α (du, dv) + β (u, v) with positive coefficients")


def _saddle_plan(form: SplitForm, flux: int) -> Plan:
    sigma, div, u = (flux, False), (flux, True), (1 - flux, False)
    coupling = {(div, u), (u, div)}
    if not coupling <= coefficients.blocks(form) <= {*coupling, (sigma, sigma), (div, div), (u, u)}:
        raise OutOfReach("it does not have the terms of mixed Poisson")
    vector, scalar = (form.test.fields[i].definition for i in (flux, 1 - flux))
    if scalar.degree >= vector.degree:
        raise OutOfReach("its pair of spaces is not stable")
    _refuse(
        form, not _definite_cells(form, sigma).all(), "its term (σ, τ) is not positive on all cells"
    )
    _refuse(form, not cell_means(form, div, u).all(), "its term (u, div τ) vanishes on some cells")
    _definite_cells(form, div)
    for sign, operator in [(1, Operator), (-1, Symmetrised)]:
        if not on_any_rank(form.mesh.comm, not coefficients.is_symmetric(form, div, u, sign)):
            _refuse(
                form, coefficients.is_negative_somewhere(form, u, -sign), "it is of Helmholtz type"
            )
            return Plan("minres", operator, BlockRiesz, "it is mixed Poisson")
    raise OutOfReach("it is not symmetric")


def _definite_cells(form: SplitForm, quantity: Quantity) -> np.ndarray:
    """Where a block is positive definite. It must be symmetric, and nowhere negative."""
    _refuse(form, not coefficients.is_symmetric(form, quantity, quantity), "it is not symmetric")
    spectra = np.linalg.eigvalsh(cell_means(form, quantity, quantity))
    lowest, tiny = spectra[:, 0], ROUND_OFF * np.abs(spectra).max(axis=1)
    negative = coefficients.is_negative_somewhere(form, quantity) or (lowest < -tiny).any()
    _refuse(form, negative, "it has a negative coefficient, so it may be indefinite")
    return lowest > tiny


def _refuse(form: SplitForm, condition: object, reason: str) -> None:
    if on_any_rank(form.mesh.comm, condition):
        raise OutOfReach(reason)
