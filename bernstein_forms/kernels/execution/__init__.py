"""Running the code on a mesh. From a whole form down to the C code:

- `blocks` arranges any way of writing a bilinear form as one grid of blocks.
- `terms` holds one block, with its terms for the kernels and its rest for FFCx.
- `remembered` keeps the analysis of those terms on disk.
- `regions` finds the cells or facets that a term's measure covers.
- `integral` computes a term there, and `inputs` tells it when its coefficients have changed.
- `kernel` is the compiled code, bound to its data.

For an assembled matrix, `sparsity` finds the pattern, `cell_matrices` computes the dense matrix of
each cell, and `insertion` adds those to PETSc's.
"""
