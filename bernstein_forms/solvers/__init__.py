"""`LinearProblem`, `NonlinearProblem` and `eigenmodes`.

A problem has a `system` and a `solver`. The solver makes a `choice`, for which `selection` tells
whether the iterative method suits the form, and runs one of the `methods` on the KSP in `krylov`.
`riesz` and `saddle` make preconditioners from cycles. Each result goes through `checking`, in
`scales` that are free of units, and `projection` and `rescue` deal with singular matrices.
"""

from .. import fem  # noqa: F401  (loads MPI first)
