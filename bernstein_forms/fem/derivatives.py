"""The exterior derivative and the inclusions as distributed matrices, from the exact local ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem

from ..elements.definition import Definition, ordering
from ..exterior import Matrix, Space, derivative_matrix, inclusion_matrix
from ..exterior.matrices import bernstein_matrix
from .dofs import (
    cell_dofs,
    cell_transformation,
    coordinate_list,
    global_indices,
    num_owned,
    orientations,
    require_definition,
)
from .geometry import determinants, is_curved
from .matrices import matrix_from_rows
from .private import identity
from .types import Indices

LocalMatrix = Callable[[Definition, Definition], Matrix]


def exterior_derivative(V: fem.FunctionSpace, W: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix that takes the coefficients of u in V to those of du in W. Collective.

    d is UFL's grad, curl or div, according to the spaces. On triangles, "P" into "RT" or "BDM"
    is the curl of a scalar, and "N1curl" or "N2curl" into "DG" is the scalar curl.
    """
    source, target = _definitions(V, W, "exterior_derivative")
    mesh = V.mesh
    if V.dofmap.bs > 1 or W.dofmap.bs > 1:
        raise ValueError("exterior_derivative takes elements without a shape.")
    local_derivative(source, target)  # It refuses spaces that d does not join.
    if target.k < target.n:
        return _assemble(V, W, source, target, local_derivative)
    if is_curved(mesh):
        raise ValueError(
            'On curved cells d does not land in "DG": it has the factor 1/det J, which is not '
            "constant there. Use the weak form, such as inner(div(u), q) * dx."
        )
    if mesh.geometry.dim > target.n and source.proxy != "div":
        raise ValueError('On a manifold this d into "DG" needs an orientation, which meshes lack.')
    # "DG" has the identity map, so the factor of an n-form is ours to apply.
    return _assemble(V, W, source, target, local_derivative, 1 / determinants(mesh))


def reference_derivative(V: fem.FunctionSpace, W: fem.FunctionSpace) -> PETSc.Mat:
    """The same on any mesh, but into "DG" without the factor 1/det J. Collective."""
    source, target = _definitions(V, W, "reference_derivative")
    return _assemble(V, W, source, target, local_derivative)


def inclusion(V: fem.FunctionSpace, W: fem.FunctionSpace) -> PETSc.Mat:
    """The matrix that takes the coefficients of u in V to those of the same u in W. Collective.

    V must be a subspace of W: of lower degree, as in P_r^- ⊂ P_r ⊂ P_(r+1)^-, or more continuous.
    """
    source, target = _definitions(V, W, "inclusion")
    if source.proxy != target.proxy or (V.value_shape, V.dofmap.bs) != (W.value_shape, W.dofmap.bs):
        raise ValueError(f"{V.ufl_element()} is not a subspace of {W.ufl_element()}.")
    return _assemble(V, W, source, target, local_inclusion)


def oriented(source: Definition, target: Definition, local: Matrix, bits: int) -> Matrix:
    """A reference matrix in the bases of a cell. Exact, so that cancellations leave nothing."""
    inverse = cell_transformation(target, bits, inverse=True)
    return inverse.T @ local @ cell_transformation(source, bits).T


def _definitions(
    V: fem.FunctionSpace, W: fem.FunctionSpace, caller: str
) -> tuple[Definition, Definition]:
    source = require_definition(V, caller)
    target = require_definition(W, caller)
    if identity(V.mesh.topology) is not identity(W.mesh.topology):
        raise ValueError(f"{caller} needs two spaces on the same mesh.")
    if source.discontinuous and not target.discontinuous:
        raise ValueError(f"{caller} of a discontinuous space does not land in a conforming one.")
    return source, target


@lru_cache(maxsize=64)
def local_derivative(source: Definition, target: Definition) -> Matrix:
    """The matrix of d on the reference cell, in the elements' order."""
    if source.family == "DG" and target.k == 1 and source.degree > 0:
        # The broken gradient: DG holds the functions of P, in the order of the multi-indices.
        scalars = Space("P", source.n, 0, source.degree)
        standard = replace(source, scaling="bernstein")
        to_scalars = bernstein_matrix(scalars.forms, source.degree).T
        local = derivative_matrix(scalars, target.space) @ to_scalars
        return ordering(target).T @ local @ local_inclusion(source, standard)
    return ordering(target).T @ derivative_matrix(source.space, target.space) @ ordering(source)


@lru_cache(maxsize=64)
def local_inclusion(source: Definition, target: Definition) -> Matrix:
    """The matrix of the inclusion on the reference cell, in the elements' order."""
    if (source.family, target.family) == ("P", "DG"):
        broken = replace(source, family="DG", scaling="bernstein", discontinuous=True)
        to_broken = bernstein_matrix(source.space.forms, source.degree) @ ordering(source)
        return local_inclusion(broken, target) @ to_broken
    return ordering(target).T @ inclusion_matrix(source.space, target.space) @ ordering(source)


@lru_cache(maxsize=512)
def _entries(
    source: Definition, target: Definition, local: LocalMatrix, bits: int
) -> tuple[Indices, Indices, npt.NDArray[np.float64]]:
    """Those of an `oriented` matrix. A sweep of a periodic phase asks for them again and again."""
    return coordinate_list(oriented(source, target, local(source, target), bits))


def _assemble(
    V: fem.FunctionSpace,
    W: fem.FunctionSpace,
    source: Definition,
    target: Definition,
    local: LocalMatrix,
    cell_factors: npt.NDArray[np.float64] | None = None,
) -> PETSc.Mat:
    local(source, target)  # Any error must also reach a rank without cells.
    all_bits, orientation = orientations(V.mesh)
    row_dofs, column_dofs = cell_dofs(W), global_indices(V)[cell_dofs(V)]
    # A row involves only the closure of its face, so any one cell has all of it.
    provider = np.full(len(global_indices(W)), -1)
    provider[row_dofs] = np.arange(len(row_dofs))[:, None]
    provider[num_owned(W) :] = -1
    provides = provider[row_dofs] == np.arange(len(row_dofs))[:, None]

    size = V.dofmap.bs
    pieces = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    for index, bits in enumerate(all_bits):
        i, j, values = _entries(source, target, local, bits)
        i, j = ((size * a[:, None] + np.arange(size)).ravel() for a in (i, j))
        cells = np.flatnonzero(orientation == index)
        which, entry = np.nonzero(provides[cells][:, i])
        cell, values = cells[which], np.repeat(values, size)[entry]
        if cell_factors is not None:
            values *= cell_factors[cell]
        pieces.append((row_dofs[cell, i[entry]], column_dofs[cell, j[entry]], values))
    rows, columns, values = map(np.concatenate, zip(*pieces, strict=True))
    order = np.argsort(rows * (columns.max(initial=0) + 1) + columns)
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=num_owned(W)))])
    return matrix_from_rows(W, V, starts, columns[order], values[order])
