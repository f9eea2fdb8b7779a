"""The quadrature that keeps the gauge of A and V free."""

import ufl

from ...fem.aliases import Blocks
from ...kernels.execution.blocks import BlockForm
from ...preconditioning.inspection.coefficients import Coefficients, Quantity


def with_one_rule(form: BlockForm) -> Blocks:
    """The blocks of σ (A + grad V, v + grad t) with one degree for all, or None if they need none.

    UFL estimates a degree for each. On curved cells, or with a σ that varies, their errors then
    differ, and the kernel turns into modes that only those errors hold.
    """
    coefficients = Coefficients(form)
    pairs, terms = coefficients.pairs(), [t for own in coefficients.integrals.values() for t in own]
    is_gauged = any(
        (dV.derivative, A.derivative, coefficients.fields[A.field].definition.proxy)
        == (1, 0, "curl")
        and {(A, A), (dV, dV)} <= pairs
        and (Quantity(dV.field, False),) * 2 not in pairs
        for dV, A in (pairs if form.is_square else ())
    )
    if not (is_gauged and form.is_blocked and any(term.point_data.shape[2] for term in terms)):
        return None
    shared = {"quadrature_degree": max(term.rule.recipe[1] for term in terms if term.rule.recipe)}
    blocks = {
        place: ufl.Form([t.reconstruct(metadata=shared | t.metadata()) for t in b.form.integrals()])
        for place, b in form.blocks.items()
    }
    return form.arranged(blocks)
