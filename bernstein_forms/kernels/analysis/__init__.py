"""Reading a form: from UFL to arithmetic on the reference cell. Nothing here communicates.

- `fields` describes a function space as a list of scalar or Piola-mapped elements.
- `routing` takes each term through the steps below, or else leaves it to FFCx.
- `quadrature` has the rule of a term, and the Bernstein polynomials at its points.
- `integrand` multiplies the term out into products of test function, trial function and factor.
- `sheets` splits a term on dS into one for each side.
- `traces` tells whether a term on facets sees only the traces of its arguments.
- `pointwise` rewrites the products in components on the reference cell.
- `translation` turns their factors from UFL into a `program`, which is a graph of C expressions.
"""
