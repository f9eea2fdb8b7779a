"""The limits that all parts of a solve share."""

RTOL = 1e-10
"""The default tolerance. It leaves six digits after the condition of a fine mesh has taken four."""
ACCURACY = 1e-4
"""Where round-off leaves a larger relative error, there is a warning. Above its root, an error."""
SLACK = 100
"""A norm that the methods do not minimise may miss their goal by this factor."""
MAX_CORRECTIONS = 10
"""Corrections that gain as little as one digit each reach the default tolerance in so many."""
STEPS = 100
"""The most iterations of a solve inside a correction. The next correction goes on from there."""
MAX_DEFECT = 1e-5
"""So much of a source may lie outside the range of the matrix, as by errors of quadrature."""
MAX_LEAK = 0.2
"""The same for a current in H(curl): that of a round coil crosses the flat faces of its mesh."""
MAX_HARMONIC = 1e-2
"""And for a harmonic part, since a coarse mesh has other harmonic fields than the domain."""
SHOWN = 1e-5
"""So much less of a mass term than usual is enough where a preconditioner shows each field's error.
With less, round-off takes the sixth digit."""
