"""From UFL expressions without arguments to the values of a program.

Functions are read through their reference channels, so of the derivatives of a vector element only
the curl or the divergence is at hand. UFL has lowered those to sums of partial derivatives. Such
sums are therefore kept as linear combinations until something needs their value. Whatever the
kernels cannot read is left to FFCx, as a `Foreign` input.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as node
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from ...fem.types import IS_COMPLEX, Expr
from .fields import Channel
from .integrand import NotCovered, fixed_indices, summands, total
from .program import Coefficient, Foreign, Parameter, Program, Source, Value

_IN_C = ("sqrt", "exp", "cos", "sin", "tan", "cosh", "sinh", "tanh", "acos", "asin", "atan")
FUNCTIONS: dict[type, str] = {
    **{getattr(node, name.title()): f"MATH({name})({{0}})" for name in _IN_C},
    node.Ln: "MATH(log)({0})",
    node.Power: "MATH(pow)({0}, {1})",
    node.Abs: "ABS({0})",
    node.Real: "creal({0})",
    node.Imag: "cimag({0})",
    node.Erf: "erf(creal({0}))",
    node.Atan2: "atan2(creal({0}), creal({1}))",
    node.MinValue: "fmin(creal({0}), creal({1}))",
    node.MaxValue: "fmax(creal({0}), creal({1}))",
    node.BesselJ: "jn(creal({0}), creal({1}))",
    node.BesselY: "yn(creal({0}), creal({1}))",
    node.Conditional: "{0} ? {1} : {2}",
    node.EQ: "{0} == {1}",
    node.NE: "{0} != {1}",
    node.LT: "creal({0}) < creal({1})",
    node.LE: "creal({0}) <= creal({1})",
    node.GT: "creal({0}) > creal({1})",
    node.GE: "creal({0}) >= creal({1})",
    node.AndCondition: "{0} && {1}",
    node.OrCondition: "{0} || {1}",
    node.NotCondition: "!{0}",
}
MAX_UNROLLED_POWER = 16


class Partial(NamedTuple):
    """∂u_i/∂x_j of a Piola-mapped field of a Function, whose first flat component is `first`."""

    function: fem.Function
    first: int
    i: int
    j: int

    def __eq__(self, other: Any) -> bool:  # UFL's own == makes an equation.
        return isinstance(other, Partial) and self[1:] == other[1:] and self[0] is other[0]

    def __hash__(self) -> int:
        return hash((id(self.function), *self[1:]))


Linear = dict[Value | Partial | None, complex]
"""A linear combination. None stands for one."""


class Translator:
    """Translates scalar expressions on one mesh, after UFL's algebra lowering."""

    def __init__(self, mesh: Mesh) -> None:
        self.program = Program()
        self._mesh = mesh
        self._domain = mesh.ufl_domain()
        self._geometry = Source.of(mesh)
        self._sources: dict[int, Source] = {}
        self._cached = cache(self._translate)
        self._foreign = cache(lambda e: self.program.read(Foreign(e), varies=True))
        self._lowered = cache(lambda e: apply_geometry_lowering(e, (node.Jacobian,)))

    def __call__(self, e: Expr, component: tuple[int, ...] = ()) -> Value:
        """A component of an expression without free indices."""
        return self._value(self._linear(e, component, {}))

    def _linear(self, e: Expr, component: tuple[int, ...], indices: dict[int, int]) -> Linear:
        free = indices if isinstance(e, node.Condition) else e.ufl_free_indices
        return self._cached(e, component, tuple((i, indices[i]) for i in free))

    def _translate(self, e: Expr, component: tuple[int, ...], bound: Any) -> Linear:
        indices, operands, program = dict(bound), e.ufl_operands, self.program

        def values(*parts: Expr) -> Iterator[Value]:
            for part in parts:
                is_scalar = isinstance(part, node.Condition) or not part.ufl_shape
                yield self._value(self._linear(part, () if is_scalar else component, indices))

        match e:
            case node.Zero():
                return {}
            case node.ScalarValue():
                return {None: e.value()}
            case node.Identity():
                return {None: 1} if component[0] == component[1] else {}
            case node.Variable() | node.ListTensor() | node.Indexed() | node.ComponentTensor():
                return self._linear(*fixed_indices(e, component, indices))
            case node.Sum():
                return self._add(self._linear(part, component, indices) for part in summands(e))
            case node.IndexSum():
                steps = (indices | {e.index().count(): i} for i in range(e.dimension()))
                return self._add(self._linear(operands[0], component, step) for step in steps)
            case node.Product():
                return self._multiply(*(self._linear(part, (), indices) for part in operands))
            case node.Division() if isinstance(operands[1], node.ScalarValue):
                inverse: Linear = {None: 1 / operands[1].value()}
                return self._multiply(self._linear(operands[0], component, indices), inverse)
            case node.Division():
                top, bottom = values(*operands)
                reciprocal = program.apply("divide({0}, {1})", program.number(1), bottom)
                return {program.product([top, reciprocal]): 1}
            case node.Power() if isinstance(operands[1], node.RealValue):
                return {self._power(next(values(operands[0])), float(operands[1])): 1}
            case node.Conj() | node.Real() if not IS_COMPLEX:
                return self._linear(operands[0], component, indices)
            case node.Conj():
                return {program.apply("CONJUGATE({0})", *values(*operands)): 1}
            case _ if type(e) in FUNCTIONS:
                return {program.each_lane(FUNCTIONS[type(e)], *values(*operands)): 1}
            case node.Terminal() | node.Grad():
                found = self._terminal(e, component)
                if found is None:
                    return {self._foreign(e[component] if component else e): 1}
                return found
        raise NotCovered(f"it has {type(e).__name__}")

    def _add(self, parts: Iterator[Linear]) -> Linear:
        result: Linear = total(term for part in parts for term in part.items())
        if len(result) < 2 or any(isinstance(key, Partial) for key in result):
            return result
        return {self._value(result): 1}

    def _multiply(self, left: Linear, right: Linear) -> Linear:
        for number, other in [(left, right), (right, left)]:
            if number.keys() <= {None}:
                return {key: c * number[None] for key, c in other.items()} if number else {}
        return {self.program.product([self._value(left), self._value(right)]): 1}

    def _power(self, base: Value, exponent: float) -> Value:
        program, halves = self.program, 2 * abs(exponent)
        if halves % 1 or abs(exponent) > MAX_UNROLLED_POWER:
            return program.each_lane(FUNCTIONS[node.Power], base, program.number(exponent))
        root = [program.each_lane(FUNCTIONS[node.Sqrt], base)] if halves % 2 else []
        power = program.product([base] * int(halves // 2) + root)
        one = program.number(1)
        return power if exponent >= 0 else program.apply("divide({0}, {1})", one, power)

    def _value(self, linear: Linear) -> Value:
        terms: list[tuple[Value, complex]] = []
        fields: dict[Partial, np.ndarray] = {}
        for key, weight in linear.items():
            if isinstance(key, Partial):
                size = self._domain.geometric_dimension
                matrix = fields.setdefault(key._replace(i=0, j=0), np.zeros((size, size), complex))
                matrix[key.i, key.j] = weight
            else:
                terms.append((self.program.number(weight), 1) if key is None else (key, weight))
        for field, weights in fields.items():
            terms += self._derivative(field, weights)
        return self.program.sum(terms)

    def _derivative(self, of: Partial, weights: np.ndarray) -> Iterator[tuple[Value, complex]]:
        """Σ weights[i, j] ∂u_i/∂x_j, from the curl or the divergence if those determine it."""
        source, n = self._source(of.function), len(weights)
        place = source.layout.components[of.first]
        assert place is not None
        field, proxy = place[0], source.layout.fields[place[0]].definition.proxy
        is_flat = n == self._domain.topological_dimension
        if is_flat and proxy == "div" and (weights == weights[0, 0] * np.eye(n)).all():
            yield self._density(source, field), weights[0, 0]
        elif is_flat and proxy == "curl" and (weights == -weights.T).all():
            if n == 2:
                yield self._density(source, field), weights[1, 0]
            for k in range(3 * (n == 3)):
                if weight := weights[k - 1, k - 2]:
                    yield self._contravariant(source, field, True, k), weight
        else:
            for i, j in np.argwhere(weights).tolist():
                index = np.unravel_index(of.first + i, of.function.ufl_shape)
                yield self._foreign(ufl.grad(of.function)[(*map(int, index), j)]), weights[i, j]

    def _terminal(self, e: Expr, component: tuple[int, ...]) -> Linear | None:
        """A terminal or its gradient, or None if the kernels cannot read it."""
        if isinstance(e, fem.Constant):
            return {self.program.read(Parameter(e, component)): 1}
        if isinstance(e, fem.Function):
            return self._function(e, component, None)
        if isinstance(e, node.Grad) and isinstance(e.ufl_operands[0], fem.Function):
            return self._function(e.ufl_operands[0], component[:-1], component[-1])
        return self._geometric(e, component) if isinstance(e, node.GeometricQuantity) else None

    def _function(
        self, u: fem.Function, component: tuple[int, ...], j: int | None
    ) -> Linear | None:
        source = self._source(u)
        flat = int(np.ravel_multi_index(component, u.ufl_shape)) if component else 0
        if (place := source.layout.components[flat]) is None:
            return None
        field, i = place
        proxy = source.layout.fields[field].definition.proxy
        if proxy is None and j is None:
            return {self.program.sample(source, Channel(field, False, 0)): 1}
        if proxy and j is not None:
            return {Partial(u, flat - i, i, j): 1}
        if proxy == "div":
            return {self._contravariant(source, field, False, i): 1}
        return {self._covariant(source, field, j is not None, i if j is None else j): 1}

    def _geometric(self, e: Expr, component: tuple[int, ...]) -> Linear | None:
        program = self.program
        cell = self._mesh.basix_cell()
        geometry = self._geometry

        def vertex(number: int) -> Value:
            position = geometry.layout.fields[component[1]].dofs[number]
            return program.read(Coefficient(geometry, position))

        match e:
            case node.SpatialCoordinate():
                return {program.sample(geometry, Channel(component[0], False, 0)): 1}
            case node.Jacobian():
                return {program.sample(geometry, Channel(component[0], True, component[1])): 1}
            case node.CellVertices():
                return {vertex(component[0]): 1}
            case node.CellEdgeVectors():
                start, end = basix.topology(cell)[1][component[0]]
                return {program.sum([(vertex(start), 1), (vertex(end), -1)]): 1}
            case node.CellOrientation():
                return {None: 1}
            case node.ReferenceCellVolume():
                return {None: basix.cell.volume(cell)}
            case node.ReferenceFacetVolume():
                return {None: float(basix.cell.facet_reference_volumes(cell)[0])}
            case node.ReferenceNormal() | node.CellFacetJacobian():
                is_normal = isinstance(e, node.ReferenceNormal)
                find = basix.cell.facet_outward_normals if is_normal else basix.cell.facet_jacobians
                table = find(cell)
                return {program.read(Parameter(table, component)): 1}
        lowered = self._lowered(e)
        return None if lowered == e else self._linear(lowered, component, {})

    def _covariant(self, source: Source, field: int, derivative: bool, row: int) -> Value:
        K = ufl.JacobianInverse(self._domain)
        factors = [self(K, (a, row)) for a in range(K.ufl_shape[0])]
        return self._combination(source, field, derivative, factors)

    def _contravariant(self, source: Source, field: int, derivative: bool, row: int) -> Value:
        J = ufl.Jacobian(self._domain)
        over_det = self(1 / ufl.JacobianDeterminant(self._domain))
        entries = (self(J, (row, a)) for a in range(J.ufl_shape[1]))
        factors = [self.program.product([entry, over_det]) for entry in entries]
        return self._combination(source, field, derivative, factors)

    def _density(self, source: Source, field: int) -> Value:
        over_det = self(1 / ufl.JacobianDeterminant(self._domain))
        return self._combination(source, field, True, [over_det])

    def _combination(
        self, source: Source, field: int, derivative: bool, factors: list[Value]
    ) -> Value:
        program = self.program
        channels = [Channel(field, derivative, a) for a in range(len(factors))]
        pairs = zip(factors, (program.sample(source, own) for own in channels), strict=True)
        return program.sum((program.product(pair), 1) for pair in pairs)

    def _source(self, u: fem.Function) -> Source:
        if id(u) not in self._sources:
            self._sources[id(u)] = Source.of(u)
        return self._sources[id(u)]
