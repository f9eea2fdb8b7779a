"""How a result is checked, and improved until it passes.

- `correction` corrects a result until its true residual is small.
- `small_mass` has the equations whose mass term is too small for that residual.
- `singular` looks for evidence that there is no solution.
- `solve` puts those around a method.
"""
