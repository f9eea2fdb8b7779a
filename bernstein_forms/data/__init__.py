"""Users' data into Functions, and Functions out: interpolation, conditions, output and bounds."""

from .. import fem  # noqa: F401  (loads MPI first)
