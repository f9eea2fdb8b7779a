"""The approximate solves that a cycle takes in turn.

- `smoother` is Jacobi's method in a frame of low energy.
- `coarse` solves at a low degree, with the matrix from `coarse_matrix`. If that is large, it gets
  the multigrid in `auxiliary`, which `seams` adapts to periodic conditions.
- `hard_cells` solves directly on flat cells and rough coefficients. If there are many such cells,
  `patches` splits them into overlapping sets.
- `floating` is a coarse solve for Gauss's law, where there are many floating conductors or holes.

`factors` sets up MUMPS for all of them.
"""
