"""Solving, and checking the result. Each part imports only from those before it.

- `errors` and `limits` have what all parts raise, and the tolerances that they share.
- `systems/` is what is solved, and `inverses/` are the methods. Neither vouches for a result.
- `closed/` deals with the fields that a term with grad, curl or div does not see.
- `checked/` is the one way to a solution, for `newton/` and `modes/` too.
- `problems/` has what users call.
"""

from .. import fem  # noqa: F401  (loads MPI first)
