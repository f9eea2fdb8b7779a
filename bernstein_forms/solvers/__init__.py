"""`LinearProblem` in `linear`, `NonlinearProblem` in `nonlinear`, and `eigenmodes`.

All three call the checked solve in `solve`. It takes a system from `problems/`, has one of the
`methods/` invert it approximately, and accepts the result only if it passes the `checks/`.
"""

from .. import fem  # noqa: F401  (loads MPI first)
