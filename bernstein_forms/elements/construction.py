"""A definition becomes a custom Basix element: space, functionals, element."""

from functools import lru_cache

import basix
import numpy as np

from .definition import Definition, tabulate
from .functionals import Array, dual_functionals, merge
from .naming import max_degree

MAPS = {
    None: (basix.MapType.identity, basix.SobolevSpace.H1),
    "curl": (basix.MapType.covariantPiola, basix.SobolevSpace.HCurl),
    "div": (basix.MapType.contravariantPiola, basix.SobolevSpace.HDiv),
}


@lru_cache(maxsize=64)
def create_basix_element(definition: Definition) -> basix.finite_element.FiniteElement:
    """The Basix element that tabulates the paper's basis."""
    n, dtype, entities = definition.n, definition.dtype, definition.entities
    functionals = dual_functionals(definition)
    if definition.degree == 0:
        # DOLFINx writes and tabulates only elements whose DOFs are point values. For a constant,
        # the value at the centroid is the mean.
        functionals = {entities[n][0]: (np.full((1, n), 1 / (n + 1)), np.ones((1, 1, 1)))}
    elif definition.discontinuous and definition.k < n:
        functionals = {entities[n][0]: merge(list(functionals.values()))}
    empty = np.zeros((0, n)), np.zeros((0, n if definition.proxy else 1, 0))
    parts = [[functionals.get(face, empty) for face in faces] for faces in entities]
    parts += [[]] * (3 - n)
    map_type, sobolev_space = MAPS[definition.proxy]
    element = basix.create_custom_element(
        definition.cell_type,
        value_shape=(n,) if definition.proxy else (),
        wcoeffs=np.ascontiguousarray(_orthonormal_span(definition), dtype),
        x=[[np.ascontiguousarray(x, dtype) for x, _ in row] for row in parts],
        M=[[np.ascontiguousarray(M[..., None], dtype) for _, M in row] for row in parts],
        interpolation_nderivs=0,
        map_type=map_type,
        sobolev_space=basix.SobolevSpace.L2 if definition.discontinuous else sobolev_space,
        discontinuous=definition.discontinuous,
        embedded_subdegree=definition.degree - (definition.space.family == "P-"),
        embedded_superdegree=definition.degree,
        poly_type=basix.PolysetType.standard,
        dtype=dtype,
    )
    # Basix decides this within a tolerance. DOLFINx assumes it of scalar elements, and gives
    # wrong results without a word if it is false. Higher degrees serve only as potentials, whose
    # transformations we apply ourselves.
    limit = max_degree(definition.family, definition.cell, definition.scaling, definition.dtype)
    is_offered = definition.k == 0 and definition.degree <= limit
    if is_offered and not element.dof_transformations_are_permutations:
        raise ValueError(
            f'Round-off hides from Basix that the DOFs of "P" of degree {definition.degree} only '
            f"permute, in {dtype} on this machine. Use a lower degree."
        )
    return element


def _orthonormal_span(definition: Definition) -> Array:
    """An orthonormal basis of the space in Basix's polynomials, with one function a row."""
    if definition.space.family == "P":
        return np.eye(definition.space.dim)
    cell, degree = definition.cell_type, definition.degree
    points, weights = basix.make_quadrature(cell, 2 * degree, basix.QuadratureType.gauss_jacobi)
    legendre = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, points)
    coefficients = (legendre * weights) @ tabulate(definition, points)
    return np.linalg.qr(coefficients.reshape(-1, definition.space.dim))[0].T
