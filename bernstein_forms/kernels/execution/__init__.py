"""Running the code on a mesh.

A bilinear form is a grid of `blocks`, and each block is a sum of `terms`, whose analysis is
`remembered`. Each of the kernels' terms is an `integral` over some `regions`. It calls a compiled
`kernel`, and evaluates its coefficients again when its `inputs` change. For an assembled matrix,
`sparsity` makes the pattern, and `insertion` adds the `cell_matrices` to it.
"""
