"""What is solved: a linear problem, or a step of a nonlinear one.

- `system` is its matrix, `source` its right-hand side, and `unknowns` its Functions as one vector.
- `scales` finds weights that take the units out of it, and `gauge` mends the blocks of A and V.
"""
