"""Reading a form: from UFL to arithmetic on the reference cell. Nothing here communicates.

`routing` sorts the terms into those for the kernels and a rest for FFCx, and picks a `quadrature`
rule for each. `integrand` multiplies a term out, and `pointwise` writes it in the reference
components of the `fields`. `translation` turns the coefficients of those into a `program`.
`sheets` splits a term on dS into one for each side, and `traces` tells what a term on
facets sees of its arguments.
"""
