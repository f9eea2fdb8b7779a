"""The values of a Dirichlet condition, which follow the data that they come from."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as node
from ufl.algorithms.analysis import extract_type

from ..fem.dofs import cell_dofs, global_indices, num_owned, whole_space
from ..fem.parallel import collectively, exchange, owners
from ..fem.types import Array, Expr, FieldData, Indices, Selection
from .interpolation import Interpolant
from .kinds import Data

TAG = 4261
"""Tells our messages from others on the mesh's communicator."""


class BoundaryValues:
    """The interpolant of some data at some DOFs.

    Attributes:
        g: The Function that holds it.
        may_jump: Whether two cells may give one DOF different values. Otherwise each rank finds
            those of its ghosts from its own cells.
    """

    def __init__(self, V: fem.FunctionSpace, value: FieldData) -> None:
        self._comm = V.mesh.comm
        with collectively(self._comm):
            self._data = data = Data(value, V.mesh, V.value_shape)
        space = whole_space(V)
        self.g = fem.Function(space, dtype=data.dtype.type)
        self._interpolant = None if data.is_zero else Interpolant(space, data)
        self.may_jump = data.expression is not None and _may_jump(data.expression)

    def restrict(self, cells: Indices, dofs: Indices) -> None:
        """Choose the DOFs, and the cells that give their values. Collective."""
        V, data = self.g.function_space, self._data
        self._cells, self._dofs = cells, dofs
        self._sources: list[tuple[Array, Selection | None]] = []
        if not (data.is_callable or data.is_zero):
            self._sources.append((V.mesh.geometry.x, np.unique(V.mesh.geometry.dofmaps[0][cells])))
        if data.expression is not None:
            for f in extract_type(data.expression, fem.Function):
                self._sources.append((f.x.array, np.unique(cell_dofs(f.function_space, cells))))
            self._sources += [(c.value, None) for c in extract_type(data.expression, fem.Constant)]
        self._receives, self._sends = _routes(V, dofs)

    def update(self, if_changed: bool = False) -> None:
        """Interpolate, check the values, and share them. Collective."""
        with collectively(self._comm):
            if not if_changed or self._inputs() != self._seen:
                self._interpolate()
            if not np.isfinite(self.g.x.array[self._dofs]).all():
                raise ValueError(
                    "The boundary data is not finite. A callable must be finite on the facets, "
                    "and a UFL expression in the cells that touch them."
                )
        self.share()

    def follow(self) -> None:
        """Interpolate if a Constant, a Function or the mesh has changed. It sends no message."""
        if self._inputs() != self._seen:
            self._interpolate()

    def share(self) -> None:
        """Give ghosts the values of their owners. Ranks without such DOFs need not take part."""
        array = self.g.x.array
        parcels = {rank: array[dofs] for rank, dofs in self._sends.items()}
        requests = [self._comm.Isend(parcel, rank, TAG) for rank, parcel in parcels.items()]
        for rank, dofs in self._receives.items():
            self._comm.Recv(parcel := np.empty(len(dofs), array.dtype), rank, TAG)
            array[dofs] = parcel
        MPI.Request.Waitall(requests)

    def _inputs(self) -> list[bytes]:
        """The numbers that the values on this rank depend on."""
        return [array[rows].tobytes() for array, rows in self._sources]

    def _interpolate(self) -> None:
        scratch, given = np.zeros_like(self.g.x.array), self._data.expression
        is_zero = isinstance(given, fem.Constant) and not given.value.any()
        if self._interpolant and not is_zero:
            self._interpolant.write(scratch, self._cells)
        self.g.x.array[self._dofs], self._seen = scratch[self._dofs], self._inputs()


def _may_jump(expression: Expr) -> bool:
    is_broken = any(f.ufl_element() not in ufl.H1 for f in extract_type(expression, fem.Function))
    kinds = (node.Derivative, node.Conditional, node.GeometricQuantity)
    others = (type(part) is not node.SpatialCoordinate for part in extract_type(expression, kinds))
    return is_broken or any(others)


def _routes(V: fem.FunctionSpace, dofs: Indices) -> tuple[dict[int, Indices], dict[int, Indices]]:
    """By rank, the ghosts among some DOFs that it owns, and our DOFs that it has as ghosts."""
    comm, index_map, size = V.mesh.comm, V.dofmap.index_map, V.dofmap.index_map_bs
    if comm.size == 1:
        return {}, {}
    ghosts = dofs[dofs >= num_owned(V)]
    holders = owners(index_map)[ghosts // size]
    own_rank = np.full(len(ghosts), comm.rank)
    numbers, askers = exchange(comm, holders, global_indices(V)[ghosts], own_rank)
    asked = numbers - size * index_map.local_range[0]
    receives = {rank: ghosts[holders == rank] for rank in np.unique(holders).tolist()}
    return receives, {rank: asked[askers == rank] for rank in np.unique(askers).tolist()}
