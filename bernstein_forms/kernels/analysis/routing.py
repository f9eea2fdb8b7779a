"""Which terms of a form the kernels take, and which go through FFCx. Nothing here communicates."""

from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx.mesh import Mesh
from ufl.algorithms import estimate_total_polynomial_degree, extract_elements
from ufl.algorithms.analysis import extract_coefficients, extract_constants
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.apply_restrictions import apply_restrictions
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import preprocess_form
from ufl.algorithms.domain_analysis import group_form_integrals

from ...elements.definition import CELLS
from ...fem.compiling import within_nesting_limit
from ...fem.types import IS_COMPLEX, SCALAR, AnyForm, Expr
from .fields import Layout
from .integrand import Expander, NotCovered, Polynomial, summands
from .pointwise import Pointwise, pointwise_form
from .program import Foreign, Sample
from .quadrature import Rule, choose_rule
from .sheets import SIDES, SheetExpander


class Route(NamedTuple):
    """How one term is computed."""

    term: str
    """The integral, as UFL prints it."""
    route: str
    """One of "sum-factorised", "dense tables" and "FFCx"."""
    reason: str


class FastTerm(NamedTuple):
    """An integral for the kernels."""

    kind: str
    """UFL's type of the integral."""
    subdomains: tuple[int | str, ...]
    """Their numbers, and "otherwise" for the whole mesh."""
    side: int
    """On dS, which of the facet's two cells it reads."""
    pointwise: Pointwise
    rule: Rule


class SlowTerm(NamedTuple):
    """An integral for FFCx."""

    integral: ufl.Integral
    reason: str


class Analysis(NamedTuple):
    """The integrals of a form. Those that vanish are gone."""

    fast: list[FastTerm]
    slow: list[SlowTerm]
    sheets: list[int | str]
    """The subdomains of dS on which the kernels have taken a term, even one that vanishes."""


