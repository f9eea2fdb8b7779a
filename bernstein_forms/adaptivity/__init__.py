"""The steps of an adaptive loop that follow a solve: `indicators`, `marking` and `refinement`.

The indicators measure the residual in the dual of the energy norm, on spaces of one degree more.
`residual` tests the user's form with the functions of those spaces, and `walls` carries its
conditions over to them. `parts` says which spaces and norms a problem needs, and `dual_norm`
computes one such norm. `pollution` adds the error that a poorly resolved wave gathers on its way.
"""

from .. import fem  # noqa: F401  (loads MPI first)
