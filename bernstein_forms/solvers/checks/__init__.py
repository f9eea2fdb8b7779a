"""How a result is checked, and improved until it passes. Otherwise one of the `errors` is raised.

`refinement` judges the true residual, in `scales` that have no units. `gauss` covers the fields
that the residual cannot see, by solves in the space of `closed_fields`. `singular` finds evidence
that there is no solution, and `convergence` tells when Newton's method is done.
"""
