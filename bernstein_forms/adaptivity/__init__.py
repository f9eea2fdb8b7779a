"""The steps of an adaptive loop that follow a solve."""

from .. import fem  # noqa: F401  (loads MPI first)
