"""Fields in a form that DOLFINx's writers accept."""

import basix
import basix.ufl
from dolfinx import fem

from .interpolation import fill


def to_lagrange(u: fem.Function, out: fem.Function | None = None) -> fem.Function:
    """The same field in Basix's own Lagrange space, for VTX, VTK and PyVista. Collective.

    The space is continuous if `u` is in H1, and discontinuous otherwise. Its nodes are equally
    spaced, as VTK assumes. Nothing is lost, except for H(curl) and H(div) on curved cells.

    Args:
        u: A Function, or a part `w.sub(i)` of a mixed one.
        out: A Lagrange or DG Function of any degree, to fill and return in place of a new one.
            A `VTXWriter` needs this, since it keeps writing the Function that it was given.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"to_lagrange needs a DOLFINx Function, got {type(u).__name__}.")
    if u.ufl_element().is_mixed:
        raise ValueError("to_lagrange takes one part of a mixed Function. Pass w.sub(i).")
    if out is None:
        out = fem.Function(_lagrange_space(u), name=u.name, dtype=u.dtype)
    elif not isinstance(out, fem.Function):
        raise TypeError(f"out must be a DOLFINx Function, got {type(out).__name__}.")
    elif out.ufl_element().is_mixed or out.ufl_element().element_family != basix.ElementFamily.P:
        raise ValueError(
            f"out must be in DOLFINx's own Lagrange or DG space, got {out.ufl_element()}. "
            "For other spaces, use interpolate."
        )
    fill(out, u, must_be_finite=False)  # A picture shows where a field has blown up.
    return out


def _lagrange_space(u: fem.Function) -> fem.FunctionSpace:
    mesh, element = u.function_space.mesh, u.ufl_element()
    lagrange = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        max(element.embedded_superdegree, 1),
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=element.basix_sobolev_space != basix.SobolevSpace.H1,
        shape=u.ufl_shape or None,
        dtype=mesh.geometry.x.dtype,
    )
    return fem.functionspace(mesh, lagrange)
