"""Plain functions on DOLFINx's and PETSc's objects.

Meshes and spaces:

- `geometry` has the maps from the reference cell, `spaces` makes spaces, and `dofs` numbers them.
- `derivatives` gives grad, curl, div and the inclusions as matrices.
- `closed` gives a basis of the fields whose derivative is zero. Those of them that have no
  potential, as around a hole, come from `cohomology`.
- `periodic/` ties the DOFs of periodic faces.

The libraries:

- `vectors`, `matrices`, `ksp` and `options` serve PETSc's. `lifetime` frees them on several ranks.
- `parallel` raises errors on all ranks, and sends rows of arrays to their owners.
- `compiling` calls FFCx, and `private` holds each use of DOLFINx's private parts.
- `requirements` checks their versions and optional parts.
- `types` has the number type of this build, and the names of other common ones.
"""

from .requirements import require_dolfinx

require_dolfinx()
