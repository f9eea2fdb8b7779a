"""An element's functions on the reference cell: their inner products, and their renumbering."""

from functools import lru_cache

import basix
import numpy as np

from ...elements.definition import Definition, bernstein_coefficients
from ...elements.orientation import all_orders
from ...exterior.indices import multi_indices
from ...fem.types import Array
from ...kernels.analysis.quadrature import Rule, make_rule

Order = tuple[int, ...]
"""A renumbering of the vertices: the new vertex j is the old vertex order[j]."""


def component_map(definition: Definition, derivative: bool, axes: Array) -> Array:
    """Reference components from those in other coordinates Y, where X = axes Y + constant."""
    proxy = definition.proxy
    kind = {None: "curl", "curl": "div" if definition.n == 3 else "density", "div": "density"}
    match kind[proxy] if derivative else proxy:
        case "curl":
            return np.linalg.inv(axes).T
        case "div":
            return axes / np.linalg.det(axes)
        case "density":
            return np.array([[1 / np.linalg.det(axes)]])
    return np.ones((1, 1))


def order_axes(order: Order) -> Array:
    """The matrix of the map from the renumbered reference cell to the reference cell."""
    corners = np.eye(len(order))[list(order), 1:]
    return (corners[1:] - corners[0]).T


@lru_cache(maxsize=16)
def order_maps(definition: Definition, derivative: bool) -> Array:
    """For each order, the `component_map` from the renumbered cell."""
    orders = all_orders(definition.n)
    return np.array([component_map(definition, derivative, order_axes(order)) for order in orders])


def equilateral_axes(n: int) -> Array:
    """The matrix of a map from the reference cell to the simplex whose edges have length one."""
    return np.linalg.cholesky((1 + np.eye(n)) / 2).T


def renumbered(definition: Definition, order: Order, functions: Array) -> Array:
    """The coefficients of functions that are given in the basis of the renumbered cell."""
    table = bernstein_coefficients(definition) @ functions
    alphas = multi_indices(definition.n + 1, definition.degree)
    places = {alpha: place for place, alpha in enumerate(alphas)}
    moved = table[:, [places[tuple(alpha[i] for i in order)] for alpha in alphas]]
    moved = np.tensordot(component_map(definition, False, order_axes(order)), moved, 1)
    return _coordinates(definition) @ moved.reshape(-1, functions.shape[1])


@lru_cache(maxsize=16)
def root(definition: Definition, derivative: bool, facet: int | None = None) -> Array:
    """E with axes (component, polynomial, function), for which ∫ φ_a ψ_b is E_a^T E_b.

    The integral is over the reference cell or one of its facets. Energies that are found as sums
    of squares keep the tiny ones of gradients apart from round-off.
    """
    degree = max(definition.degree - derivative, 0)
    rule = exact_rule(definition.n, degree, facet)
    places = rule.positions(degree)
    present = np.argsort(places)[(places < 0).sum() :]
    table = bernstein_coefficients(definition, derivative)[:, present]
    return np.linalg.cholesky(rule.products(degree, degree)).T @ table


def exact_rule(n: int, degree: int, facet: int | None) -> Rule:
    """A rule for products of two polynomials of some degree."""
    rule = make_rule(n - (facet is not None), 2 * degree, basix.QuadratureType.gauss_jacobi)
    return rule if facet is None else rule.on_facet(facet)


@lru_cache(maxsize=4)
def _coordinates(definition: Definition) -> Array:
    """The matrix that takes Bernstein coefficients of a function of the element to its own."""
    table = bernstein_coefficients(definition)
    orthonormal, triangle = np.linalg.qr(table.reshape(-1, table.shape[2]))
    return np.linalg.solve(triangle, orthonormal.T)
