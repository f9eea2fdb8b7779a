"""DOLFINx's DOF numbering and cell orientations, as arrays."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import numpy.typing as npt
from dolfinx import fem, la
from dolfinx.common import IndexMap
from dolfinx.mesh import Mesh

from ..elements.construction import create_basix_element
from ..elements.definition import Definition
from ..elements.orientation import transformation
from ..elements.ufl_elements import definition_of
from ..exterior import Matrix
from .parallel import size_with_ghosts
from .private import constrains
from .types import Array, Element, Indices, Mask, Selection


def require_definition(V: fem.FunctionSpace, caller: str, whole: bool = True) -> Definition:
    """The definition of a space's element, which must be ours and, if `whole`, no subspace."""
    if not isinstance(V, fem.FunctionSpace):
        raise TypeError(f"{caller} needs a DOLFINx FunctionSpace, got {type(V).__name__}.")
    definition = definition_of(V.ufl_element())
    if definition is None:
        raise ValueError(
            f"{caller} needs a single element from bernstein_forms, got {V.ufl_element()}. "
            "Take one part of a mixed space, and interpolate from a built-in element."
        )
    if whole and len(V.component()):
        raise ValueError(
            f"{caller} needs a space of its own, not a subspace. "
            "Make one with bernstein_forms.functionspace(V.mesh, V.ufl_element())."
        )
    return definition


def whole_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    """V, or for a subspace a space of its own. Collective."""
    # Not collapse(), whose dofmap is wrong for blocked elements on unordered meshes.
    return fem.functionspace(V.mesh, V.ufl_element()) if len(V.component()) else V


def cell_dofs(V: fem.FunctionSpace, cells: Selection = slice(None)) -> Indices:
    """Local indices into a coefficient array, with axes (cell, basis function)."""
    blocks, size = V.dofmap.list[cells], V.dofmap.bs
    if size == 1:
        return blocks
    unrolled = blocks[:, :, None] * size + np.arange(size, dtype=np.int32)
    return unrolled.reshape(len(blocks), blocks.shape[1] * size)


def stored_components(shape: tuple[int, ...], symmetric: bool) -> list[int]:
    """For each flat component of a tensor, the stored one. Symmetry keeps a triangle."""
    if not symmetric:
        return list(range(int(np.prod(shape))))
    return [max(index) * (max(index) + 1) // 2 + min(index) for index in np.ndindex(shape)]


def num_owned(V: fem.FunctionSpace) -> int:
    """The number of coefficients that this rank owns. They come before the ghosts."""
    return int(V.dofmap.index_map.size_local * V.dofmap.index_map_bs)


def global_indices(V: fem.FunctionSpace) -> npt.NDArray[np.int64]:
    """The global index of each local coefficient, ghosts included."""
    return numbering(V.dofmap.index_map, V.dofmap.index_map_bs)


def numbering(index_map: IndexMap, size: int) -> npt.NDArray[np.int64]:
    """The global index of each local number of an index map with blocks of some size."""
    blocks = np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])
    return (blocks[:, None] * size + np.arange(size)).ravel()


def num_local(V: fem.FunctionSpace) -> int:
    """The number of coefficients that this rank holds, ghosts included."""
    return size_with_ghosts(V.dofmap.index_map) * int(V.dofmap.index_map_bs)


def work_vector(V: fem.FunctionSpace, dtype: npt.DTypeLike) -> la.Vector:
    """A zero vector with the layout of a space's coefficients. Collective."""
    return la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype)


def set_owned(u: fem.Function, values: Array) -> None:
    """Set the owned coefficients of a Function, and update its ghosts. Collective."""
    u.x.array[: len(values)] = values
    u.x.scatter_forward()


def shared_marks(V: fem.FunctionSpace, marks: Mask) -> Mask:
    """Which local coefficients are marked on any rank that holds them. Collective."""
    if V.mesh.comm.size == 1:
        return marks
    counts = work_vector(V, np.float32)
    counts.array[:] = marks
    counts.scatter_reverse(la.InsertMode.add)
    counts.scatter_forward()
    return counts.array > 0


