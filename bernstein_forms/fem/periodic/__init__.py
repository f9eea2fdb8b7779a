"""Periodic conditions, as a matrix C that fills in the DOFs on one face from those on the other.

`motion` reads the user's mapping, and `matching` finds the facets that it takes to one another.
That is all the geometry, and a `condition` keeps it. Several conditions join the vertices, edges
and faces of a mesh into `orbits`. `equations` solves for the coefficients of one orbit, with the
matrices from `turns` where the vertices of two entities are in different orders. `ties` puts those
together, and `spaces` does so for the DOFs of a function space.
"""
