"""Which method a system gets, and why."""

from typing import NamedTuple

from ...fem.parallel import OutOfReach, on_any_rank
from ...fem.periodic.spaces import largest_twist
from ...fem.types import Array
from ...preconditioning.inspection.suitability import is_mixed_poisson
from ...preconditioning.plans import Plan, check_size, plan_for
from ..limits import ACCURACY
from ..systems.system import FormSystem, System
from .assembled import Assembled, Direct
from .history import History
from .iterative import Iterative
from .krylov import Krylov, Method, Wishes
from .sweep import Sweep


class Choice(NamedTuple):
    """A method by name, with the plan of an iterative one."""

    method: str
    reason: str
    plan: Plan | None = None
    is_fallback: bool = False


class Inverse:
    """A system with the method that suits it now. All methods are collective.

    Attributes:
        choice: The present choice.
        method: Its method.
        demand: Why the system needs an assembled matrix in any case, or "".
        stays_direct: Whether a fallback stands even if the system changes.
        sight: The share of a visible mass term that is enough for the caller's checks of a system.
        history: Earlier solutions, if the next ones are likely to be near them.
    """

    method: Method

    def __init__(self, system: System, krylov: Krylov, other: System | None = None) -> None:
        """`other` is a form for the preconditioner."""
        self.system, self.krylov, self._other = system, krylov, other
        self.choice, self.demand, self.stays_direct = Choice("", ""), "", False
        self.history: History | None = None
        self.sight, self._grounds = 1.0, object()

    def choose(self) -> None:
        """Follow changes of the system, and of what the user has set."""
        grounds = self.system.version, (wishes := self.krylov.wishes()), self.demand
        stands = self.stays_direct and self.choice.is_fallback
        if not stands and on_any_rank(self.system.comm, grounds != self._grounds):
            self._adopt(self._best(wishes))
            self._grounds = grounds

    def set_up(self) -> Method:
        """The chosen method, ready to solve."""
        self.choose()
        try:
            self.method.set_up()
        except OutOfReach as reason:
            self.fall_back(str(reason))
        return self.method

    def fall_back(self, cause: str) -> None:
        """Set up the direct method, in place of an iterative one that has broken down."""
        reason = f"the iterative method broke down, so we fell back on MUMPS: {cause}"
        self._adopt(Choice("direct", reason, is_fallback=True))
        self.method.set_up()

    def forget(self) -> None:
        """Choose afresh next time."""
        self._grounds = object()

    def precondition(self, b: Array) -> Array:
        """An approximate solution, without iterations."""
        with self.krylov.options.in_force():
            return self.set_up().precondition(b)

    def _best(self, wishes: Wishes) -> Choice:
        if self._other is not None or wishes.has_matrix:
            return Choice("user", "the preconditioner has a form or a matrix of its own")
        if wishes.pc_type:
            is_direct = wishes.pc_type in ("lu", "cholesky")
            return Choice("direct" if is_direct else "user", wishes.source)
        if wishes.ksp_type == "preonly":
            return Choice("direct", "ksp_type is set to preonly")
        if self.demand or not isinstance(self.system, FormSystem):
            return Choice("direct", self.demand)
        if 0 < largest_twist(self.system.bcs) < ACCURACY and self.system.structure().hidden:
            return Choice("direct", "its mass term is small, and its phases are nearly 1 or -1")
        try:
            plan = _plan(self.system, wishes, self.sight)
        except OutOfReach as reason:
            return Choice("direct", str(reason))
        return Choice("iterative", plan.reason, plan)

    def _adopt(self, choice: Choice) -> None:
        if (choice.method, choice.plan) != (self.choice.method, self.choice.plan):
            old = self.method if self.choice.method else None
            if choice.plan is not None and isinstance(self.system, FormSystem):
                self.method = self._iterative(self.system, choice.plan)
            else:
                kind = Direct if choice.method == "direct" else Assembled
                self.method = kind(self.system, self.krylov, self._other)
            if old is not None:
                old.destroy()
        self.choice = choice

    def _iterative(self, system: FormSystem, plan: Plan) -> Iterative:
        if self.history is not None and plan.krylov == "gmres" and system.field_count == 1:
            return Sweep(system, self.krylov, plan, self.history)
        return Iterative(system, self.krylov, plan)


def _plan(system: FormSystem, wishes: Wishes, sight: float) -> Plan:
    """The iterative method, or OutOfReach. A user who sets or limits it gets it at any size."""
    if not wishes.is_demanding:
        check_size(system.coefficients())
    plan = plan_for(system.rule(wishes.ksp_type))
    if system.field_count > 1 and not is_mixed_poisson(system.coefficients()):
        if system.structure().least_mass < (sight if plan.is_triangular else 1):
            raise OutOfReach("it has several fields, and a very small mass term")
        if wishes.ksp_type in {"cg", "minres"} - {plan.krylov}:
            raise OutOfReach(f"its blocks do not suit {wishes.ksp_type}")
    return plan._replace(krylov=wishes.ksp_type or plan.krylov) if system.field_count > 1 else plan
