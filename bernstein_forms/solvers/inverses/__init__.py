"""Approximate inverses of a system.

- `choice` gives a system one of the next three methods, which share the KSP in `krylov`.
- `assembled` factorises the matrix, or applies the user's preconditioner to it.
- `iterative` uses the matrix-free operator and our preconditioner.
- `sweep` is the same for a matrix that changes a little. Its first guess comes from `history`.
"""
