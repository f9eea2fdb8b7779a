"""Eigenvalue problems. Each file imports only from those before it.

- `forms` brings the forms to one grid of blocks.
- `symmetry` tells whether they are Hermitian, and `spectrum` where their values can lie.
- `gradients` removes the modes with zero curl.
- `pencil` holds all that, and solves at a shift.
- `transformations` has the operators whose largest eigenvalues give the modes near a shift.
- `slepc` runs all eigensolvers.
- `check` gives a mode its value, and vouches for it.
- `schur` finds the modes near one shift.
- `places` knows where wanted modes could still hide, and `search` goes there until none is left.
- `davidson` finds the lowest modes of a large problem with the preconditioner alone.
"""
