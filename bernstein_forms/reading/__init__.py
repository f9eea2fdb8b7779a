"""From a user's file to a distributed mesh with its groups.

Each reader gives the `contents` of a file in the same terms. They are `gmsh` (with `gmsh_sections`
and `gmsh_types`), `xdmf` (with `xdmf_items`), `abaqus` (with `abaqus_cards`), `med`, `nastran` and
`netgen`. `other_formats` calls meshio, and `isolated` runs that and h5py in a process with limits.
They share `node_order` for curved cells, `listing` for lists of elements, and `labels`, which finds
the field that holds the groups. Then:

- `cleaning` makes one checked mesh of the contents, and `folds` checks its curved cells.
- `groups` gives each entity one tag.
- `mesh_data` sends the mesh and its tags to the ranks.
"""

from .. import fem  # noqa: F401  (loads MPI first)
