"""Exact sparse bases for the fields of a space whose grad, curl or div is zero."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from ..elements.ufl_elements import definition_of
from .cohomology import FIXED, Incidence, closed_forms, pieces
from .derivatives import exterior_derivative, inclusion, reference_derivative
from .dofs import global_indices, num_owned, require_definition
from .geometry import coordinate_element, is_curved, nodes_of
from .matrices import joined, magnitudes, matrix_from_entries, scaled
from .parallel import largest, size_with_ghosts
from .periodic.spaces import Condition, carried_over, ties_of
from .periodic.ties import Ties, tied_map
from .spaces import domain_points, functionspace
from .types import Array, Indices
from .vectors import product

Column = tuple[Array, Array]
"""Global rows, and their values."""
CONTRAST = 3e3
"""Mass coefficients within this ratio share a level, and those beyond its square never do."""


class LowestOrder(NamedTuple):
    """The part of a basis that has the lowest order."""

    potentials: fem.FunctionSpace
    fields: fem.FunctionSpace
    others: PETSc.Mat
    """The fields that no free potential gives, in that space."""
    whole_potentials: fem.FunctionSpace
    """The potentials of the whole basis."""


class ClosedBasis(NamedTuple):
    """The columns of some matrices. Each has the rows of the space."""

    others: PETSc.Mat
    """The fields that no free potential gives. The first rank owns all its columns."""
    derivative: PETSc.Mat | None = None
    """d from the potentials."""
    is_free: Array = np.zeros(0, bool)
    """Which owned potentials count."""
    lowest: LowestOrder | None = None

    def matrix(self) -> PETSc.Mat:
        """All columns, with the potentials first. Those that do not count are zero. Collective."""
        if self.derivative is None:
            return self.others.copy()
        return joined([[scaled(self.derivative.copy(), columns=self.is_free), self.others]])

    def sample(self) -> Array:
        """A combination of the `others` in which none is missing. Collective."""
        return product(self.others, 2 + np.sin(np.arange(self.others.getLocalSize()[1])))


def levels_of(comm: MPI.Comm, beta: Array, fixed: Array) -> Indices:
    """Sort DOFs into levels by descending mass coefficient, with β = 0 last. Collective.

    A part that floats in a later level needs a basis field of its own, or round-off would hide its
    potential. β is only an estimate, so a level that ended amid the values of one material would
    break that into many such parts. It ends where a histogram of log β is emptiest instead.
    """
    width, has_mass = 7, beta > 0  # So many bins make one CONTRAST.
    bins = (width * np.log(largest(comm, beta) / beta[has_mass]) / np.log(CONTRAST)).astype(int)
    length = largest(comm, bins) + 2 * width
    counts, ends = comm.allreduce(np.bincount(bins, minlength=length)), [-1]
    while len(later := np.flatnonzero(counts[ends[-1] + 1 :])):
        earliest = ends[-1] + 1 + later[0] + width
        ends.append(earliest + counts[earliest : earliest + width].argmin())
    levels = np.full(len(beta), len(ends))
    levels[has_mass] = np.searchsorted(ends, bins)
    return np.where(fixed, FIXED, FIXED + levels)


def closed_basis(
    V: fem.FunctionSpace, Q: fem.FunctionSpace, levels: Indices, bcs: Sequence[Condition] = ()
) -> ClosedBasis:
    """The closed fields in H(curl) or H(div) that vanish at the DOFs of level FIXED. Collective.

    Beside the derivatives of the potentials in Q, they are the fields between electrodes and those
    that circle holes. Likewise a field around a floating part of an early level is a column of its
    own, which is exactly zero on that part. In 3D H(div) such a part is a ring, and its column is
    also a curl of the potentials, which have no gauge. `levels` has one entry for each owned DOF.

    The fields and their potentials obey the periodic conditions among `bcs`. One potential is then
    pinned at any phase, so that the basis stays well conditioned as a phase tends to 1.
    """
    mesh = V.mesh
    comm = V.mesh.comm
    definition = require_definition(V, "closed_basis")
    vectors = {"curl": ["N1curl"], "div": ["RT"]}[str(definition.proxy)]
    vectors = ["N1curl", "RT"] if definition.n == 3 else vectors
    elements = [("P", 1), *((family, 1) for family in vectors), ("DG", 0)]
    whitney = [functionspace(mesh, element) for element in elements[: definition.k + 2]]
    ties = ties_of(V, bcs)
    of_potentials, *of_whitney = (ties_of(W, carried_over(bcs, W)) for W in (Q, *whitney[:-1]))
    into = tied_map(inclusion(whitney[-2], V), ties, of_whitney[-1])
    reach, lowest = magnitudes(into), np.zeros(num_owned(whitney[-2]), int)
    for level in np.unique(np.concatenate(comm.allgather(np.unique(levels))))[::-1]:
        lowest[product(reach, levels == level, transpose=True) != 0] = level
    incidences = [_incidence(whitney[k], whitney[k + 1], own) for k, own in enumerate(of_whitney)]
    roots, entries, gathered = None, [], comm.gather(lowest)
    if comm.rank == 0:
        roots, forms = closed_forms(incidences, np.concatenate(gathered))
        entries = [(rows, form[rows]) for form in forms for rows in [np.flatnonzero(form)]]
    forms_matrix = _from_columns(whitney[-2], entries, comm.bcast(len(entries)))
    d = tied_map(exterior_derivative(Q, V), ties, of_potentials)
    is_free = free_potentials(d, levels == FIXED)
    if definition.k == 1:
        is_root = np.isin(global_indices(whitney[0]), comm.bcast(roots))[whitney[0].dofmap.list]
        corners = [Q.dofmap.dof_layout.entity_dofs(0, i)[0] for i in range(definition.n + 1)]
        pinned = Q.dofmap.list[:, corners][is_root]
        is_free[pinned[pinned < len(is_free)]] = False
    others = into @ forms_matrix if forms_matrix.size[1] else _from_columns(V, [], 0)
    return ClosedBasis(others, d, is_free, LowestOrder(whitney[-3], whitney[-2], forms_matrix, Q))


def free_potentials(d: PETSc.Mat, fixed: Array) -> Array:
    """Those that are no periodic images, and whose derivatives vanish at some DOFs. Collective."""
    reach = magnitudes(d)
    return (product(reach, fixed, True) == 0) & (product(reach, ~fixed, True) != 0)


def rigid_motions(
    V: fem.FunctionSpace, fixed: Array, with_rotations: bool, bcs: Sequence[Condition] = ()
) -> ClosedBasis:
    """The constants on each piece of the mesh in H1, as far as `fixed` allows them. Collective.

    For a displacement, `with_rotations` adds the fields whose symmetric gradient is zero. The
    periodic conditions among `bcs` hold too, and their images do not count as fixed.
    """
    ties = ties_of(V, bcs)
    fixed = fixed & ~ties.is_image
    comm, size, (of_cells, count) = V.mesh.comm, V.dofmap.bs, pieces(V.mesh)
    index_map, entries = V.dofmap.index_map, []
    labels = np.empty(size_with_ghosts(index_map), np.int32)
    labels[V.dofmap.list] = of_cells[:, None]
    labels, fixed = labels[: index_map.size_local], fixed.reshape(-1, size)
    ones, points = _linear_functions(V, size * with_rotations)
    ends = np.bincount(labels, None, count).cumsum()
    for nodes in np.split(np.argsort(labels, kind="stable"), ends[:-1]):
        x = points[nodes]
        is_fixed = fixed[nodes]
        total = comm.allreduce(len(nodes))
        x -= comm.allreduce(x.sum(axis=0)) / total
        spread = np.sqrt(comm.allreduce((x**2).sum(axis=0)) / total)
        is_held = is_fixed.any(axis=1)
        if len(free := common_kernel(comm, _motions(x[is_held], size, spread)[is_fixed[is_held]])):
            rows = global_indices(V).reshape(-1, size)[nodes].ravel()
            weights = ones[nodes, None] * ~is_fixed / total**0.5
            motions = _motions(x, size, spread) * weights[..., None]
            entries += [(rows, (motions @ axis).ravel()) for axis in free]
    if ties and entries:
        entries = _periodic_sums(V, entries, ties)
    return ClosedBasis(_from_columns(V, entries, len(entries)))


def _linear_functions(V: fem.FunctionSpace, count: int) -> tuple[Array, Array]:
    """The coefficients of 1 in each component, and those of some coordinates over them.

    Those of Bernstein polynomials are known exactly. Interpolation loses digits at a high degree.
    """
    definition = definition_of(V.ufl_element())
    if definition and definition.scaling == "bernstein" and not (count and is_curved(V.mesh)):
        ones = np.ones(size_with_ghosts(V.dofmap.index_map))
        return ones, domain_points(V)[:, :count] if count else np.zeros((len(ones), 0))
    element, values = V.element.basix_element, np.zeros((size_with_ghosts(V.dofmap.index_map), 4))
    shapes = coordinate_element(V.mesh).tabulate(0, element.points)[0, ..., 0]
    ones_and_nodes = np.insert(nodes_of(V.mesh), 0, 1, axis=2)
    values[V.dofmap.list] = element.interpolation_matrix @ shapes @ ones_and_nodes
    return values[:, 0], values[:, 1 : 1 + count] / np.where(values[:, :1], values[:, :1], 1)


def _periodic_sums(V: fem.FunctionSpace, entries: list[Column], ties: Ties) -> list[Column]:
    """The combinations of some fields that have the right values at the periodic images."""
    fields = np.zeros((len(entries), num_owned(V)), PETSc.ScalarType)
    own = global_indices(V)
    for field, (rows, values) in zip(fields, entries, strict=True):
        field[rows - own[:1]] = values
    size = largest(V.mesh.comm, np.abs(fields))
    misses = np.array([(ties.expand(field.copy()) - field)[ties.is_image] for field in fields])
    kept = np.flatnonzero(~ties.is_image)
    axes = common_kernel(V.mesh.comm, misses.T, size)
    return [(own[kept], axis @ fields[:, kept]) for axis in axes]


def common_kernel(comm: MPI.Comm, rows: Array, least_size: float = 0) -> Array:
    """An orthonormal basis, as rows, of the vectors that all ranks' rows of a matrix take to 0."""
    rows = np.vstack(comm.allgather(np.linalg.qr(rows, mode="r")))
    _, sizes, axes = np.linalg.svd(np.vstack([rows, np.zeros((rows.shape[1],) * 2)]))
    is_zero = sizes <= np.finfo(float).eps ** 0.75 * max(sizes[0], least_size)
    return np.asarray(comm.bcast(axes[is_zero].conj()))


