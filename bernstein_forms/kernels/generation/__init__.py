"""Writing C, and compiling it.

- `generator` writes the loop over the cells for a task, and `code` collects its tables and helpers.
- `turning` writes the DOF transformations.
- `action` is the task y += A x. It has two short cuts: `moments` needs no quadrature points at low
  degrees, and `symmetry` saves work where the coefficients are constant.
- `jit` compiles a source once, and `library` calls the result with NumPy arrays.
"""
