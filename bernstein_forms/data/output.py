"""Fields in a form that DOLFINx's writers accept."""

import basix
import basix.ufl
import ufl
from dolfinx import fem

from ..fem.geometry import mesh_of
from ..fem.types import Expr
from .interpolation import fill
from .kinds import Data

MAX_DEGREE = 15
"""For an expression. Equally spaced nodes lose a digit for every two degrees more."""


def to_lagrange(u: fem.Function | Expr, out: fem.Function | None = None) -> fem.Function:
    """The same field in Basix's own Lagrange space, for VTX, VTK and PyVista. Collective.

    The space is continuous if `u` is a Function in H1, and discontinuous otherwise. Its nodes are
    equally spaced, as VTK assumes. Nothing is lost if `u` is a polynomial of degree 15 or less on
    each cell. On curved cells, fields in H(curl) and H(div) and derivatives are not.

    Args:
        u: A Function, a part `w.sub(i)` of a mixed one, or a UFL expression such as `curl(E)`.
        out: A Lagrange or DG Function of any degree, to fill and return in place of a new one.
            A `VTXWriter` needs this, since it keeps writing the Function that it was given.
    """
    if not isinstance(u, ufl.core.expr.Expr):
        raise TypeError(
            f"to_lagrange needs a DOLFINx Function or a UFL expression, got {type(u).__name__}."
        )
    if isinstance(u, fem.Function) and u.ufl_element().is_mixed:
        raise ValueError("to_lagrange takes one part of a mixed Function. Pass w.sub(i).")
    if out is None:
        out = _lagrange_function(u)
    elif not isinstance(out, fem.Function):
        raise TypeError(f"out must be a DOLFINx Function, got {type(out).__name__}.")
    elif out.ufl_element().is_mixed or out.ufl_element().element_family != basix.ElementFamily.P:
        raise ValueError(
            f"out must be in DOLFINx's own Lagrange or DG space, got {out.ufl_element()}. "
            "For other spaces, use interpolate."
        )
    fill(out, u, must_be_finite=False)  # A picture shows where a field has blown up.
    return out


def _lagrange_function(u: fem.Function | Expr) -> fem.Function:
    if len(domains := ufl.domain.extract_domains(u)) != 1:
        raise ValueError(f"to_lagrange needs a field on one mesh, and this has {len(domains)}.")
    if isinstance(u, fem.Function):
        mesh, name, degree = u.function_space.mesh, u.name, u.ufl_element().embedded_superdegree
        is_continuous = u.ufl_element().basix_sobolev_space == basix.SobolevSpace.H1
    else:
        mesh, name, is_continuous = mesh_of(domains[0]), "f", False
        expanded = ufl.algorithms.expand_derivatives(u)
        degree = min(ufl.algorithms.estimate_total_polynomial_degree(expanded), MAX_DEGREE)
    kind = "Lagrange", mesh.basix_cell(), max(degree, 1), basix.LagrangeVariant.equispaced
    shape, real = u.ufl_shape or None, mesh.geometry.x.dtype
    lagrange = basix.ufl.element(*kind, discontinuous=not is_continuous, shape=shape, dtype=real)
    dtype = Data(u, mesh, u.ufl_shape).dtype
    return fem.Function(fem.functionspace(mesh, lagrange), name=name, dtype=dtype.type)
