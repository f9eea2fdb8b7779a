"""The functions that a cycle works with. None depends on a form's coefficients.

On the reference cell:

- `reference` has the inner products of an element's basis.
- `frames` finds combinations of that basis which have a low energy.
- `stored` keeps those on disk, since they take long to find at a high degree.

On a mesh:

- `sorting` puts the vertices of each cell in ascending order, so that one frame fits all cells.
- `subspace` carries a frame to all cells.
- `whitney` has the maps between the spaces of lowest order.
- `boundary` has the Dirichlet and periodic conditions of the fields.
"""
