"""What the coefficients of a form say about it, and the model that is made from them.

- `coefficients` gives their means and ranges on each cell, as arrays of small `tensors`.
- `suitability` tells whether a field's own terms are α (du, dv) + β (u, v).
- `couplings` has the terms between fields.
- `rule` gives each field its block, or says why the form has none. `balance` weights the fields.
- `structure` tells where β is so small beside α that the form is singular, or nearly so.
- `survey` goes on from there, and tells which fields need their closed fields looked after.
- `waves` tells how fine a coarse space must be, if β is negative.
- `materials` finds the cells that the smoother would cope badly with.
- `phases` treats complex tensors, as those of a matched layer.
- `averaging` turns the means into a `model`, which is the operator that a cycle inverts.
"""
