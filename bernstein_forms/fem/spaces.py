"""Function spaces, and the points that their scalar DOFs belong to."""

from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import AbstractFiniteElement

from .. import elements
from ..elements.definition import Definition, bernstein_coefficients
from ..elements.ufl_elements import BlockedBernsteinElement, wrap
from ..exterior.indices import multi_indices
from .dofs import require_definition
from .geometry import push_forward
from .parallel import size_with_ghosts
from .types import Array, Element


def functionspace(
    mesh: Mesh, element: AbstractFiniteElement | tuple[Any, ...]
) -> fem.FunctionSpace:
    """As `dolfinx.fem.functionspace`, but a tuple names an element in the Bernstein basis.

    Args:
        mesh: A mesh of simplices. It gives the cell and the dtype.
        element: `(family, degree)`, optionally followed by shape and symmetry, or a UFL element.
    """
    dtype = mesh.geometry.x.dtype
    if isinstance(element, tuple | list) and 2 <= len(element) <= 4:
        family, degree, shape, symmetry = fem.ElementMetaData(*element)
        cell = mesh.basix_cell()
        options = {"shape": shape, "symmetry": symmetry, "dtype": dtype}
        element = elements.element(family, cell, degree, **options)
    if not isinstance(element, AbstractFiniteElement):
        raise TypeError(f'Give a UFL element or a tuple such as ("N1curl", 3), got {element!r}.')
    # A real element is one number, and has no dtype.
    if not (element.is_mixed or _is_real(element)) and element.dtype != dtype:
        raise ValueError(
            f"The mesh is in {dtype} and the element is not. Pass dtype={dtype} to it."
        )
    V = fem.functionspace(mesh, element)
    if V.element.needs_dof_transformations:
        # Function.eval would make this collective call on only the ranks that have points.
        mesh.topology.create_entity_permutations()
    return V


def space_of(mesh: Mesh, definition: Definition) -> fem.FunctionSpace:
    """The space of an element, whose degree may be past the highest that users are offered."""
    return functionspace(mesh, wrap(definition, None, False))


def space_like(V: fem.FunctionSpace, definition: Definition) -> fem.FunctionSpace:
    """The space of an element on V's mesh, with the same blocks if V's element has such."""
    element = V.ufl_element()
    if not isinstance(element, BlockedBernsteinElement):
        return space_of(V.mesh, definition)
    return functionspace(V.mesh, wrap(definition, element.block_shape, element.is_symmetric))


def cellwise(mesh: Mesh, values: Array) -> fem.Function:
    """The Function that has one of some values on each owned cell. Collective."""
    function = fem.Function(fem.functionspace(mesh, ("DG", 0)), dtype=values.dtype.type)
    function.x.array[function.function_space.dofmap.list[: len(values), 0]] = values
    function.x.scatter_forward()
    return function


def _is_real(element: Element) -> bool:
    return bool(element.is_real or any(part.is_real for part in element.sub_elements))


def domain_points(V: fem.FunctionSpace) -> Array:
    """The point Σ α_i x_i / r of each Bernstein polynomial, in place of DOF coordinates.

    The axes are (DOF, 3), as for `tabulate_dof_coordinates`: ghosts are included, and a blocked
    space has one row a block. Degree 0 has the centroid.
    """
    reference = reference_domain_points(require_definition(V, "domain_points"))
    index_map = V.dofmap.index_map
    points = np.empty((size_with_ghosts(index_map), 3), V.mesh.geometry.x.dtype)
    points[V.dofmap.list] = push_forward(V.mesh, reference)
    return points


def reference_domain_points(definition: Definition) -> npt.NDArray[np.float64]:
    """The domain points of a scalar element, with axes (basis function, n)."""
    n, degree = definition.n, definition.degree
    if definition.proxy:
        raise ValueError(
            f'Only "P" and "DG" have domain points, and this is "{definition.family}".'
        )
    if degree == 0:
        return np.full((1, n), 1 / (n + 1))
    alphas = np.array(multi_indices(n + 1, degree))
    return alphas[bernstein_coefficients(definition)[0].argmax(axis=0), 1:] / degree
