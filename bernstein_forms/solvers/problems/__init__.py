"""What is solved: a `system` of equations, its `load` and its `unknowns`, or a `pencil` of forms.

`base` holds the three for the linear and the nonlinear problem.
"""