class Routing:
    """Sorts the integrals of a form.

    Attributes:
        analysis: The result.
    """

    @within_nesting_limit()
    def __init__(self, form: ufl.Form, layouts: tuple[Layout, ...], mesh: Mesh) -> None:
        """`layouts` has one entry for each argument."""
        self._form, self._layouts, self._mesh = form, layouts, mesh
        self.analysis = Analysis([], [], [])
        self._taken: list[tuple[ufl.Integral, Rule, bool]] = []
        own, ruling = [], list(filter(_has_quadrature_element, form.integrals()))
        for integral in form.integrals():
            try:
                self._check_measure(integral)
                # FFCx gives its rule to all that is summed with it under one measure.
                if any(_share_a_measure(integral, other) for other in ruling):
                    raise NotCovered("it has a quadrature element")
                own.append(integral)
            except NotCovered as reason:
                if not _expanded(integral).empty():
                    self._to_ffcx(integral, reason)
        for integral in group_form_integrals(ufl.Form(own), form.ufl_domains(), False).integrals():
            self._add(integral)

    def routes(self) -> list[Route]:
        """What became of each term."""
        found = []
        for integral, rule, is_exact in self._taken:
            route = "sum-factorised" if rule.factorised else "dense tables"
            why = "the cheapest exact rule" if is_exact else "FFCx's own rule"
            found.append(Route(_name(integral), route, f"{len(rule.weights)} points: {why}"))
        return found + [Route(_name(t.integral), "FFCx", t.reason) for t in self.analysis.slow]

    def _add(self, integral: ufl.Integral) -> None:
        """Route the sum of all integrands with one subdomain and one quadrature rule."""
        metadata = {"quadrature_rule": "default", "quadrature_degree": -1} | integral.metadata()
        lowered = self._lower(integral)
        needed = estimate_total_polynomial_degree(lowered)
        needed += compute_integrand_scaling_factor(integral)[1]
        if metadata["quadrature_degree"] < 0:
            metadata["quadrature_degree"] = needed
        # The parts of a sum keep the rule of the whole, as they would in FFCx.
        integral = integral.reconstruct(metadata=metadata)
        try:
            self._to_kernels(integral, lowered, needed)
        except NotCovered:
            covered = []
            for term in map(integral.reconstruct, summands(integral.integrand())):
                try:
                    self._pointwise(term, self._lower(term))
                    covered.append(term.integrand())
                except NotCovered as reason:
                    self._to_ffcx(term, reason)
            if covered:
                integral = integral.reconstruct(sum(covered))
                self._to_kernels(integral, self._lower(integral), needed)

    def _to_kernels(self, integral: ufl.Integral, lowered: Expr, needed: int) -> None:
        kind = integral.integral_type()
        subdomains = integral.subdomain_id()
        taken = []
        for side, pointwise in enumerate(self._pointwise(integral, lowered)):
            if pointwise.coefficients or pointwise.values:
                rule, is_exact = self._rule(integral, pointwise, needed)
                self.analysis.fast.append(FastTerm(kind, subdomains, side, pointwise, rule))
                taken = [(integral, rule, is_exact)]
        self._taken += taken
        if kind == "interior_facet":
            self.analysis.sheets.extend(_as_written(subdomains))

    def _rule(self, integral: ufl.Integral, pointwise: Pointwise, needed: int) -> tuple[Rule, bool]:
        """The quadrature rule, and whether it is exact."""
        scheme, degree = (integral.metadata()[f"quadrature_{key}"] for key in ("rule", "degree"))
        keys = [*pointwise.coefficients, *pointwise.values]
        samples = [origin for origin in pointwise.inputs() if isinstance(origin, Sample)]
        channels = {pair for key in keys for pair in zip(self._layouts, key, strict=True)}
        channels |= {(sample.source.layout, sample.channel) for sample in samples}
        degrees = [layout.degree(channel) for layout, channel in channels]
        dim = self._mesh.topology.dim - (integral.integral_type() != "cell")
        is_exact = pointwise.is_polynomial and degree >= needed
        return choose_rule(dim, scheme, degree, is_exact, degrees), is_exact

    def _to_ffcx(self, integral: ufl.Integral, reason: NotCovered) -> None:
        """Keep an integral as a user would have written it, with its tags."""
        data = subdomain_data(self._form, integral.integral_type(), integral.ufl_domain())
        for tag in _as_written(integral.subdomain_id()):
            term = integral.reconstruct(subdomain_id=tag, subdomain_data=data)
            self.analysis.slow.append(SlowTerm(term, str(reason)))

    def _pointwise(self, integral: ufl.Integral, lowered: Expr) -> list[Pointwise]:
        """One for each side of dS, and else a single one."""
        on_facets = integral.integral_type() != "cell"
        try:
            expander, parts = self._expand(integral, lowered)
            place = self._layouts, self._mesh, on_facets
            found = [pointwise_form(lowered, expander, part, *place) for part in parts]
        except RecursionError:  # FFCx gets about twice as deep.
            raise NotCovered("it is nested deeply") from None
        if on_facets and any(isinstance(o, Foreign) for part in found for o in part.inputs()):
            raise NotCovered("it is on facets, with a coefficient that only FFCx evaluates")
        return found

    def _expand(self, integral: ufl.Integral, lowered: Expr) -> tuple[Expander, list[Polynomial]]:
        if integral.integral_type() != "interior_facet":
            return (expander := Expander()), [expander(lowered)]
        # A list of the user's may pair any two cells.
        data = subdomain_data(self._form, "interior_facet", integral.ufl_domain())
        sheet = SheetExpander(self._layouts, not isinstance(data, list))
        restricted = apply_restrictions(lowered, {self._mesh.ufl_domain(): "+"})
        return sheet, [sheet.on_side(restricted, side) for side in SIDES]

    def _lower(self, integral: ufl.Integral) -> ufl.core.expr.Expr:
        lowered = preprocess_form(ufl.Form([integral]), IS_COMPLEX)
        try:
            check_form_arity(lowered, self._form.arguments(), IS_COMPLEX)
        except ArityMismatch as error:  # Not an Exception, so `except Exception` would miss it.
            kind = "bilinear (sesquilinear, if complex)" if len(self._layouts) == 2 else "linear"
            raise ValueError(f"The form is not {kind}: {error}") from None
        return sum((term.integrand() for term in lowered.integrals()), ufl.zero())

    def _check_measure(self, integral: ufl.Integral) -> None:
        facets = ("exterior_facet", "interior_facet") if self._mesh.topology.dim > 1 else ()
        if integral.integral_type() not in ("cell", *facets):
            raise NotCovered("it is not a cell integral")
        domains = {integral.ufl_domain(), *ufl.domain.extract_domains(integral.integrand())}
        if domains != {self._mesh.ufl_domain()}:
            raise NotCovered("it involves another mesh")
        if not all(layout.fields for layout in self._layouts):
            raise NotCovered("its element is not from bernstein_forms")
        check_types(integral, self._mesh)
        if integral.metadata().get("quadrature_rule") in ("custom", "vertex"):
            raise NotCovered("it has a custom quadrature rule")
        if isinstance(integral.integrand(), ufl.classes.CoordinateDerivative):
            raise NotCovered("it is a shape derivative")


