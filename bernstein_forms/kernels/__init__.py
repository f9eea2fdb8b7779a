"""Fast operators and matrices from UFL forms.

`terms` splits a form into integrals for these kernels and a rest for FFCx. `integrand` and
`pointwise` reduce an integral to coefficients that pair reference quantities, which `integral`
evaluates. `action` and `cell_matrices` run the C kernels on them, for `matrix_free` and `assembly`.
"""

from .. import fem  # noqa: F401  (loads MPI first)
