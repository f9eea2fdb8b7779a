"""Writing C, and compiling it.

`generator` writes the loop over the cells for a task, and collects its tables and helpers in
`code`. `turning` adds the DOF transformations. `action` states the task y += A x, which at low
degrees goes through `moments`, and for constant coefficients uses the cell's `symmetry`. `jit`
compiles a source once, and `library` calls it from Python.
"""
