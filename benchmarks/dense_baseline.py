"""The benchmark's action by dense tables and BLAS, on Basix's built-in element."""

from collections.abc import Callable

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem

Array = npt.NDArray[np.float64]
BATCH = 256


def dense_action(V: fem.FunctionSpace, family: str, c: fem.Function) -> Callable[[Array], Array]:
    """x ↦ A x for c (du, dv) + c (u, v) on affine cells, in serial."""
    mesh, element, n = V.mesh, V.ufl_element().basix_element, V.mesh.topology.dim
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree + 1)
    tables = _value_and_derivative(element.tabulate(1, points), family)
    scales = weights * fem.Expression(c, points).eval(mesh, np.arange(len(V.dofmap.list)))

    corners = mesh.geometry.x[mesh.geometry.dofmaps[0], :n]
    edges = corners[:, 1:] - corners[:, :1]
    gram, volume = edges @ edges.mT, np.abs(np.linalg.det(edges))[:, None, None]
    # The metrics of 0-, 1-, (n-1)- and n-forms.
    metrics = [volume, np.linalg.inv(gram) * volume, gram / volume, 1 / volume]
    used = {"P": (0, 1), "N1curl": (1, 2 if n == 3 else 3), "RT": (2, 3)}[family]

    # Cells with one orientation share tables, into which the DOF transformation is folded.
    mesh.topology.create_entity_permutations()
    bits, batches = mesh.topology.get_cell_permutation_info(), []
    for value in np.unique(bits):
        turned = [table.copy() for table in tables]
        for table in turned if V.element.needs_dof_transformations else []:
            element.T_apply(table.reshape(-1), table.shape[1], value)
        cells = np.flatnonzero(bits == value)
        for part in np.array_split(cells, -(-len(cells) // BATCH)):
            batches.append((part, turned, scales[part, None], [metrics[i][part] for i in used]))

    def apply(x: Array) -> Array:
        local = x[V.dofmap.list]
        for part, turned, scale, geometry in batches:
            coefficients, total = local[part], 0
            for table, metric in zip(turned, geometry, strict=True):
                values = metric @ (coefficients @ table).reshape(len(part), -1, len(weights))
                values *= scale
                total += values.reshape(len(part), -1) @ table.T
            local[part] = total
        return np.bincount(V.dofmap.list.ravel(), local.ravel()).astype(np.float64, copy=False)

    return apply


def _value_and_derivative(table: Array, family: str) -> list[Array]:
    """From Basix's table to two with axes (function, component × point)."""
    value, gradient = table[0].transpose(2, 0, 1), table[1:].transpose(0, 3, 1, 2)
    if family == "P":
        derivative = gradient[:, 0]
    elif family == "RT":
        derivative = np.trace(gradient)[None]
    else:
        pairs = [(0, 1)] if len(gradient) == 2 else [(1, 2), (2, 0), (0, 1)]
        derivative = np.array([gradient[i, j] - gradient[j, i] for i, j in pairs])
    return [np.ascontiguousarray(t.reshape(-1, t.shape[2]).T) for t in (value, derivative)]
