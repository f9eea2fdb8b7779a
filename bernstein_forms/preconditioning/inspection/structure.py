"""Where the term (du, dv) of a form hides its term (u, v), from a residual or in round-off."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl

from ...elements.ufl_elements import definition_of
from ...fem.geometry import diameter
from ...fem.parallel import on_any_rank
from .averaging import MASSLESS
from .coefficients import Coefficients
from .tensors import trace

VISIBLE = 1e-2
"""Where β L²/α is less, an error in a closed field leaves too little trace in the residual."""


class Structure(NamedTuple):
    """How far the term (du, dv) of a form hides its term (u, v)."""

    needs_gauss: bool = False
    """Whether it is hidden anywhere, in a space whose closed fields we know."""
    visible_mass: float = 0
    """The least β that the residual sees."""
    has_tiny_cells: bool = False
    """Whether a larger β is still near round-off on some cell."""
    is_singular: bool = False
    """Whether the matrix has a large kernel, as far as round-off can tell."""


def structure_of(coefficients: Coefficients) -> Structure:
    """That of a UFL form on one continuous space of ours. Others have the default. Collective."""
    form, mesh, (V, *others) = coefficients.form, coefficients.mesh, coefficients.form.trial.spaces
    definition = definition_of(V.ufl_element())
    if others or not form.is_square or definition is None or definition.discontinuous:
        return Structure()
    is_on_surface = definition.proxy and mesh.geometry.dim > definition.n
    if is_on_surface or not isinstance(form.blocks[0, 0].form, ufl.Form):
        return Structure()
    fields, comm = range(len(coefficients.fields)), mesh.comm
    beta, alpha = (np.abs(coefficients.scalars(d)) for d in (False, True))
    mass, stiffness = (np.abs(trace(coefficients.tensors(fields, d))) for d in (False, True))
    visible = VISIBLE * comm.allreduce(alpha.max(initial=0), MPI.MAX) / diameter(mesh) ** 2
    is_lost = mass < 100 * MASSLESS * stiffness * coefficients.flatness(0)
    if form.obstacle and on_any_rank(comm, not alpha.all()):  # FFCx may have the stiffness.
        visible, is_lost[:] = np.inf, True
    is_weak, is_tiny, is_singular = (
        on_any_rank(comm, marks.any()) for marks in (beta < visible, is_lost & (beta > 0), is_lost)
    )
    return Structure(is_weak or is_tiny, visible, is_tiny, is_singular and bool(definition.proxy))
