"""Eigenvalue problems.

- `pencil` holds the forms, after `forms` has checked them.
- `gradients` removes the modes with zero curl.
- `transformations` has the operators whose largest eigenvalues give the modes with losses.
- `slepc` sets up all eigensolvers.
- `search` chooses shifts until no wanted mode is missing, and `arnoldi` finds the modes near each.
- `lossy` and `schur` do the same two jobs for a problem with losses.
- `davidson` finds the lowest modes of a large problem with the preconditioner alone.
"""
