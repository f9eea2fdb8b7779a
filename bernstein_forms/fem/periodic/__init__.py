"""Periodic conditions, as a matrix C that fills in the DOFs on one face from those on the other.

`motion` reads the user's mapping, and `matching` finds the facets that it takes to one another.
That is all the geometry, and a `condition` keeps it. Several conditions join the vertices, edges
and faces of a mesh into `orbits`. `ties` solves for the DOFs of each orbit, with the matrices from
`turns` where the vertices of two entities are in different orders. `spaces` applies that to the
DOFs of a function space.
"""
