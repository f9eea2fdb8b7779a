"""A user's residual F(u; v), tested with the functions of other spaces."""

from collections.abc import Iterable, Sequence

import dolfinx.fem.forms
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as node

from ..fem.compiling import Compiler
from ..fem.dofs import constrained, num_owned
from ..fem.lifetime import free_dropped
from ..fem.parallel import collectively, on_any_rank
from ..fem.periodic.spaces import Condition
from ..fem.types import SCALAR, Array, Blocks, Expr, Functions
from ..kernels.analysis.fields import Layout
from ..kernels.conditions import checked_conditions
from ..kernels.execution.blocks import BlockForm, is_split_by_parts
from ..kernels.restriction import with_gradients
from ..kernels.vectors import LinearForm
from ..preconditioning.inspection.coefficients import Unknown
from ..solvers.systems.system import FormSystem

_FACTORS_INSIDE = node.Sum | node.Product | node.Inner | node.Dot | node.Conj | node.ComponentTensor


class Residual:
    """The residual at the present values of u. All methods are collective.

    Attributes:
        functions: Those of u.
        mesh: The mesh.
        bcs: The conditions.
        jacobian: The derivative, under those.
        coefficients: Its coefficients.
    """

    def __init__(self, F: Blocks, u: Functions, bcs: Iterable[Condition] | None) -> None:
        self.functions = list(u) if isinstance(u, Sequence) else [u]
        if not self.functions or not all(isinstance(f, fem.Function) for f in self.functions):
            raise TypeError(f"u must be the Function that F depends on, got {type(u).__name__}.")
        self.mesh = self.functions[0].function_space.mesh
        constants = dict[complex, fem.Constant]()
        with collectively(self.mesh.comm):
            rows = _checked_rows(F, self.functions)
            self.bcs = checked_conditions(bcs)
        free_dropped(self.mesh.comm)
        self._rows = [_with_constant_factors(row, self.mesh, constants) for row in rows]
        J = dolfinx.fem.forms.derivative_block(self._rows, self.functions)
        form = BlockForm(J if len(rows) > 1 else J[0][0], Compiler(), bcs=self.bcs)
        self.jacobian = FormSystem(form)
        self.jacobian.update(self.bcs)
        self.coefficients = self.jacobian.coefficients()

    def on(self, field: Unknown, test: Expr, is_closed: bool = False) -> ufl.Form:
        """F with an expression for one field's test function, and zero for those of the others.

        For a blocked element, the expression stands for all components. If it `is_closed`, the
        terms in its grad, curl or div are dropped, and so leave no round-off behind.
        """
        row, layout = self._rows[field.space], field.layout
        (v,) = row.arguments()
        if layout.space.ufl_element().is_mixed:
            parts = test if test.ufl_shape else [test]
            places = filter(None, layout.components)
            test = ufl.as_vector([parts[i] if own == field.position else 0 for own, i in places])
        gradients = {v: ufl.zero(*ufl.grad(v).ufl_shape)} if is_closed else {}
        tested = ufl.replace(with_gradients(row, gradients), {v: test})
        degree = max(field.definition.degree for field in self.coefficients.fields)
        least = 2 * (degree + self.mesh.geometry.cmaps[0].degree - 1)
        return ufl.Form([_with_finer_rule(term, least) for term in tested.integrals()])

    def on_closed(self, field: Unknown, Q: fem.FunctionSpace) -> ufl.Form:
        """F for the gradients or the curls of the test functions of a space of potentials."""
        d = ufl.grad if field.definition.proxy == "curl" else ufl.curl
        return self.on(field, d(ufl.TestFunction(Q)), is_closed=True)

    def subtract(self, source: Expr) -> None:
        """For a single Function, take (source, v) from F. The source must not depend on u."""
        (row,) = self._rows
        self._rows = [row - ufl.inner(source, *row.arguments()) * ufl.dx]

    def has_source(self) -> bool:
        """For a single Function, whether zero is no solution. For an eigenpair it is one."""
        (u,), (row,) = self.functions, self._rows
        V = u.function_space
        load = assembled(ufl.replace(row, {u: fem.Function(V)}), V)
        return on_any_rank(self.mesh.comm, load.any() or u.x.array[constrained(V, self.bcs)].any())


def assembled(form: ufl.Form, W: fem.FunctionSpace) -> Array:
    """The owned entries of a linear form on a space. Collective."""
    return LinearForm(form, Layout.of(W), Compiler()).assemble().array[: num_owned(W)]


def _checked_rows(F: Blocks, functions: list[fem.Function]) -> list[ufl.Form]:
    F = ufl.extract_blocks(F) if is_split_by_parts(F) else F
    rows = list(F) if isinstance(F, Sequence) else [F]
    if not all(isinstance(row, ufl.Form) for row in rows):
        raise TypeError(
            "F must be a UFL form, or a list of them. Pass it without dolfinx.fem.form."
        )
    if len(rows) != len(functions) or any(len(row.arguments()) != 1 for row in rows):
        raise ValueError(
            "F must have a test function and no trial function, and one block for each Function in "
            "u. For a linear problem it is ufl.action(a, u) - L."
        )
    for u in functions:
        if not any(u is known for row in rows for known in row.coefficients()):
            raise ValueError("F does not depend on u. Give the Function that stands in F, whole.")
        if not np.isfinite(u.x.array).all():
            raise ValueError("u is not finite.")
    return rows


def _with_constant_factors(
    form: ufl.Form, mesh: Mesh, constants: dict[complex, fem.Constant]
) -> ufl.Form:
    """The numbers that scale the terms on cells become Constants.

    An eigenvalue is new on each mesh, and as a number it would call for new kernels each time.
    """

    def rewritten(e: Expr, is_factor: bool = False) -> Expr:
        if is_factor and isinstance(e, node.FloatValue | node.ComplexValue):
            if not np.can_cast(type(e.value()), SCALAR):
                return e
            return constants.setdefault(e.value(), fem.Constant(mesh, SCALAR.type(e.value())))
        if not isinstance(e, _FACTORS_INSIDE):
            return e
        operands = (rewritten(part, isinstance(e, node.Product)) for part in e.ufl_operands)
        return e._ufl_expr_reconstruct_(*operands)

    inside = [t.reconstruct(rewritten(t.integrand())) for t in form.integrals_by_type("cell")]
    return ufl.Form(inside + [t for t in form.integrals() if t.integral_type() != "cell"])


def _with_finer_rule(term: ufl.Integral, least: int) -> ufl.Integral:
    """The solve's own rule may be blind to the residual, whose roots tend to be Gauss's points."""
    metadata = term.metadata()
    if metadata.get("quadrature_rule") in ("custom", "vertex"):
        return term
    degree = max(metadata.get("quadrature_degree", 0), least) + 2
    metadata = {"quadrature_rule": "gauss_jacobi", "quadrature_degree": degree}
    return term.reconstruct(metadata=metadata)
