"""The error that a wave gathers over many cells, or near a resonance.

It lies in the solution's own space, where the residual vanishes. But the local error e drives it.
It is the w in that space for which a(e + w, v) = 0 for all v there.
"""

import ufl
from dolfinx import fem

from ..fem.dofs import num_owned
from ..fem.parallel import summed
from ..preconditioning.waves import mean_dispersion
from ..solvers.linear import LinearProblem
from .dual_norm import DualNorm
from .parts import Part
from .residual import Residual
from .walls import conditions_for

RESOLVED = 5e-5
"""With a smaller relative error of the wavenumber, a wave's own error is under 1%. Then w is less
than e for up to 100 radians of travel, and for a resonance that amplifies up to 100 times."""


def pollution(residual: Residual, part: Part) -> float:
    """The energy of w, or 0 if it is sure to be small. An eigenpair has none. Collective."""
    coefficients, V = residual.coefficients, residual.coefficients.fields[0].layout.space
    is_mixed = V.ufl_element().is_mixed or len(coefficients.form.trial.spaces) > 1
    if is_mixed or mean_dispersion(coefficients) < RESOLVED or not residual.has_source():
        return 0
    e = fem.Function(part.norm.space)
    e.x.array[: len(part.error)] = part.error
    e.x.scatter_forward()
    a = ufl.algorithms.expand_derivatives(residual.jacobian.form.blocks[0, 0].form)
    L = ufl.replace(a, {a.arguments()[1]: e})
    bcs = conditions_for(V, coefficients.fields, residual.bcs)
    w = LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_rtol": 1e-5}).solve()
    norm = DualNorm(V, part.norm.terms, [], coefficients.unit)
    energies = [norm.energies(f.x.array[: num_owned(V)]).sum() for f in (w, *residual.functions)]
    # This theory is of first order. If w exceeds u, it only shows that all of u is in doubt.
    return float(summed(V.mesh.comm, energies).min())
