"""Fields in a form that DOLFINx's writers accept."""

import basix
import basix.ufl
from dolfinx import fem

from .compiling import compile_expression


def to_lagrange(u: fem.Function) -> fem.Function:
    """The same field in Basix's own Lagrange space, for VTX, VTK and PyVista. Collective.

    The space is continuous if `u` is in H1, and discontinuous otherwise. Its nodes are equally
    spaced, as VTK assumes. Nothing is lost, except for H(curl) and H(div) on curved cells.

    Args:
        u: A Function, or a part `w.sub(i)` of a mixed one.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"to_lagrange needs a DOLFINx Function, got {type(u).__name__}.")
    mesh, element = u.function_space.mesh, u.ufl_element()
    if element.is_mixed:
        raise ValueError("to_lagrange takes one part of a mixed Function. Pass w.sub(i).")
    lagrange = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        max(element.embedded_superdegree, 1),
        lagrange_variant=basix.LagrangeVariant.equispaced,
        discontinuous=element.basix_sobolev_space != basix.SobolevSpace.H1,
        shape=u.ufl_shape or None,
        dtype=mesh.geometry.x.dtype,
    )
    V = fem.functionspace(mesh, lagrange)
    result = fem.Function(V, name=u.name, dtype=u.dtype)
    if element.is_symmetric or mesh.geometry.dim > mesh.topology.dim:
        # Here the element has fewer components than the field, which interpolate() refuses.
        result.interpolate(compile_expression(u, V.element.interpolation_points, mesh, u.dtype))
    else:
        result.interpolate(u)
    result.x.scatter_forward()
    return result
