"""Fast operators, matrices, vectors and integrals from UFL forms.

Users call `matrix_free`, `assembly` and `vectors`. The solvers also use `load`, the right-hand side
of a problem, and `restriction`, which gives forms for closed fields. `sampling` evaluates an
expression at points. `conditions` applies Dirichlet and periodic ones to vectors, and `tying`
periodic ones to assembled matrices.

A form goes through three stages, each in a folder that imports only from those before it:
`analysis/` reads it, `generation/` writes and compiles its C code, and `execution/` runs that on a
mesh. All three use the `arrays`.
"""

from .. import fem  # noqa: F401  (loads MPI first)
