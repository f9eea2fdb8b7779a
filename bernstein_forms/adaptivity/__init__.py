"""The three steps of an adaptive loop that follow a solve.

- `indicators` estimates the energy error on each cell.
- `marking` picks the cells that hold most of it.
- `refinement` splits them, and keeps the tags and the curved geometry.

The estimate is the size of the residual in the dual of the energy norm, on spaces of one degree
more. The other files are its steps:

- `residual` tests the user's form with the functions of such a space.
- `walls` carries the Dirichlet and periodic conditions over to that space.
- `leak` takes out the part of a current that the solvers have ignored.
- `parts` says which spaces and norms each kind of problem needs.
- `locking` tells when a nearly incompressible solid needs more than one degree more.
- `jumps` refuses materials that meet inside a cell.
- `dual_norm` computes one such norm, by a few steps of CG.
- `pollution` adds the error that a poorly resolved wave gathers on its way.
"""

from .. import fem  # noqa: F401  (loads MPI first)
