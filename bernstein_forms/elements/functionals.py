"""Functionals that are dual to the basis and still give the canonical interpolant.

Basix computes a basis from functionals, so it has to be handed the dual of ours. That is the
moments of Theorem 5.1, recombined by the inverse of their matrix on the basis. The matrix is
block triangular, so the functionals of a face read only points of the closure of that face.
"""

from itertools import combinations
from math import comb

import basix
import numpy as np
import numpy.typing as npt

from ..exterior.barycentric import tabulate_bernstein
from ..exterior.dual import moment_forms
from ..exterior.indices import Face, sort_with_sign
from ..exterior.matrices import bernstein_matrix
from ..exterior.terms import written_degree
from .definition import Definition, face_dofs, proxy_matrix, simplex_cell, tabulate

Array = npt.NDArray[np.float64]

EXTRA_DEGREE = 2
"""The moments are exact for data this many degrees above the element's."""


def dual_functionals(definition: Definition) -> dict[Face, tuple[Array, Array]]:
    """For each face with DOFs, points (point, n) and weights (functional, component, point)."""
    dofs = {face: indices for face, indices in face_dofs(definition).items() if indices}
    rules = {m: _reference_moments(definition, m) for m in {len(face) - 1 for face in dofs}}
    moments = {face: _on_face(definition, face, *rules[len(face) - 1]) for face in dofs}
    functionals = {}
    for face in dofs:
        closure = [g for g in dofs if set(g) <= set(face)]
        columns = np.concatenate([dofs[g] for g in closure])
        points = np.concatenate([moments[g][0] for g in closure])
        weights = _block_diagonal([moments[g][1] for g in closure])
        values = tabulate(definition, points)[:, :, columns].reshape(-1, len(columns))
        dual = np.linalg.solve(weights.reshape(len(columns), -1) @ values, np.eye(len(columns)))
        functionals[face] = points, np.tensordot(dual[-len(dofs[face]) :], weights, axes=1)
    return functionals


def merge(functionals: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """The functionals of several faces as one set, in which each point stands once."""
    points = np.concatenate([x for x, _ in functionals])
    unique, position = np.unique(points, axis=0, return_inverse=True)
    stacked = _block_diagonal([weights for _, weights in functionals])
    weights = np.zeros((*stacked.shape[:2], len(unique)))
    np.add.at(weights.T, position.ravel(), stacked.T)
    return unique, weights


def _reference_moments(definition: Definition, m: int) -> tuple[Array, Array]:
    """ω ↦ ∫ ω ∧ η on the reference m-simplex, for an orthonormal basis of the forms η."""
    if m == 0:
        return np.zeros((1, 0)), np.ones((1, 1, 1))
    k = definition.k
    etas = moment_forms(definition.space, tuple(range(m + 1)))
    degree = max(written_degree(eta.terms) for eta in etas)
    # Basix's default rules on edges and triangles are symmetric, so that two cells that share
    # a face find the same moments on it.
    cell = simplex_cell(m)
    points, weights = basix.make_quadrature(cell, degree + definition.degree + EXTRA_DEGREE)
    coefficients = bernstein_matrix(etas, degree).toarray(float).reshape(comb(m, k), -1, len(etas))
    values = tabulate_bernstein(degree, points) @ coefficients
    roots = np.sqrt(np.abs(weights))[:, None]
    orthonormal = np.linalg.qr((values * roots).reshape(-1, len(etas)))[0].reshape(values.shape)
    # dx_I pairs with the complementary component of η, and those come in reverse order.
    orders = ((*own, *(i for i in range(m) if i not in own)) for own in combinations(range(m), k))
    signs = [sort_with_sign(order)[1] for order in orders]
    return points, np.einsum("i,iqe,q->eiq", signs, (orthonormal / roots)[::-1], weights)


def _on_face(
    definition: Definition, face: Face, points: Array, weights: Array
) -> tuple[Array, Array]:
    """Reference moments as moments of the trace on a face, in the proxy's components."""
    n, k = definition.n, definition.k
    corners = basix.geometry(definition.cell_type)[list(face)]
    axes = corners[1:] - corners[0]
    rows, columns = (list(combinations(range(size), k)) for size in (len(axes), n))
    trace = [[np.linalg.det(axes[np.ix_(i, j)]) for j in columns] for i in rows]
    from_proxy = np.array(trace) @ proxy_matrix(n, k, definition.proxy).T.toarray(float)
    return corners[0] + points @ axes, np.einsum("eiq,ic->ecq", weights, from_proxy)


def _block_diagonal(blocks: list[Array]) -> Array:
    """Weights that act on different points, side by side."""
    rows, columns = (np.cumsum([0] + [block.shape[axis] for block in blocks]) for axis in (0, 2))
    weights = np.zeros((rows[-1], blocks[0].shape[1], columns[-1]))
    for i, block in enumerate(blocks):
        weights[rows[i] : rows[i + 1], :, columns[i] : columns[i + 1]] = block
    return weights
