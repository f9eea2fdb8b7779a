"""A function space as a list of fields, each with one scalar or Piola-mapped element."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import basix
import numpy as np
import numpy.typing as npt
from dolfinx import fem
from dolfinx.mesh import Mesh

from ...elements.construction import create_basix_element
from ...elements.definition import CELLS, Definition, bernstein_coefficients, has_trace
from ...elements.ufl_elements import definition_of
from ...exterior.barycentric import tabulate_bernstein
from ...fem.dofs import (
    cell_dofs,
    cell_transformation,
    coordinate_list,
    orientations,
    parts,
    stored_components,
)
from ...fem.types import Element, Indices
from ..arrays import Runs, Sparse, grouped, runs_of


class Field(NamedTuple):
    """One part of a mixed element, or one component of a blocked one."""

    definition: Definition
    dofs: range
    """Its basis functions among those of the cell."""
    built_in: Any = None
    """A scalar UFL element of Basix's own. `definition` is then the "DG" that contains it."""

    @property
    def turns(self) -> bool:
        """Whether it has DOF transformations that DOLFINx has not put in the dofmap."""
        if self.definition.discontinuous:
            return False
        return not create_basix_element(self.definition).dof_transformations_are_permutations


class Channel(NamedTuple):
    """One reference component of the value of a field, or of its grad, curl or div."""

    field: int
    derivative: bool
    component: int
    is_trace: bool = False
    """Whether a term on a facet sees only the trace of this value or derivative. The functions
    without a trace are then left out, since its round-off could outweigh their other terms."""


class Expansion(NamedTuple):
    """The non-zero Bernstein coefficients of a channel's basis functions."""

    alphas: npt.NDArray[np.intp]
    functions: npt.NDArray[np.intp]
    values: npt.NDArray[np.float64]


class Layout:
    """Fields whose coefficients stand in one array.

    Attributes:
        mesh: The mesh.
        space: The DOLFINx space that lays out the array, if there is one.
        fields: The fields. Parts with elements that the kernels cannot read have none.
        components: For each flat component of a function, (field, component of it), or None.
        size: The number of basis functions of a cell.
    """

    def __init__(self, mesh: Mesh, space: Any, find_dofs: Callable[[], Indices]) -> None:
        self.mesh, self.space, self._find_dofs = mesh, space, find_dofs
        self.fields: list[Field] = []
        self.components: list[tuple[int, int] | None] = []
        self.size = 0

    @classmethod
    def of(cls, space: fem.FunctionSpace, built_in: bool = False) -> "Layout":
        """The layout of a space. With `built_in`, elements like Lagrange's get fields too."""
        layout = cls(space.mesh, space, lambda: cell_dofs(space))
        for element in parts(space.ufl_element()):
            layout._add(element, built_in)
        return layout

    @classmethod
    def of_geometry(cls, mesh: Mesh) -> "Layout":
        """The layout of the flattened `mesh.geometry.x`, which has three numbers a node."""

        def find_dofs() -> Indices:
            nodes, gdim = mesh.geometry.dofmaps[0], mesh.geometry.dim
            dofs = 3 * nodes[:, :, None] + np.arange(gdim, dtype=np.int32)
            return dofs.reshape(len(nodes), nodes.shape[1] * gdim)

        layout = cls(mesh, None, find_dofs)
        layout._add(mesh.ufl_domain().ufl_coordinate_element(), built_in=True)
        return layout

    def part(self, chosen: Sequence[int]) -> "Layout":
        """Some of the fields, one after the other, in the same array."""
        functions = [dof for field in chosen for dof in self.fields[field].dofs]
        is_whole = functions == list(range(self.size))
        layout = Layout(
            self.mesh, self.space, lambda: self.dofs if is_whole else self.dofs.take(functions, 1)
        )
        for field in (self.fields[field] for field in chosen):
            dofs = range(layout.size, layout.size + len(field.dofs))
            layout.fields.append(field._replace(dofs=dofs))
            layout.size += len(field.dofs)
        return layout

    def broken(self) -> "Layout":
        """The same fields in an array with the axes (cell, basis function)."""
        places = np.arange(self.dofs.size, dtype=np.int32).reshape(self.dofs.shape)
        layout = Layout(self.mesh, None, lambda: places)
        layout.fields, layout.size = self.fields, self.size
        return layout

    @cached_property
    def dofs(self) -> Indices:
        """The places in the array, with axes (cell, basis function)."""
        return np.ascontiguousarray(self._find_dofs())

    @cached_property
    def runs(self) -> Runs:
        """The same as runs of consecutive places."""
        return runs_of(self.dofs)

    @property
    def turns(self) -> bool:
        """Whether a field has DOF transformations."""
        return any(field.turns for field in self.fields)

    @cached_property
    def transformations(self) -> Sparse:
        """Reference coefficients (rows) from those of the mesh (columns).

        The groups are (orientation of the cell, row).
        """
        all_bits, _ = orientations(self.mesh)
        pieces: list[tuple[Any, ...]] = [(np.zeros(0, int),) * 4]
        for (index, bits), field in product(enumerate(all_bits), self.fields):
            columns, rows, values = coordinate_list(cell_transformation(field.definition, bits))
            rows, columns = (np.asarray(field.dofs)[local] for local in (rows, columns))
            pieces.append((index * self.size + rows, rows, columns, values))
        return grouped(len(all_bits) * self.size, *map(np.concatenate, zip(*pieces, strict=True)))

    def degree(self, channel: Channel) -> int:
        """The polynomial degree of a channel."""
        return max(self.fields[channel.field].definition.degree - channel.derivative, 0)

    def expansion(self, channel: Channel, facet: int | None) -> Expansion:
        """A channel in Bernstein polynomials, for a term on the cell or on one of its facets."""
        field = self.fields[channel.field]
        trace_on = facet if channel.is_trace else None
        return _expansion(field, channel.derivative, channel.component, trace_on)

    def _add(self, element: Element, built_in: bool) -> None:
        shape = element.pullback.physical_value_shape(element, self.mesh.ufl_domain())
        definition, scalar = definition_of(element), None
        if definition is None and built_in and (scalar := _like_lagrange(element)):
            cell, degree = scalar.cell_type.name, scalar.embedded_superdegree
            definition = Definition("DG", cell, degree, discontinuous=True)
        first = len(self.fields)
        blocks = element.block_size
        end = self.size + element.dim
        if definition is None:
            self.components += [None] * int(np.prod(shape))
        else:
            for block in range(blocks):
                self.fields.append(Field(definition, range(self.size + block, end, blocks), scalar))
            for flat in stored_components(shape, element.is_symmetric):
                self.components.append((first, flat) if definition.proxy else (first + flat, 0))
        self.size = end


