"""`LinearProblem`, `NonlinearProblem` and `eigenmodes`, and the one checked solve that they call.

That solve is in `solve.py`. It takes a system from `problems/`, has one of the `methods/` invert it
approximately, and accepts the result only if it passes the `checks/`.
"""

from .. import fem  # noqa: F401  (loads MPI first)
