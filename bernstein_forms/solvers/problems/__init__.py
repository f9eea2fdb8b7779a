"""What is solved.

A linear problem, or a step of a nonlinear one:

- `system` is its matrix, `source` its right-hand side, and `unknowns` its Functions as one vector.
- `base` holds those for `LinearProblem` and `NonlinearProblem`.

An eigenvalue problem:

- `pencil` holds its forms, after `forms` has checked them.
- `gradients` removes the modes with zero curl.
- `transformations` has the operators whose largest eigenvalues give the modes with losses.
"""
