"""Solving, and checking the result.

- `errors` has what all parts raise.
- `systems/` is what is solved, and `inverses/` are the methods. Neither vouches for a result.
- `closed/` deals with the fields that a term with grad, curl or div does not see.
- `checked/` is the one way to a solution, for `newton/` and `modes/` too.
- `problems/` has what users call.
"""

from .. import fem  # noqa: F401  (loads MPI first)
