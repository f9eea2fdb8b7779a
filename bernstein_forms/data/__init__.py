"""Users' data into Functions and conditions, and Functions out again.

- `interpolation` fills a Function, and `boundary` makes a Dirichlet condition.
  `boundary_values` keeps its values up to date.
- `periodic` makes a periodic condition.
- `output` converts a field for DOLFINx's writers.
- `bounding` gives guaranteed bounds on a field, and approximations that keep within bounds.

They share three helpers:

- `kinds` gives numbers, callables, expressions and Functions one way to be evaluated.
- `evaluation` finds the values of a Function at the same reference points of many cells.
- `piola` maps such values between the reference cell and the mesh.
"""

from .. import fem  # noqa: F401  (loads MPI first)