@lru_cache(maxsize=256)
def _expansion(field: Field, derivative: bool, component: int, facet: int | None) -> Expansion:
    table = bernstein_coefficients(field.definition, derivative)[component]
    if facet is not None:
        table = table * has_trace(field.definition, facet)
    if field.built_in is not None:
        table = _tidy(table @ _to_bernstein(field.built_in, field.definition))
    alphas, functions = np.nonzero(table)
    return Expansion(alphas, np.asarray(field.dofs)[functions], table[alphas, functions])


def _like_lagrange(element: Element) -> Any:
    """The scalar element of each block, if it holds polynomials whose DOFs at most permute."""
    scalar = element.sub_elements[0] if element.sub_elements else element
    if scalar.is_quadrature or scalar.is_real or scalar.cell_type.name not in CELLS:
        return None
    reference = scalar.basix_element
    is_plain = reference.map_type == basix.MapType.identity and not reference.value_shape
    is_polynomial = reference.polyset_type == basix.PolysetType.standard
    only_permutes = reference.dof_transformations_are_permutations
    return scalar if is_plain and is_polynomial and only_permutes else None


@lru_cache(maxsize=64)
def _to_bernstein(element: Element, definition: Definition) -> npt.NDArray[np.float64]:
    """The coefficients of a scalar element's basis in "DG", with axes (DG's, its own)."""
    kind = basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(definition.cell_type, 2 * definition.degree, kind)
    ours = tabulate_bernstein(definition.degree, points) @ bernstein_coefficients(definition)[0]
    theirs = element.basix_element.tabulate(0, points)[0, :, :, 0]
    roots = np.sqrt(weights)[:, None]
    return _tidy(np.linalg.lstsq(roots * ours, roots * theirs)[0])


def _tidy(table: npt.NDArray[np.float64]) -> npt.NDArray[np.float64]:
    """Entries that are round-off away from whole quarters, zeros above all, become exact."""
    rounded = np.round(4 * table) / 4
    return np.where(np.abs(table - rounded) < 1e-14 * np.abs(table).max(initial=0), rounded, table)
