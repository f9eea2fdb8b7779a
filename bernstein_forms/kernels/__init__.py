"""Fast operators, matrices, vectors and integrals from UFL forms.

Reading a form: `blocks` makes a grid of it, `routing` sorts the terms into those for the kernels
and a rest for FFCx, and `terms` holds both. `integrand` and `pointwise` reduce an integral to
factors of reference quantities, and `translation` makes a `program` of those.

Running it: an `integral` states a task, `generator` writes its C for a `quadrature` rule, and
`kernel` compiles and calls that, through `jit`. Matrices come from `cell_matrices`.

`load` is the right-hand side of a problem, and `restriction` gives forms for closed fields.

What users call is in `matrix_free`, `assembly` and `vectors`.
"""

from .. import fem  # noqa: F401  (loads MPI first)
