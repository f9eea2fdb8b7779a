"""The bases as Basix and UFL elements. A call of `element` in `factory` takes these steps:

- `naming` checks the user's arguments, and turns them into a definition.
- `definition` lists the exact basis in Basix's order and in vector components.
- `functionals` finds the DOFs that are dual to that basis.
- `construction` makes a custom Basix element of both.
- `ufl_elements` wraps it for UFL, and pickles it.

`orientation` has the element's DOF transformations as exact matrices, and `tables` keeps FFCx from
rounding the basis.
"""

from .factory import element

__all__ = ["element"]
