"""Read a file on the first rank, and distribute its mesh and tags."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import graph
from dolfinx.io import distribute_entity_data
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import GhostMode, Mesh, MeshTags, create_mesh, meshtags, meshtags_from_entities

from ..elements.definition import simplex_cell
from ..fem.parallel import cell_partitioner, collectively, warn
from . import abaqus, gmsh, med, nastran, netgen, other_formats, xdmf
from .cleaning import Cells, cells_of, coincident_nodes, repeated_cells
from .contents import NO_GROUP, SIMPLICES, Contents, check_tags
from .groups import ENTITIES, Tagged, by_name, tagged
from .node_order import degree_from_nodes

TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")
READERS = {".xdmf": xdmf, ".xmf": xdmf, ".inp": abaqus, ".med": med, ".rmed": med, ".vol": netgen}
READERS |= {".vol.gz": netgen, ".bdf": nastran, ".nas": nastran, ".fem": nastran}


class _File(NamedTuple):
    cells: Cells
    tagged: dict[int, Tagged]
    """By dimension."""
    groups: dict[str, PhysicalGroup]
    warnings: list[str]

    def emptied(self) -> "_File":
        """What the other ranks get: all but the rows of the arrays."""
        cells = Cells(self.cells.dim, *(part[:0] for part in self.cells[1:]))  # type: ignore[arg-type]
        parts = {dim: Tagged(*(array[:0] for array in part)) for dim, part in self.tagged.items()}
        return self._replace(cells=cells, tagged=parts)


def read_mesh(
    path: str | Path,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> Mesh:
    """The mesh of `read_mesh_data`, without its groups. Collective."""
    return _distributed(path, comm, ghost_mode, with_groups=False).mesh


def read_mesh_data(
    path: str | Path,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    ghost_mode: GhostMode = GhostMode.shared_facet,
) -> MeshData:
    """The cells of the highest dimension in a file, with the tags of its groups. Collective.

    The cells must be simplices, and may be curved. A plane mesh whose points all have the same z
    becomes two-dimensional. An entity in several groups gets the tag of the smallest, with a
    warning. One in none has no tag, and the tags of a dimension without groups are None.

    Args:
        path: A file of Gmsh, XDMF, Abaqus, MED, Netgen, Nastran, or a format that meshio reads.
        comm: The ranks of the mesh. The first reads the file.
        ghost_mode: By default each rank also gets its neighbours across facets, as `dS` needs.

    Raises:
        ValueError: If the file holds no valid mesh, for instance if curved cells fold over.
    """
    return _distributed(path, comm, ghost_mode, with_groups=True)


def _distributed(
    path: str | Path, comm: MPI.Intracomm, ghost_mode: GhostMode, with_groups: bool
) -> MeshData:
    with collectively(comm):
        if not isinstance(ghost_mode, GhostMode):
            raise TypeError(f"ghost_mode must be a dolfinx.mesh.GhostMode, got {ghost_mode!r}.")
        whole = _read(Path(path), with_groups) if comm.rank == 0 else None
    emptied = comm.bcast(whole and whole.emptied())
    file: _File = whole or emptied
    mesh, dim = _create_mesh(comm, file.cells, ghost_mode), file.cells.dim
    tags: dict[str, MeshTags | None] = dict.fromkeys(TAG_NAMES)
    for d, part in file.tagged.items():
        found = _cell_tags(mesh, file.cells, part) if d == dim else _entity_tags(mesh, d, part)
        found.name, tags[TAG_NAMES[dim - d]] = TAG_NAMES[dim - d], found
        owned = (found.indices < mesh.topology.index_map(d).size_local).sum()
        if lost := comm.allreduce(len(part.tags) - owned):
            file.warnings.append(
                f"{lost} {ENTITIES[d]} of its groups are on no cell, and have no tag. In Gmsh, "
                "embed them with BooleanFragments, and give every region a physical group."
            )
    for message in file.warnings:
        warn(f"In {path}, {message}")
    return MeshData(mesh, physical_groups=file.groups, **tags)


def _read(path: Path, with_groups: bool) -> _File:
    try:
        contents = _reader(path)(path)
        cells = cells_of(contents)
        check_tags(np.array([group.number for group in contents.names], object))
    except ImportError as error:
        raise ImportError(f'Reading {path} needs {error.name}, from the extra "demos".') from error
    except (FileNotFoundError, PermissionError):
        raise
    except (ValueError, OSError, EOFError, zlib.error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    except (LookupError, OverflowError, RuntimeError, SyntaxError, TypeError) as error:
        raise ValueError(f"Cannot read {path}: it does not fit its format ({error!r}).") from error
    warnings = contents.warnings + repeated_cells(contents, cells) + coincident_nodes(cells)
    if not with_groups:
        return _File(cells, {}, {}, warnings)
    parts = {dim: tagged(contents, cells, dim, warnings) for dim in range(cells.dim + 1)}
    shapes = {part.kind.shape for part in contents.blocks if (part.groups != NO_GROUP).any()}
    for shape in sorted(shapes - set(SIMPLICES)):
        warnings.append(f"its {shape} elements are no simplices, and lose their tags.")
    names = by_name(contents.names, warnings)
    groups = {name: PhysicalGroup(group.dim, group.number) for name, group in names.items()}
    return _File(cells, {dim: part for dim, part in parts.items() if part}, groups, warnings)


def _reader(path: Path) -> Callable[[Path], Contents]:
    if not path.is_file():
        raise FileNotFoundError(f"Cannot read {path}: there is no such file.")
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(100).lstrip()
    # ANSYS Fluent's files are called .msh too.
    if start.startswith(b"$MeshFormat") or (suffix.startswith(".msh") and start[:1] != b"("):
        return gmsh.read
    if known := [reader for end, reader in READERS.items() if path.name.lower().endswith(end)]:
        return known[0].read
    if other_formats.format_of(path):
        return other_formats.read
    if suffix in (".geo", ".step", ".stp", ".brep", ".iges", ".igs"):
        raise ValueError(f"it is a geometry. Mesh it first: gmsh -3 {path.name}")
    raise ValueError(f'the format "{suffix}" is not known. Save the mesh as a Gmsh file (.msh).')


def _create_mesh(comm: MPI.Intracomm, cells: Cells, ghost_mode: GhostMode) -> Mesh:
    dim, gdim = cells.dim, cells.points.shape[1]
    degree, variant = degree_from_nodes(dim, cells.nodes.shape[1]), basix.LagrangeVariant.equispaced
    element = basix.ufl.element("Lagrange", simplex_cell(dim), degree, variant, shape=(gdim,))
    # A surface or a network may branch.
    links = 2 if dim == gdim else None
    partitioner = cell_partitioner(ghost_mode, links) if comm.size > 1 else None
    return create_mesh(comm, cells.nodes, element, cells.points, partitioner, links)


def _cell_tags(mesh: Mesh, cells: Cells, part: Tagged) -> MeshTags:
    tags = np.full(len(cells.nodes), NO_GROUP, np.int32)
    tags[part.entities] = part.tags
    local = mesh.comm.bcast(tags)[mesh.topology.original_cell_index]
    mesh.topology.create_connectivity(cells.dim, cells.dim)
    chosen = np.flatnonzero(local != NO_GROUP).astype(np.int32)
    return meshtags(mesh, cells.dim, chosen, local[chosen])


def _entity_tags(mesh: Mesh, dim: int, part: Tagged) -> MeshTags:
    """DOLFINx takes whole rows of nodes, and reads only the vertices."""
    is_inside = (part.entities >= 0).all(axis=1)
    layout = mesh.geometry.cmaps[0].create_dof_layout()
    nodes = np.zeros((is_inside.sum(), len(layout.entity_closure_dofs(dim, 0))), np.int64)
    nodes[:, : dim + 1] = part.entities[is_inside]
    entities, tags = distribute_entity_data(mesh, dim, nodes, part.tags[is_inside])
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return meshtags_from_entities(mesh, dim, graph.adjacencylist(entities), tags)
