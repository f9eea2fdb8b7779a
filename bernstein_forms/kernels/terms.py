"""Which terms of a bilinear form the kernels take, and which go through FFCx."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals

from ..fem.geometry import num_owned_cells
from ..fem.parallel import collectively
from .fields import Layout
from .integral import CellIntegral
from .integrand import NotCovered
from .jit import IS_COMPLEX, SCALAR
from .pointwise import Pointwise, pointwise_form
from .quadrature import choose_rule


class Route(NamedTuple):
    """How one term is computed."""

    term: str
    """The integral, as UFL prints it."""
    route: str
    """One of "sum-factorised", "dense tables" and "FFCx"."""
    reason: str


def routes(a: ufl.Form) -> list[Route]:
    """The route that each term of a bilinear form takes in `operator` and `assemble_matrix`.

    Terms with the same subdomain and metadata count as one, as long as they take one route.
    """
    return SplitForm(a).routes


class SplitForm:
    """A bilinear form as a sum of cell integrals for the kernels and a rest.

    Attributes:
        test: The layout of the test space.
        trial: The layout of the trial space.
        is_square: Whether the two spaces are the same.
        integrals: The terms for the kernels.
        rest: The terms for FFCx, or None.
        routes: What became of each term.
    """

    def __init__(self, form: ufl.Form) -> None:
        test, trial = _spaces(form)
        self.form, self.mesh = form, test.mesh
        self.is_square = test._cpp_object is trial._cpp_object
        self.test = Layout(test)
        self.trial = self.test if self.is_square else Layout(trial)
        self.integrals: list[CellIntegral] = []
        self.routes: list[Route] = []
        self._rest: list[ufl.Integral] = []
        own = []
        for integral in form.integrals():
            try:
                _check_measure(integral, self.mesh)
                own.append(integral)
            except NotCovered as reason:
                self._to_ffcx([integral], reason)
        for integral in group_form_integrals(ufl.Form(own), form.ufl_domains(), False).integrals():
            self._add(integral)
        self.rest = ufl.Form(self._rest) if self._rest else None
        if self.rest is not None:
            self._check_ffcx_is_right()

    def update(self) -> bool:
        """Evaluate the coefficients and the geometry. Whether they changed on this rank."""
        changes = [integral.update() for integral in self.integrals]
        return any(changes)

    def _add(self, integral: ufl.Integral) -> None:
        """Route the sum of all integrands with one subdomain and one quadrature rule."""
        metadata = {"quadrature_rule": "default", "quadrature_degree": -1} | integral.metadata()
        needed = estimate_total_polynomial_degree(self._lower(integral))
        needed += compute_integrand_scaling_factor(integral)[1]
        if metadata["quadrature_degree"] < 0:
            metadata["quadrature_degree"] = needed
        # The parts of a sum keep the rule of the whole, as they would in FFCx.
        integral = integral.reconstruct(metadata=metadata)
        try:
            self._to_kernels(integral, needed)
        except NotCovered:
            covered = []
            for term in map(integral.reconstruct, _summands(integral.integrand())):
                try:
                    self._pointwise(term)
                    covered.append(term.integrand())
                except NotCovered as reason:
                    self._to_ffcx(self._ungrouped(term), reason)
            if covered:
                self._to_kernels(integral.reconstruct(sum(covered)), needed)

    def _to_kernels(self, integral: ufl.Integral, needed: int) -> None:
        pointwise = self._pointwise(integral)
        if not pointwise.coefficients:
            return  # It is zero.
        scheme, degree = (integral.metadata()[f"quadrature_{key}"] for key in ("rule", "degree"))
        degrees = [self.trial.degree(c) for c in {pair[1] for pair in pointwise.coefficients}]
        is_exact = pointwise.is_polynomial and degree >= needed
        rule = choose_rule(self.mesh.basix_cell(), scheme, degree, is_exact, degrees)
        cells = self._cells(integral.subdomain_id())
        self.integrals.append(CellIntegral(self.test, self.trial, pointwise, rule, cells))
        route = "sum-factorised" if rule.factorised else "dense tables"
        why = "the cheapest exact rule" if is_exact else "FFCx's own rule"
        self.routes.append(Route(_name(integral), route, f"{len(rule.weights)} points: {why}"))

    def _to_ffcx(self, integrals: list[ufl.Integral], reason: NotCovered) -> None:
        self._rest += integrals
        self.routes += [Route(_name(integral), "FFCx", str(reason)) for integral in integrals]

    def _ungrouped(self, integral: ufl.Integral) -> list[ufl.Integral]:
        """An integral from UFL's grouping, as a user would have written it."""
        tags = ["everywhere" if tag == "otherwise" else tag for tag in integral.subdomain_id()]
        data = self._subdomain_data()
        return [integral.reconstruct(subdomain_id=tag, subdomain_data=data) for tag in tags]

    def _pointwise(self, integral: ufl.Integral) -> Pointwise:
        if any(element.has_custom_quadrature for element in extract_elements(integral)):
            raise NotCovered("it has a quadrature element")
        return pointwise_form(self._lower(integral), self.test, self.trial)

    def _lower(self, integral: ufl.Integral) -> ufl.core.expr.Expr:
        lowered = preprocess_form(ufl.Form([integral]), IS_COMPLEX)
        try:
            check_form_arity(lowered, self.form.arguments(), IS_COMPLEX)
        except ArityMismatch as error:  # Not an Exception, so `except Exception` would miss it.
            raise ValueError(
                f"The form is not bilinear (sesquilinear, if complex): {error}"
            ) from None
        return sum((term.integrand() for term in lowered.integrals()), ufl.zero())

    def _subdomain_data(self) -> Any:
        found = self.form.subdomain_data()[self.mesh.ufl_domain()]["cell"]
        distinct = {id(data): data for data in found if data is not None}
        if len(distinct) > 1:
            raise ValueError("All cell integrals of a form must have the same subdomain_data.")
        return next(iter(distinct.values()), None)

    def _cells(self, tags: tuple[Any, ...]) -> Any:
        """The owned cells of some subdomains, sorted. A cell in two of them comes twice."""
        numbers, data = [tag for tag in tags if tag != "otherwise"], self._subdomain_data()
        if numbers and data is None:
            raise ValueError(f"dx({numbers[0]}) needs a measure with subdomain_data.")
        found = fem.forms.get_integration_domains(fem.IntegralType.cell, data, numbers)
        parts = [np.zeros(0, np.int32), *(cells for tag, cells in found if tag in numbers)]
        parts += [np.arange(num_owned_cells(self.mesh))] * ("otherwise" in tags)
        cells = np.sort(np.concatenate(parts)).astype(np.int32)
        with collectively(self.mesh.comm):
            if cells.size and not 0 <= cells[0] <= cells[-1] < num_owned_cells(self.mesh):
                raise ValueError("subdomain_data lists cells that this rank does not own.")
        return cells

    def _check_ffcx_is_right(self) -> None:
        """DOLFINx 0.11 misplaces a DOF transformation that ends past the number of rows."""
        element, offset = self.trial.space.ufl_element(), 0
        for part in _leaves(element):
            widest = max([0, *(counts[0] for counts in part.num_entity_dofs[1:-1])])
            turns = (
                not part.is_quadrature
                and not part.basix_element.dof_transformations_are_permutations
            )
            if offset and turns and offset + widest > self.test.size:
                raise ValueError(
                    "Some terms go through FFCx, and DOLFINx 0.11 assembles this rectangular form "
                    "wrongly. Put the vector element first in the mixed trial space."
                )
            offset += part.dim


