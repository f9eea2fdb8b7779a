"""From a user's file to a distributed mesh with its groups.

There are three readers, and each gives the `contents` of a file in the same terms:

- `gmsh` reads Gmsh's files, with the help of `gmsh_sections` and `gmsh_types`.
- `xdmf` reads XDMF's grids, and `xdmf_items` their numbers.
- `other_formats` calls meshio. `isolated` runs that and h5py in a process with limits.

They share `node_order`, for curved cells, and `labels`, which finds the field that holds the
groups. Then:

- `cleaning` makes one checked mesh of the contents, and `folds` checks its curved cells.
- `groups` gives each entity one tag.
- `mesh_data` sends the mesh and its tags to the ranks.
"""
