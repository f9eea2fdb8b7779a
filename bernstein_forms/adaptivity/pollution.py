"""The error that a wave gathers over many cells, or near a resonance.

It lies in the solution's own space, where the residual vanishes. But the local error e drives it.
It is the w in that space for which a(e + w, v) = 0 for all v there.
"""

import ufl
from dolfinx import fem

from ..fem.dofs import num_owned, set_owned
from ..fem.parallel import summed
from ..preconditioning.inspection.waves import mean_dispersion
from ..solvers.problems.linear import LinearProblem
from .dual_norm import DualNorm
from .parts import Part
from .residual import Residual, assembled
from .walls import conditions_for

RESOLVED = 5e-5
"""With a smaller relative error of the wavenumber, a wave's own error is under 1%. Then w is less
than e for up to 100 radians of travel, and for a resonance that amplifies up to 100 times."""


def pollution(residual: Residual, part: Part, factor: float) -> float:
    """The energy of `factor` w. It is 0 for an eigenpair, or if w is likely small. Collective."""
    coefficients = residual.coefficients
    V = residual.coefficients.fields[0].layout.space
    is_mixed = V.ufl_element().is_mixed or len(coefficients.form.trial.spaces) > 1
    if is_mixed or mean_dispersion(coefficients) < RESOLVED or not residual.has_source():
        return 0
    W = part.norm.space
    a = ufl.algorithms.expand_derivatives(residual.jacobian.form.form)
    e, (v, trial) = fem.Function(W), a.arguments()
    L = ufl.replace(a, {trial: e})
    # The part has inverted the energy B, and not the form A. On local fields, A^-1 is B^-1 Aᴴ B^-1.
    set_owned(e, part.error.conj())
    turned = assembled(ufl.replace(L, {v: ufl.TestFunction(W)}), W).conj()
    set_owned(e, part.norm.measure(turned, is_local=True)[0])
    bcs = conditions_for(V, coefficients.fields, residual.bcs)
    w = LinearProblem(a, L, bcs=bcs, petsc_options={"ksp_rtol": 1e-5}).solve()
    norm = DualNorm(V, part.norm.terms, [], coefficients.unit)
    fields = factor * w.x.array, residual.functions[0].x.array
    energies = [norm.energies(field[: num_owned(V)]).sum() for field in fields]
    # This theory is of first order. If w exceeds u, it only shows that all of u is in doubt.
    return float(summed(V.mesh.comm, energies).min())
