"""How it is solved. Nothing here vouches for a result.

Linear and nonlinear systems:

- `choice` gives a system one of the next three methods, which share the KSP in `krylov`.
- `assembled` factorises the matrix, or applies the user's preconditioner to it.
- `iterative` uses the matrix-free operator and our preconditioner.
- `sweep` is the same for a matrix that changes a little. Its first guess comes from `history`.
- `newton` is PETSc's SNES, with the checked solve for each step.

Modes, whose eigensolvers are all set up by `slepc`:

- `search` chooses shifts until no wanted mode is missing, and `arnoldi` finds the modes near each.
- `lossy` and `schur` do the same two jobs for a problem with losses.
- `davidson` finds the lowest modes of a large problem with the preconditioner alone.
"""
