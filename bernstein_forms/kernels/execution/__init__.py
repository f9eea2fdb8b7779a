"""Running the code on a mesh.

A bilinear form is a grid of `blocks`, and each block is a sum of `terms`. The kernels' terms are
each an `integral` over some `regions`, which calls a compiled `kernel`, and which evaluates its
coefficients again when its `inputs` change. For an assembled matrix, `sparsity` makes the pattern,
and `insertion` adds the `cell_matrices` to it.
"""
