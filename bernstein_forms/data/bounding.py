"""Bounds from coefficients: a polynomial lies in the convex hull of its Bernstein coefficients."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..elements.definition import Definition, bernstein_coefficients
from ..exterior.indices import multi_indices, whole_number
from ..exterior.subdivision import bisection_matrices
from ..fem.dofs import (
    cell_dofs,
    cell_transformation,
    orientations,
    require_definition,
    stored_components,
)
from ..fem.geometry import determinants, is_curved, jacobians, num_owned_cells
from ..fem.parallel import collectively, on_any_rank
from ..fem.spaces import reference_domain_points
from ..fem.types import Array, FieldData
from .interpolation import fill
from .kinds import Data

MAX_NUMBERS = 2**24
"""Subdivision stops before it adds more than this many coefficients on a rank."""
MAX_SUBDIVISIONS = 50
DOUBLE_EPSILON = float(np.finfo(np.float64).eps)


def bounds(u: fem.Function, subdivisions: int = 0) -> tuple[float, float]:
    """Guaranteed (lower, upper) bounds over the whole mesh. Collective.

    They bound the value of a scalar field, and the magnitude of a vector or tensor field.
    H(curl) and H(div) need affine cells. Round-off is allowed for.

    Args:
        u: A Function in the Bernstein basis, or a part `w.sub(i)` of one.
        subdivisions: How often to halve the cells that may hold an extreme. Each time, the gap
            to the true range shrinks about fourfold.
    """
    if not isinstance(u, fem.Function):
        raise TypeError(f"bounds needs a DOLFINx Function, got {type(u).__name__}.")
    definition = require_definition(u.function_space, "bounds", whole=False)
    subdivisions = min(whole_number("subdivisions", subdivisions), MAX_SUBDIVISIONS)
    comm, n, degree = u.function_space.mesh.comm, definition.n, definition.degree
    signed = u.ufl_shape == ()
    pieces, error = _control_points(u, definition)
    corners = [i for i, alpha in enumerate(multi_indices(n + 1, degree)) if max(alpha) == degree]
    largest = comm.allreduce(np.abs(pieces).max(initial=0), MPI.MAX)
    step_error = (degree + 4) * DOUBLE_EPSILON * largest
    room = pieces.size + MAX_NUMBERS

    # Each pair is (-lower, upper), so that one maximum serves both ends.
    best = np.full(2, np.inf)
    settled = np.full(2, -np.inf)
    attained = np.full(2, -np.inf)
    for step in range(n * subdivisions + 1):
        if step:
            halves = bisection_matrices(n, degree, n - (step - 1) % n)
            pieces = np.concatenate([pieces @ half.T.toarray(float) for half in halves])
        hulls, slack = _hulls(pieces, signed), error + step * step_error
        values = pieces[:, 0, corners] if signed else np.linalg.norm(pieces[:, :, corners], axis=1)
        found = [np.max(-values, initial=-np.inf), np.max(values, initial=-np.inf)]
        reach = np.concatenate([np.maximum(settled, hulls.max(axis=0, initial=-np.inf)), found])
        comm.Allreduce(MPI.IN_PLACE, reach, MPI.MAX)
        best = np.minimum(best, reach[:2] + slack)
        attained = np.maximum(attained, reach[2:])
        undecided = (hulls > attained + slack).any(axis=1)
        settled = np.maximum(settled, hulls[~undecided].max(axis=0, initial=-np.inf))
        pieces = pieces[undecided]
        if on_any_rank(comm, 2 * pieces.size > room) or not on_any_rank(comm, len(pieces)):
            break
    lower = 0.0 - float(best[0])
    return lower if signed else max(lower, 0.0), float(best[1])


def approximate(
    V: fem.FunctionSpace, data: FieldData, limits: tuple[float, float] | None = None
) -> fem.Function:
    """A scalar Function near the data that keeps bounds everywhere. Collective.

    Args:
        V: A scalar "P" or "DG" space.
        data: A number, a `Constant`, a callable, a UFL expression or a `Function`.
        limits: Without them, the coefficients are the data at the domain points: the result
            stays in the range of the data, and is second-order accurate. With (lower, upper),
            the interpolant's coefficients are clipped: the result stays within the limits, and
            has full order in cells where nothing is clipped.
    """
    definition = require_definition(V, "approximate")
    if V.value_shape:
        raise ValueError(f"approximate needs a scalar space, got the shape {V.value_shape}.")
    if limits is not None and not limits[0] <= limits[1]:
        raise ValueError(f"limits must be (lower, upper) with lower <= upper, got {limits}.")
    with collectively(V.mesh.comm):
        source = Data(data, V.mesh, ())
    u, dofs = fem.Function(V, dtype=source.dtype.type), cell_dofs(V)
    scales = bernstein_coefficients(definition)[0].max(axis=0)
    if limits is None:
        sample = source.at(reference_domain_points(definition))
    else:
        fill(u, data, must_be_finite=False)
    with collectively(V.mesh.comm):
        if limits is None:
            values = sample(np.arange(len(dofs), dtype=np.int32))[:, :, 0]
        else:
            values = u.x.array[dofs] * scales
        if not np.isfinite(values).all() or values.imag.any():
            raise ValueError("The data must be real and finite to have bounds.")
        u.x.array[dofs] = np.clip(values.real, *(limits or (-np.inf, np.inf))) / scales
    u.x.scatter_forward()
    return u


def _control_points(u: fem.Function, definition: Definition) -> tuple[Array, float]:
    """Physical Bernstein coefficients, with axes (cell, component, α), and their round-off."""
    V, mesh = u.function_space, u.function_space.mesh
    cells, table = num_owned_cells(mesh), bernstein_coefficients(definition)
    if definition.proxy and is_curved(mesh):
        raise ValueError(
            f'bounds needs affine cells for "{definition.family}": on curved ones the Piola map '
            "takes the field out of the hull of its coefficients."
        )
    all_bits, orientation = orientations(mesh)
    coefficients = u.x.array[cell_dofs(V)[:cells]]
    with collectively(mesh.comm):
        if not np.isfinite(coefficients).all():
            raise ValueError("The Function has coefficients that are not finite.")
        if not u.ufl_shape and coefficients.imag.any():
            raise ValueError("A complex scalar has no bounds. Take its real or imaginary part.")
    size = coefficients.shape[1] // table.shape[2]
    coefficients = coefficients.reshape(cells, table.shape[2], size)
    values = np.empty((cells, size * len(table), table.shape[1]), np.result_type(u.dtype, float))
    for index, bits in enumerate(all_bits):
        chosen = orientation[:cells] == index
        turned = table @ cell_transformation(definition, bits).T.toarray(float)
        product = np.tensordot(coefficients[chosen], turned, axes=(1, 2))
        values[chosen] = product.reshape(-1, *values.shape[1:])
    magnitude = np.abs(coefficients).max(axis=(1, 2)) * np.abs(table).sum(axis=2).max()
    if definition.proxy:
        J = jacobians(mesh)[:cells]
        covariant = definition.proxy == "curl"
        piola = np.linalg.pinv(J).mT if covariant else J / determinants(mesh)[:cells, None, None]
        values = piola @ values
        magnitude = magnitude * np.linalg.norm(piola, axis=(1, 2)) * np.linalg.cond(J)
    elif V.ufl_element().is_symmetric:
        # Each stored component off the diagonal stands for two.
        values = values[:, stored_components(u.ufl_shape, symmetric=True)]
    if u.ufl_shape and np.iscomplexobj(values):
        values = np.concatenate([values.real, values.imag], axis=1)
    is_copy = not u.ufl_shape and definition.scaling == "bernstein"
    error = 0.0 if is_copy else 32 * DOUBLE_EPSILON * magnitude.max(initial=0)
    return values.real, mesh.comm.allreduce(error, MPI.MAX)


def _hulls(pieces: Array, signed: bool) -> Array:
    """(-lower, upper) for each piece."""
    if signed:
        low = high = pieces[:, 0]
    else:
        # |u| is at least its component along any direction. Take that of the mean.
        mean = pieces.sum(axis=2, keepdims=True)
        length = np.linalg.norm(mean, axis=1, keepdims=True)
        low = np.maximum((pieces * (mean / np.where(length > 0, length, 1))).sum(axis=1), 0)
        high = np.linalg.norm(pieces, axis=1)
    return np.column_stack([-low.min(axis=1), high.max(axis=1)])
