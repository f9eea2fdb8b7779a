"""The quadrature that keeps the gauge of A and V free."""

import ufl

from ...fem.types import Blocks
from ...kernels.execution.blocks import BlockForm
from ...preconditioning.inspection.coefficients import Coefficients


def with_one_rule(form: BlockForm) -> Blocks:
    """The blocks of σ (A + grad V, v + grad t) with one degree for all, or None if they need none.

    UFL estimates a degree for each. On curved cells, or with a σ that varies, their errors then
    differ, and the kernel turns into modes that only those errors hold.
    """
    coefficients = Coefficients(form)
    pairs, terms = coefficients.pairs(), [t for own in coefficients.integrals.values() for t in own]
    vectors = [i for i, field in enumerate(coefficients.fields) if field.definition.proxy == "curl"]
    links = [(dV, A) for dV, A in pairs if dV.derivative > A.derivative and A.field in vectors]
    masses = {row.field for row, column in pairs if row == column and not row.derivative}
    is_gauged = any(
        (dV, dV) in pairs and masses & {dV.field, A.field} == {A.field} for dV, A in links
    )
    varies = any(term.point_data.shape[2] for term in terms)
    if not (is_gauged and varies and form.is_blocked and form.is_square):
        return None
    shared = {"quadrature_degree": max(term.rule.recipe[1] for term in terms if term.rule.recipe)}
    blocks = {
        place: ufl.Form([t.reconstruct(metadata=shared | t.metadata()) for t in b.form.integrals()])
        for place, b in form.blocks.items()
    }
    return form.arranged(blocks)
