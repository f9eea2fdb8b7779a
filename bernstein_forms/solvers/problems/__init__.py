"""What is solved: a `system` of equations, its `source` and its `unknowns`, or a `pencil` of forms.

`base` holds those of the linear and the nonlinear problem. A pencil checks its `forms`, and in
H(curl) it has `gradients`. With losses, its modes are those of one of the `transformations`.
"""
