"""How a result is checked, and improved until it passes.

- `scales` finds weights that take the units out of a system.
- `correction` computes the true residual in those weights, and corrects a result until it is small.
- `gauss` checks the fields that the residual cannot see, by the solves in `closed_fields`.
- `singular` looks for evidence that there is no solution.
- `convergence` tells when Newton's method is done.
- `errors` has what is raised when a check fails.
"""