def _motions(x: Array, size: int, spread: Array) -> Array:
    """The shifts, and a turn in each plane of x, with axes (point, component, motion).

    Each has unit size on a body whose coordinates have mean zero and the deviations `spread`.
    """
    planes = list(combinations(range(x.shape[1]), 2))
    motions = np.tile(np.eye(size, size + len(planes)), (len(x), 1, 1))
    for turn, (i, j) in enumerate(planes, start=size):
        radius = np.hypot(spread[i], spread[j])
        motions[:, i, turn], motions[:, j, turn] = x[:, j] / radius, -x[:, i] / radius
    return motions


def _incidence(V: fem.FunctionSpace, W: fem.FunctionSpace, ties: Ties) -> Incidence:
    """d between two Whitney spaces, whole on the first rank and empty on the others."""

    def whole(part: Array) -> Array:
        return np.concatenate(V.mesh.comm.gather(part) or [part[:0]])

    _, columns, values = reference_derivative(V, W).getValuesCSR()
    width = require_definition(V, "An incidence").k + 2
    sides = whole(columns).reshape(-1, width)
    signs = whole(np.sign(values.real).astype(np.int32)).reshape(-1, width)
    if ties:
        originals, factors = map(whole, ties.originals())
        if not factors.imag.any():
            factors = factors.real.astype(np.int32)
        sides, signs = originals[sides], signs * factors[sides]
    return Incidence(sides, signs, whole(ties.is_image))


def _from_columns(V: fem.FunctionSpace, entries: list[Column], count: int) -> PETSc.Mat:
    """A matrix with so many columns, from those that this rank knows."""
    comm, none = V.mesh.comm, np.zeros(0, int)
    rows, values = (np.concatenate([none, *(entry[i] for entry in entries)]) for i in (0, 1))
    columns = np.arange(len(entries)).repeat([len(entry[0]) for entry in entries])
    sizes = num_owned(V), count * (comm.rank == 0)
    return matrix_from_entries(comm, sizes, rows, columns, values)
