"""Forms for test or trial functions that are closed: whose grad, curl or div is zero.

The terms with that derivative then cancel in the symbols, and leave no round-off behind.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from math import prod
from typing import Any

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.multifunction import MultiFunction

from ..elements.ufl_elements import definition_of
from ..fem.compiling import Compiler
from ..fem.dofs import largest_nearby, num_owned, require_definition
from ..fem.geometry import diameter
from ..fem.matrices import add_matrix, joined, scaled, zero_matrix
from ..fem.periodic.spaces import Part, parts_of
from ..fem.types import NOISE, SCALAR, AnyForm, Array, Expr
from ..fem.vectors import row_sizes
from .analysis.fields import Layout
from .analysis.routing import subdomain_data
from .assembly import Assembler
from .execution.blocks import BlockForm, is_empty, zero_integrand
from .execution.terms import argument_spaces
from .matrix_free import Operator
from .vectors import LinearForm

TEST, TRIAL = 0, 1
BOTH = TEST, TRIAL
Sides = tuple[int, ...]
"""Which of the TEST and the TRIAL function are closed."""


class ClosedOperator:
    """A bilinear form whose TEST or TRIAL functions are closed. All methods are collective.

    It knows of no conditions, and acts on owned entries.

    Attributes:
        form: The form as given.
        spaces: Its test and trial spaces.
        has_terms: Whether anything is left of it.
        on_facets: The rows that terms on facets reach.
    """

    def __init__(self, a: ufl.Form, sides: Sequence[int], compiler: Compiler) -> None:
        self.form, self.compiler, self.spaces = a, compiler, argument_spaces(a)
        parts = {key: BlockForm(part, compiler) for key, part in _closed_parts(a, sides).items()}
        self._operators = {key: Operator(part, []) for key, part in parts.items() if part.has_terms}
        self.has_terms, self._comm = bool(self._operators), self.spaces[TEST].mesh.comm
        self.on_facets = np.zeros(num_owned(self.spaces[TEST]), bool)
        self.update()

    def update(self) -> None:
        """Take the present coefficients."""
        for is_on_facets, operator in self._operators.items():
            if operator.form.update():
                operator.refresh([])
                self.__dict__.pop("sizes", None)
                if is_on_facets:
                    marks = (_is_reached(self.spaces[i], self._sizes(operator, i)) for i in BOTH)
                    self.on_facets, self._columns = marks

    @cached_property
    def sizes(self) -> Array:
        """About the size of each row, as random vectors show it."""
        total = np.zeros(len(self.on_facets))
        for is_on_facets, operator in self._operators.items():
            total += self._sizes(operator, TEST) * (self.on_facets | (not is_on_facets))
        return total

    def times(self, x: Array, transpose: bool = False) -> Array:
        """The action. DOFs without a trace stay out of the terms on facets."""
        total = np.zeros(num_owned(self.spaces[transpose]), SCALAR)
        for is_on_facets, operator in self._operators.items():
            if is_on_facets:
                out, into = (self.on_facets, self._columns)[:: -1 if transpose else 1]
                total += operator.times(x * into, transpose) * out
            else:
                total += operator.times(x, transpose)
        return total

    def matrix(self) -> PETSc.Mat:
        """The same as a new matrix."""
        total = zero_matrix(self._comm, *map(num_owned, self.spaces))
        for is_on_facets, operator in self._operators.items():
            assembler = Assembler(operator.form)
            assembler.add_to(part := assembler.create(), [])
            masks = (self.on_facets, self._columns) if is_on_facets else ()
            add_matrix(total, scaled(part, *masks), needs_places=True)
            part.destroy()
        return total

    def _sizes(self, operator: Operator, side: int) -> Array:
        action = partial(operator.times, transpose=side == TRIAL)
        return row_sizes(self._comm, action, num_owned(self.spaces[1 - side]))


class ClosedForms:
    """The four versions of a square UFL form. Each is made when it is first used. Collective."""

    def __init__(self, form: BlockForm, is_unmixed: bool) -> None:
        """`is_unmixed` promises that no term pairs a value with a derivative."""
        self.form, self.is_unmixed = form, is_unmixed
        self._made: dict[tuple[Sides, tuple[int, int]], ClosedOperator] = {}

    def update(self) -> None:
        """Take the present coefficients."""
        for operator in self._made.values():
            operator.update()

    def block(self, sides: Sides, place: tuple[int, int]) -> ClosedOperator:
        """One block of one version."""
        key = BOTH if sides and self.is_unmixed else sides, place
        if key not in self._made:
            a = self.form.blocks[place].form
            self._made[key] = ClosedOperator(a, key[0], self.form.compiler)
        return self._made[key]

    def times(self, sides: Sides, x: Array, transpose: bool = False) -> Array:
        """The action of one version."""
        y, slices = np.zeros(len(x), SCALAR), self.form.trial.slices
        for place in self.form.blocks:
            out, into = place[:: -1 if transpose else 1]
            y[slices[out]] += self.block(sides, place).times(x[slices[into]], transpose)
        return y

    def matrix(self, sides: Sides) -> PETSc.Mat:
        """That of one version."""
        blocks = {place: self.block(sides, place).matrix() for place in self.form.blocks}
        return joined(self.form.arranged(blocks)) if self.form.is_blocked else blocks[0, 0]


class ClosedLoad:
    """A linear form for closed test functions. A compiled one stays whole. Collective."""

    def __init__(self, L: AnyForm, layout: Layout, compiler: Compiler) -> None:
        parts = _closed_parts(L, [TEST]) if isinstance(L, ufl.Form) else {False: L}
        self._space = layout.space
        self._parts = {key: LinearForm(part, layout, compiler) for key, part in parts.items()}

    def vector(self) -> Array:
        """Its owned entries."""
        total = np.zeros(num_owned(self._space), SCALAR)
        for is_on_facets, part in self._parts.items():
            values = part.assemble().array[: len(total)]
            total += values * _is_reached(self._space, np.abs(values)) if is_on_facets else values
        return total


def for_part(a: ufl.Form | None, part: Part, W: fem.FunctionSpace) -> ufl.Form:
    """The terms of a block that pair one part of its space with itself, with arguments in W."""
    v, u = ufl.TestFunction(W), ufl.TrialFunction(W)
    if a is not None:
        V, zero = a.arguments()[TEST].ufl_function_space(), ufl.zero()
        rows = _components(V)[part.path]
        before, after = [zero] * rows.start, [zero] * (V.value_size - rows.stop)
        flat = ([w[i] for i in np.ndindex(w.ufl_shape)] for w in (v, u))
        padded = (ufl.as_vector([*before, *own, *after]) for own in flat)
        a = ufl.replace(with_gradients(a, {}), dict(zip(a.arguments(), padded, strict=True)))
        a = with_gradients(a, {})
    return zero_integrand(v, u) * ufl.dx if is_empty(a) else a


def for_values(a: ufl.Form, W: fem.FunctionSpace) -> ufl.Form:
    """A bilinear form without the derivatives of its arguments, and with those in the space W."""
    zeros = {u: ufl.zero(*ufl.grad(u).ufl_shape) for u in a.arguments()}
    return on_space(with_gradients(a, zeros), W)


def on_space(a: ufl.Form, W: fem.FunctionSpace) -> ufl.Form:
    """A bilinear form with its arguments in another space."""
    return ufl.replace(a, {u: ufl.Argument(W, u.number()) for u in a.arguments()})


def for_potentials(a: ufl.Form, Q: fem.FunctionSpace) -> ufl.Form:
    """A bilinear form on H(curl) or H(div), for the derivatives of the functions in Q. Collective.

    The curl has a large kernel, so potentials in H(curl) also get a term of their own, which is
    below the lowest mode. The result then serves as a preconditioner only.
    """
    V = argument_spaces(a)[TEST]
    arguments, potentials = ((ufl.TestFunction(W), ufl.TrialFunction(W)) for W in (V, Q))
    values = for_values(a, V)

    def of(d: Any, form: ufl.Form = values) -> ufl.Form:
        return ufl.replace(form, dict(zip(arguments, map(d, potentials), strict=True)))

    if not Q.value_shape:
        is_curl = require_definition(V, "A closed form").proxy == "curl"
        return of(ufl.grad if is_curl else ufl.curl)
    wavenumber = fem.Constant(Q.mesh, SCALAR.type(1 / diameter(Q.mesh)))
    inside = ufl.Form(values.integrals_by_type("cell"))
    whole = of(ufl.curl) + of(lambda p: wavenumber * p, inside)
    # Terms on facets see the normal part of a field, and the tangential part of its potential.
    on_facets = ufl.Form([term for term in values.integrals() if term.integral_type() != "cell"])
    n = ufl.FacetNormal(Q.mesh)
    for i in () if on_facets.empty() else range(3):
        whole += of(lambda p, i=i: wavenumber * (p - ufl.dot(p, n) * n)[i] * n, on_facets)
    return whole


def _closed_parts(form: ufl.Form, sides: Sequence[int]) -> dict[bool, ufl.Form]:
    """The terms on facets (True) and on cells (False), as far as there are any.

    Those that cancel stay in them, so that each integral keeps its quadrature rule.
    """
    gradients = {u: _closed_gradient(u) for u in form.arguments() if u.number() in sides}
    parts: dict[bool, list[ufl.Integral]] = {}
    for term in with_gradients(form, gradients).integrals():
        parts.setdefault(term.integral_type() != "cell", []).append(term)
    return {key: ufl.Form(terms) for key, terms in parts.items()}


def _closed_gradient(argument: ufl.Argument) -> Expr:
    """The gradient less the curl or the div of each of our vector elements. Others lose it all."""
    V, gradient = argument.ufl_function_space(), ufl.grad(argument)

    def rest(part: Part, whole: Expr) -> Expr:
        definition = definition_of(part.element)
        if not (definition and definition.proxy) or definition.n < V.mesh.geometry.dim:
            return whole - whole  # A zero would lower the degree that chooses the quadrature rule.
        return apply_algebra_lowering((ufl.sym if definition.proxy == "curl" else ufl.dev)(whole))

    if not V.ufl_element().is_mixed:
        return rest(parts_of(V)[0], gradient)
    rows, axes = [], range(V.mesh.geometry.dim)
    for part, own in zip(parts_of(V), _components(V).values(), strict=True):
        block = rest(part, ufl.as_matrix([[gradient[i, j] for j in axes] for i in own]))
        rows += [[block[i, j] for j in axes] for i in range(len(own))]
    return ufl.as_matrix(rows)


def _components(V: fem.FunctionSpace) -> dict[tuple[int, ...], range]:
    """For the path of each part of a mixed space, its components in a function of that space."""
    found, start = {}, 0
    for element, path, _ in parts_of(V):
        size = prod(element.pullback.physical_value_shape(element, V.mesh.ufl_domain()))
        found[path], start = range(start, start + size), start + size
    return found


def _is_reached(V: fem.FunctionSpace, sizes: Array) -> Array:
    """Which rows of a term on facets are more than round-off beside the others of their cells.

    A term such as (u_x, v_x) may see only the trace because of where its facets lie. The kernels
    cannot tell, and give the functions without a trace round-off, which could outweigh a tiny mass.
    """
    return sizes > NOISE * largest_nearby(V, sizes)


def with_gradients(form: ufl.Form, gradients: dict[ufl.Argument, Expr]) -> ufl.Form:
    """A form with other expressions in place of the gradients of some arguments."""
    # A term that vanishes here may be the one that holds the tags.
    data = ((t, subdomain_data(form, t.integral_type(), t.ufl_domain())) for t in form.integrals())
    tagged = [term.reconstruct(subdomain_data=own) for term, own in data]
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