def check_types(expression: Expr, mesh: Mesh) -> None:
    """Raise NotCovered unless the kernels can read the mesh, the functions and the constants."""
    if mesh.basix_cell().name not in CELLS:
        raise NotCovered("its cells are not simplices")
    terms = (*extract_coefficients(expression), *extract_constants(expression))
    types = {np.dtype(getattr(term, "dtype", object)) for term in terms}
    if types - {SCALAR} or SCALAR.char not in "dD" or mesh.geometry.x.dtype != np.float64:
        raise NotCovered("it is not in double precision, with the scalar type of PETSc")


def subdomain_data(form: ufl.Form, kind: str, domain: ufl.Mesh) -> Any:
    """The tags for a type of integral, or None. As in DOLFINx, any like measure may hold them."""
    found = form.subdomain_data()[domain][kind]
    distinct = {id(data): data for data in found if data is not None}
    if len(distinct) > 1:
        raise ValueError(f"All {kind} integrals of a form must have the same subdomain_data.")
    return next(iter(distinct.values()), None)


def tags_of(integral: ufl.Integral) -> list[int]:
    """The numbers of the subdomains of an integral. There are none if it is over all."""
    return [tag for tag in _as_written(integral.subdomain_id()) if not isinstance(tag, str)]


def _as_written(subdomains: Any) -> list[int | str]:
    """The subdomains of an integral, by the names that they had before UFL grouped the terms."""
    tags = subdomains if isinstance(subdomains, tuple) else [subdomains]
    return ["everywhere" if tag == "otherwise" else tag for tag in tags]


def _expanded(integral: ufl.Integral) -> ufl.Form:
    """An integral with its derivatives taken. Of a load in a Jacobian, nothing is left."""
    return ufl.algorithms.expand_derivatives(ufl.Form([integral]))


def _has_quadrature_element(integral: ufl.Integral) -> bool:
    def is_in(form: AnyForm) -> bool:
        return any(element.has_custom_quadrature for element in extract_elements(form))

    return is_in(integral) and is_in(_expanded(integral))


def _share_a_measure(first: ufl.Integral, second: ufl.Integral) -> bool:
    mine, theirs = ({*tags_of(integral)} or {-1} for integral in (first, second))
    is_same_kind = first.integral_type() == second.integral_type()
    is_same_rule = repr(first.metadata()) == repr(second.metadata())
    return is_same_kind and is_same_rule and bool(mine & theirs)


def _name(integral: ufl.Integral) -> str:
    measure = ufl.measure.integral_type_to_measure_name[integral.integral_type()]
    tags = np.atleast_1d(integral.subdomain_id()).tolist()
    where = "" if tags in (["otherwise"], ["everywhere"]) else f"({', '.join(map(str, tags))})"
    return f"({integral.integrand()}) {measure}{where}"