def with_ghosts(V: fem.FunctionSpace, marks: Mask) -> Mask:
    """Marks on the owned coefficients, extended to the ghosts. Collective."""
    return shared_marks(V, np.pad(marks, (0, num_local(V) - len(marks))))


def largest_nearby(V: fem.FunctionSpace, sizes: Array) -> Array:
    """For each owned DOF, about the largest size that its field has in its cells. Collective."""
    own, nearby, start = work_vector(V, np.float64), work_vector(V, np.float64), 0
    own.array[: len(sizes)] = sizes
    own.scatter_forward()
    for element in parts(V.ufl_element()):
        dofs, start = cell_dofs(V)[:, start : start + element.dim], start + element.dim
        np.maximum.at(nearby.array, dofs.ravel(), own.array[dofs].max(axis=1).repeat(element.dim))
    nearby.scatter_reverse(la.InsertMode.add)
    return nearby.array[: len(sizes)]


def dirichlet(bcs: Iterable[object]) -> list[fem.DirichletBC]:
    """The conditions that DOLFINx knows."""
    return [bc for bc in bcs if isinstance(bc, fem.DirichletBC)]


def constrained(V: fem.FunctionSpace, bcs: Iterable[object]) -> Mask:
    """Which local coefficients Dirichlet conditions fix. Those on other spaces are passed over."""
    mask = np.zeros(num_local(V), bool)
    for bc in dirichlet(bcs):
        if constrains(bc, V):
            mask[bc.dof_indices()[0]] = True
    return mask


def conditions_at(V: fem.FunctionSpace, marks: Mask, values: Any = 0) -> list[fem.DirichletBC]:
    """Conditions that set some owned coefficients to those of a local array. Collective."""
    g = fem.Function(V)
    g.x.array[:] = values
    dofs = np.flatnonzero(with_ghosts(V, marks)).astype(np.int32)
    # A pair of lists numbers single coefficients, where one list would number blocks.
    return [fem.dirichletbc(g, [dofs, dofs], V)]


def checked_indices(indices: npt.ArrayLike, count: int, noun: str, source: str) -> Indices:
    """A user's indices of facets or DOFs, of which this rank has `count`."""
    array = np.asarray(indices)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"Expected an array of {noun} indices, as from {source}.")
    if array.size and (array.min() < 0 or array.max() >= count):
        name = noun[0].upper() + noun[1:]
        raise ValueError(f"{name} indices on this rank run from 0 to {count - 1}; got others.")
    return array.astype(np.int32)


def parts(element: Element) -> Iterator[Element]:
    """The elements that a mixed one is made of, at any depth, or else the element itself."""
    if element.is_mixed:
        for part in element.sub_elements:
            yield from parts(part)
    else:
        yield element


def orientations(mesh: Mesh) -> tuple[list[int], Indices]:
    """The distinct permutation bits of the cells, 24 at most, and each cell's index into them."""
    mesh.topology.create_entity_permutations()
    bits, index = np.unique(mesh.topology.get_cell_permutation_info(), return_inverse=True)
    return bits.tolist(), index.astype(np.int32)


def cell_transformation(definition: Definition, bits: int, inverse: bool = False) -> Matrix:
    """The T that DOLFINx applies. It has put a pure permutation into the dofmap instead."""
    in_dofmap = create_basix_element(definition).dof_transformations_are_permutations
    return transformation(definition, 0 if in_dofmap else bits, inverse)


def coordinate_list(matrix: Matrix) -> tuple[Indices, Indices, npt.NDArray[np.float64]]:
    """The rows, columns and rounded values of the non-zeros."""
    rows, columns = np.array(list(matrix.entries), dtype=np.int32).reshape(-1, 2).T
    return rows, columns, np.array(list(matrix.entries.values()), dtype=np.float64)
