"""How it is solved. Nothing here vouches for a result.

`choice` gives a system its method, which is `assembled` or `iterative`, on the KSP in `krylov`.
A `sweep` is the iterative method with guesses from a `history` of solutions.
`newton` lends the checked solve to a SNES. `arnoldi` lends it to SLEPc, for the `search` for modes.
`davidson` finds the lowest modes of a large problem with the preconditioner alone. With losses,
`lossy` chooses the shifts and `schur` finds the modes near each. All set up their eigensolver by
`slepc`.
"""
