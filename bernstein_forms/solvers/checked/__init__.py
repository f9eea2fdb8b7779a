"""How a result is checked, and improved until it passes.

- `correction` corrects a result until its true residual is small.
- `singular` looks for evidence that there is no solution.
- `solve` puts those around a method.
"""
