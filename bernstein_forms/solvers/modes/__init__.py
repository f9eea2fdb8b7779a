"""Eigenvalue problems. Each file imports only from those before it.

- `forms` brings the forms to one grid of blocks, and `symmetry` tells whether they are Hermitian.
- `spectrum` says where their values can lie, and `gradients` removes the modes with zero curl.
- `pencil` holds all that, and solves at a shift. `check` gives a mode its value, and tests it.
- `schur` finds the modes near one shift, from `transformations` and with `slepc`.
- `places` knows where wanted modes could still hide, and `search` goes there until none is left.
- `davidson` finds the lowest modes of a large problem with the preconditioner alone.
"""
