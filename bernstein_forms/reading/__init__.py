"""From a user's file to a distributed mesh with its groups.

`gmsh`, `xdmf` and `other_formats` each give the `Contents` of a file. `cleaning` makes one checked
mesh of them, `groups` gives each entity one tag, and `mesh_data` sends both to the ranks.
"""
