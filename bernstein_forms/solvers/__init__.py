"""A Schwarz preconditioner whose quality does not depend on the degree, and `LinearProblem`.

`selection` decides what suits a form. `schwarz` joins `condensation` and `stars` with a coarse
solve, and `saddle` makes the block preconditioner of mixed Poisson from two of those.
"""

from .. import fem  # noqa: F401  (loads MPI first)
