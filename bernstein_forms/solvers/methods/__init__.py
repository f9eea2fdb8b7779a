"""How it is solved. Nothing here vouches for a result.

`choice` gives a system its method, which is `assembled` or `iterative`, on the KSP in `krylov`.
`plans` and `waves` tell which iterative method suits a form, and `riesz` and `saddle` make its
preconditioner. `newton` lends the checked solve to a SNES, and `arnoldi` lends it to SLEPc.
"""
