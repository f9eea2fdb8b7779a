"""Fast operators, matrices, vectors and integrals from UFL forms.

Users call `matrix_free`, `assembly` and `vectors`. These files serve them and the solvers:

- `conditions` applies Dirichlet and periodic conditions to vectors.
- `tying` applies periodic conditions to assembled matrices.
- `load` gives the right-hand side of a problem, with its boundary values lifted.
- `restriction` rewrites a form for fields whose grad, curl or div is zero.
- `masses` has a basis of those closed fields in one space, and the mass term on it.
- `subfields` puts that among the fields of a form, and `splitting` makes them unknowns.
- `split_load` is the right-hand side for those unknowns.
- `sampling` evaluates an expression at the same reference points of many cells.

A form goes through three stages, each in a folder that imports only from those before it:
`analysis/` reads it, `generation/` writes and compiles its C code, and `execution/` runs that on a
mesh. The types of array that Python and C share are in `arrays`.
"""

from .. import fem  # noqa: F401  (loads MPI first)
