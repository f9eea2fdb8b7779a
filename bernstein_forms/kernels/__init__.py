"""Fast operators and matrices from UFL forms.

`blocks` makes a grid of any form, `routing` sorts each block's terms into those for these kernels
and a rest for FFCx, and `terms` holds both. `integrand` and `pointwise` reduce an integral to
coefficients that pair reference quantities, which `integral` evaluates. `action` and
`cell_matrices` run the C kernels on them, for `matrix_free` and `assembly`.
"""

from .. import fem  # noqa: F401  (loads MPI first)
