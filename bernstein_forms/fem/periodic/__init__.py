"""Periodic conditions, as a matrix C that fills in the DOFs on one face from those on the other.

The geometry is found once:

- `motion` checks that the user's mapping is a rigid motion.
- `matching` finds the facets that it takes to one another.
- `condition` keeps those pairs with the phase.

Each solve then builds C:

- `orbits` groups the vertices, edges and faces that the motions take to one another.
- `turns` relates the functions of two such entities whose vertices are in different orders.
- `equations` gives the coefficients of one orbit from those of its first member.
- `ties` collects all orbits into C, for any coefficients that belong to mesh entities.
- `spaces` does so for the DOFs of a function space.
"""
