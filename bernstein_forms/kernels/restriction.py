"""Forms for test or trial functions that are closed: whose grad, curl or div is zero.

The terms with that derivative then cancel in the symbols, and leave no round-off behind.
"""

from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..fem.aliases import Array, Expr
from ..fem.compiling import Compiler
from ..fem.dofs import cell_dofs, num_owned, require_definition, work_vector
from ..fem.geometry import diameter
from ..fem.periodic.ties import Ties
from ..fem.scalars import NOISE, SCALAR
from ..fem.vectors import row_sizes
from .analysis.fields import Layout
from .analysis.routing import subdomain_data
from .execution.blocks import BlockForm
from .matrix_free import Operator
from .vectors import LinearForm

TEST, TRIAL = 0, 1


class ClosedOperator:
    """A square bilinear form for closed TEST or TRIAL functions. All methods are collective.

    Attributes:
        form: The form as given.
        has_terms: Whether anything is left of it.
        ties: Those of the periodic conditions. Dirichlet conditions are left to the caller.
        sizes: About the size of each row, at the last update.
        on_facets: The rows that terms on facets reach.
    """

    def __init__(self, a: ufl.Form, side: int, compiler: Compiler) -> None:
        self.form, self.compiler = a, compiler
        self.space = a.arguments()[TEST].ufl_function_space()
        parts = {key: BlockForm(part, compiler) for key, part in _closed_parts(a, side).items()}
        self._operators = {key: Operator(part, []) for key, part in parts.items() if part.has_terms}
        self.has_terms = bool(self._operators)

    def update(self, ties: Ties) -> None:
        """Take the present coefficients. Random vectors show the sizes of the rows."""
        comm, count = self.space.mesh.comm, num_owned(self.space)
        self.ties = ties
        self.sizes = np.zeros(count)
        self._rows = np.zeros(count, bool)
        for is_on_facets, operator in self._operators.items():
            operator.assemblyEnd()
            sizes = row_sizes(comm, operator.times, count)
            if is_on_facets:
                columns = row_sizes(comm, partial(operator.times, transpose=True), count)
                self._rows, self._columns = (_is_reached(self.space, s) for s in (sizes, columns))
            self.sizes += sizes * (self._rows | (not is_on_facets))
        self.sizes = ties.summed(self.sizes)
        self.on_facets = ties.spread(self._rows)

    def times(self, x: Array) -> Array:
        """The action on the owned entries. DOFs without a trace stay out of the terms on facets."""
        total = np.zeros(len(x), SCALAR)
        x = self.ties.expand(x.astype(SCALAR)) if self.ties else x
        for is_on_facets, operator in self._operators.items():
            if is_on_facets:
                total += operator.times(x * self._columns) * self._rows
            else:
                total += operator.times(x)
        return self.ties.fold(total)


class ClosedLoad:
    """A linear form for closed test functions. All methods are collective."""

    def __init__(self, L: ufl.Form, layout: Layout, compiler: Compiler) -> None:
        self._space, parts = layout.space, _closed_parts(L, TEST)
        self._parts = {key: LinearForm(part, layout, compiler) for key, part in parts.items()}

    def vector(self) -> Array:
        """Its owned entries."""
        total = np.zeros(num_owned(self._space), SCALAR)
        for is_on_facets, part in self._parts.items():
            values = part.assemble().array[: len(total)]
            total += values * _is_reached(self._space, np.abs(values)) if is_on_facets else values
        return total


def for_values(a: ufl.Form, W: fem.FunctionSpace) -> ufl.Form:
    """A bilinear form without the derivatives of its arguments, and with those in the space W."""
    arguments = a.arguments()
    others = (ufl.TestFunction(W), ufl.TrialFunction(W))
    values = with_gradients(a, {u: ufl.zero(*ufl.grad(u).ufl_shape) for u in arguments})
    return ufl.replace(values, dict(zip(arguments, others, strict=True)))


