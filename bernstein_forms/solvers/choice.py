"""Which method a problem gets, and why. Nothing here changes anything."""

from typing import NamedTuple

from ..fem.parallel import OutOfReach
from .krylov import Wishes
from .saddle import Symmetrised
from .selection import Plan, plan_for
from .system import Constrained

FACTORISATIONS = ("lu", "cholesky")


class Choice(NamedTuple):
    """A method by name, with the plan of an iterative one."""

    method: str
    reason: str
    plan: Plan | None = None


def choose(system: Constrained, wishes: Wishes, has_other_form: bool, demand: str | None) -> Choice:
    """The method for an updated system, with `demand` as for `Solver`. Collective."""
    if has_other_form or wishes.has_matrix:
        return Choice("user", "the preconditioner has a form or a matrix of its own")
    if wishes.pc_type:
        return Choice("direct" if wishes.pc_type in FACTORISATIONS else "user", wishes.source)
    if wishes.ksp_type == "preonly":
        return Choice("direct", "ksp_type is set to preonly")
    if demand:
        return Choice("direct", demand)
    try:
        plan = plan_for(system.coefficients())
    except OutOfReach as reason:
        return Choice("direct", str(reason))
    if demand is not None and plan.operator is Symmetrised:
        return Choice("direct", "it is symmetric only after a change of sign")
    return Choice("iterative", plan.reason, plan)
