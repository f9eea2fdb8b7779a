"""The values of a Function at the same reference points of many cells."""

from collections.abc import Callable

import basix
import numpy as np
from dolfinx import fem

from ..fem.dofs import cell_dofs, stored_components
from ..fem.types import Array, Element
from .piola import MAPS, map_values


def reference_element(element: Element) -> basix.finite_element.FiniteElement | None:
    """The Basix element of one block, if there is one and it has a map of a differential form."""
    if element.is_mixed or element.is_quadrature or element.is_real:
        return None
    return element.basix_element if element.basix_element.map_type in MAPS else None


def function_values(u: fem.Function, points: Array) -> Callable[[Array], Array]:
    """A function from cells to the values of u, with axes (cell, point, flat component)."""
    V, element = u.function_space, u.ufl_element()
    reference, blocks = element.basix_element, element.block_size
    table = reference.tabulate(0, points.astype(reference.dtype))[0].transpose(1, 0, 2)
    table = table.reshape(reference.dim, -1)

    def values(cells: Array) -> Array:
        coefficients = turn(V, V.element.Tt_apply, u.x.array[cell_dofs(V, cells)], cells)
        by_block = coefficients.reshape(len(cells), reference.dim, blocks).mT
        found = by_block.reshape(-1, reference.dim) @ table
        if not reference.value_shape:
            stored = stored_components(u.ufl_shape, element.is_symmetric)
            return found.reshape(len(cells), blocks, len(points))[:, stored].mT
        found = found.reshape(len(cells), len(points), reference.value_size)
        return map_values(found, reference.map_type, V.mesh, points, cells, forward=True)

    return values


def turn(V: fem.FunctionSpace, method: Callable[..., None], data: Array, cells: Array) -> Array:
    """Apply one of an element's DOF transformations to data with axes (cell, basis function)."""
    if not V.element.needs_dof_transformations or not len(cells):
        return data
    data = np.ascontiguousarray(data, np.result_type(data, V.mesh.geometry.x.dtype))
    bits = V.mesh.topology.get_cell_permutation_info()[cells]
    method(data.view(data.real.dtype).ravel(), bits, 1 + np.iscomplexobj(data))
    return data
