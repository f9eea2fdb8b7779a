"""A preconditioner for α (du, dv) + β (u, v), built from what all cells of a mesh share.

The form is replaced by a model whose coefficients are constant on each cell. A cycle inverts that
model approximately: it smooths the error with Jacobi's method, solves exactly at a low degree, and
smooths again.

- `plans` chooses the preconditioner and the Krylov method of a form.
- `blocks` is the preconditioner. It applies a `cycle` to each field, of which there may be several.

Each folder imports only from those before it:

- `functions/` has the functions that a cycle works with, on the reference cell and on a mesh.
- `inspection/` reads a form's coefficients, says what kind of problem it is, and makes the model.
- `stages/` has the approximate solves that a cycle takes in turn.
"""

from .. import fem  # noqa: F401  (loads MPI first)
