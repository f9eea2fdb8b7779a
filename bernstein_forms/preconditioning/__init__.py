"""A preconditioner for α (du, dv) + β (u, v) that lives on the structure which all cells share.

`frames` finds low-energy functions on the reference cell, and `subspace` carries them to the cells
of a mesh, whose vertices `sorting` puts in one order. `model` is the form with its `coefficients`
averaged over each cell. `cycle` corrects it in turn with the `smoother`, the `coarse` solve and a
direct solve on the `hard_cells`, which include those of some `materials`. A matched layer has
tensors with several `phases`, and a large one is solved in `patches`.

`plans` and `waves` tell which preconditioner suits a form, and `riesz` and `saddle` make it from
cycles. `structure` tells where a form is singular, or nearly so, and `factors` sets up MUMPS.
`floating` is the coarse solve for Gauss's law, if there are many floating conductors or holes.

The coarse solve has a `coarse_matrix`. A large one gets multigrid in the `auxiliary` spaces of the
`whitney` forms. `boundary` has a cycle's conditions, and `seams` the multigrid for periodic ones.
"""

from .. import fem  # noqa: F401  (loads MPI first)
