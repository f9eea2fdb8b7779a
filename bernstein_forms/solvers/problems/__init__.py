"""What is solved: a `system` of equations, its `source` and its `unknowns`, or a `pencil` of forms.

`base` holds those of the linear and the nonlinear problem. A pencil in H(curl) has `gradients`.
"""
