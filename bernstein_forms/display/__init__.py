"""What a person looks at.

`basis_tables` prints a basis and `basis_plots` draws one. Neither needs DOLFINx. `slices` draws
fields on a plane through a mesh, and `convergence` collects errors and gives their rates.
"""