def for_potentials(a: ufl.Form, Q: fem.FunctionSpace) -> ufl.Form:
    """A bilinear form on H(curl) or H(div), for the derivatives of the functions in Q. Collective.

    The curl has a large kernel, so potentials in H(curl) also get a term of their own, which is
    below the lowest mode. The result then serves as a preconditioner only.
    """
    arguments = a.arguments()
    potentials = (ufl.TestFunction(Q), ufl.TrialFunction(Q))
    values = for_values(a, arguments[TEST].ufl_function_space())

    def of(d: Any, form: ufl.Form = values) -> ufl.Form:
        return ufl.replace(form, dict(zip(arguments, map(d, potentials), strict=True)))

    if not Q.value_shape:
        return of(ufl.grad if _proxy(arguments[TEST]) == "curl" else ufl.curl)
    wavenumber = fem.Constant(Q.mesh, SCALAR.type(1 / diameter(Q.mesh)))
    inside = ufl.Form(values.integrals_by_type("cell"))
    whole = of(ufl.curl) + of(lambda p: wavenumber * p, inside)
    # Terms on facets see the normal part of a field, and the tangential part of its potential.
    on_facets = ufl.Form([term for term in values.integrals() if term.integral_type() != "cell"])
    n = ufl.FacetNormal(Q.mesh)
    for i in () if on_facets.empty() else range(3):
        whole += of(lambda p, i=i: wavenumber * (p - ufl.dot(p, n) * n)[i] * n, on_facets)
    return whole


def _closed_parts(form: ufl.Form, side: int) -> dict[bool, ufl.Form]:
    """The terms on facets (True) and on cells (False), as far as there are any.

    Those that cancel stay in them, so that each integral keeps its quadrature rule.
    """
    argument = form.arguments()[side]
    gradient, proxy = ufl.grad(argument), _proxy(argument)
    if proxy == "curl":
        rest = ufl.sym(gradient)
    else:
        rest = ufl.dev(gradient) if proxy else gradient - gradient
    parts: dict[bool, list[ufl.Integral]] = {}
    for term in with_gradients(form, {argument: apply_algebra_lowering(rest)}).integrals():
        parts.setdefault(term.integral_type() != "cell", []).append(term)
    return {key: ufl.Form(terms) for key, terms in parts.items()}


def _is_reached(V: fem.FunctionSpace, sizes: Array) -> Array:
    """Which rows of a term on facets are more than round-off beside the others of their cells.

    A term such as (u_x, v_x) may see only the trace because of where its facets lie. The kernels
    cannot tell, and give the functions without a trace round-off, which could outweigh a tiny mass.
    """
    own, nearby = work_vector(V, np.float64), work_vector(V, np.float64)
    own.array[: len(sizes)], dofs = sizes, cell_dofs(V)
    own.scatter_forward()
    np.maximum.at(nearby.array, dofs.ravel(), own.array[dofs].max(axis=1).repeat(dofs.shape[1]))
    nearby.scatter_reverse(la.InsertMode.add)
    return sizes > NOISE * nearby.array[: len(sizes)]


def _proxy(argument: ufl.Argument) -> str | None:
    return require_definition(argument.ufl_function_space(), "A closed form").proxy


def with_gradients(form: ufl.Form, gradients: dict[ufl.Argument, Expr]) -> ufl.Form:
    """A form with other expressions in place of the gradients of some arguments."""
    # A term that vanishes here may be the one that holds the tags.
    tagged = [
        t.reconstruct(subdomain_data=subdomain_data(form, t.integral_type(), t.ufl_domain()))
        for t in form.integrals()
    ]
    lowered = ufl.algorithms.expand_derivatives(ufl.Form(tagged))
    replacer = _Replacer(gradients)
    return map_integrands(lambda integrand: map_expr_dag(replacer, integrand), lowered)


class _Replacer(MultiFunction):
    def __init__(self, gradients: dict[ufl.Argument, Expr]) -> None:
        super().__init__()
        self._gradients = gradients

    expr = MultiFunction.reuse_if_untouched

    def grad(self, e: Expr, operand: Expr) -> Expr:
        if isinstance(operand, ufl.Argument) and operand in self._gradients:
            return self._gradients[operand]
        return self.reuse_if_untouched(e, operand)
