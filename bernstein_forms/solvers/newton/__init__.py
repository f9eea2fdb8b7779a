"""PETSc's SNES: `steps` gives it the checked solve, and `convergence` tells when it is done."""