def _spaces(form: ufl.Form) -> tuple[fem.FunctionSpace, fem.FunctionSpace]:
    if not isinstance(form, ufl.Form):
        raise TypeError(
            f"Expected a UFL form, got {type(form).__name__}. Pass it without dolfinx.fem.form, "
            "and pass blocks one at a time or as a form on a mixed element."
        )
    arguments = form.arguments()
    if [argument.number() for argument in arguments] != [0, 1]:
        raise ValueError(
            f"Expected a bilinear form with one test and one trial function, got {len(arguments)} "
            "arguments. Take a MixedFunctionSpace block by block, with ufl.extract_blocks."
        )
    test, trial = (argument.ufl_function_space() for argument in arguments)
    if test.mesh.ufl_domain() != trial.mesh.ufl_domain():
        raise ValueError("The test and trial functions must live on the same mesh.")
    if len(test.component()) or len(trial.component()):
        raise ValueError("Test and trial functions need spaces of their own, not subspaces.")
    if test.mesh.geometry.x.dtype != np.float64 or SCALAR.char not in "dD":
        raise ValueError("The fast operators need a mesh and a PETSc build in double precision.")
    return test, trial


def _check_measure(integral: ufl.Integral, mesh: Any) -> None:
    if integral.integral_type() != "cell":
        raise NotCovered("it is not a cell integral")
    domains = {integral.ufl_domain(), *ufl.domain.extract_domains(integral.integrand())}
    if domains != {mesh.ufl_domain()}:
        raise NotCovered("it involves another mesh")
    if integral.metadata().get("quadrature_rule") in ("custom", "vertex"):
        raise NotCovered("it has a custom quadrature rule")
    if isinstance(integral.integrand(), ufl.classes.CoordinateDerivative):
        raise NotCovered("it is a shape derivative")


def _summands(e: ufl.core.expr.Expr) -> Iterator[ufl.core.expr.Expr]:
    if isinstance(e, ufl.classes.Sum):
        for operand in e.ufl_operands:
            yield from _summands(operand)
    else:
        yield e


def _leaves(element: Any) -> Iterator[Any]:
    if element.is_mixed:
        for part in element.sub_elements:
            yield from _leaves(part)
    else:
        yield element


def _name(integral: ufl.Integral) -> str:
    measure = ufl.measure.integral_type_to_measure_name[integral.integral_type()]
    tags = np.atleast_1d(integral.subdomain_id()).tolist()
    where = "" if tags in (["otherwise"], ["everywhere"]) else f"({', '.join(map(str, tags))})"
    return f"({integral.integrand()}) {measure}{where}"
