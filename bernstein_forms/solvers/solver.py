"""A system with the method that suits it now, and a way out if that breaks down."""

import warnings

from ..fem.parallel import OutOfReach, on_any_rank
from ..fem.vectors import Array
from .checking import Failure
from .choice import Choice, choose
from .krylov import Krylov
from .methods import Assembled, Direct, Iterative, Method
from .rescue import NoSolution
from .system import Constrained


class Solver:
    """Chooses a method for a system, and keeps it for as long as the choice stands. Collective.

    Attributes:
        choice: The present choice.
    """

    def __init__(self, system: Constrained, other: Constrained | None, krylov: Krylov) -> None:
        """`other` is a form for the preconditioner. Both have been updated."""
        self._system, self._other, self._krylov = system, other, krylov
        self._method: Method | None = None
        self._grounds: object = None
        self.choice = Choice("", "")
        with krylov.options.in_force():
            self._choose()

    def solve(self, b: Array, guess: Array) -> Array:
        """A solution of the system at its last update.

        Raises:
            RuntimeError: If there is none, or if the user's method does not find it.
        """
        with self._krylov.options.in_force():
            self._choose()
            try:
                return self._attempt(b, guess)
            except (Failure, OutOfReach) as cause:
                is_ours = isinstance(cause, OutOfReach) or not self._krylov.wishes().is_demanding
                if self.choice.method != "iterative" or not is_ours:
                    raise self._explained(cause) from None
                reason = f"the iterative method broke down, so we fell back on MUMPS: {cause}"
            grounds, self._grounds = self._grounds, None
            self._adopt(Choice("direct", reason))
            try:
                x = self._attempt(b, guess)
            except Failure as cause:
                raise self._explained(cause) from None
        self._grounds = grounds  # The direct method stays until something changes.
        warnings.warn(f"The solve was direct, because {reason}.", RuntimeWarning, stacklevel=3)
        return x

    def destroy(self) -> None:
        """Free what the method holds."""
        if self._method is not None:
            self._method.destroy()

    def _attempt(self, b: Array, guess: Array) -> Array:
        assert self._method is not None
        try:
            return self._method.solve(b, guess)
        except Failure:
            self._krylov.recover()
            raise

    def _choose(self) -> None:
        wishes = self._krylov.wishes()
        grounds = self._system.version, wishes
        if on_any_rank(self._system.form.comm, grounds != self._grounds):
            self._adopt(choose(self._system, wishes, self._other is not None))
            self._grounds = grounds

    def _adopt(self, choice: Choice) -> None:
        system, krylov, old = self._system, self._krylov, self._method
        if (choice.method, choice.plan) != (self.choice.method, self.choice.plan):
            if choice.plan is not None:
                self._method = Iterative(system, krylov, choice.plan)
            else:
                kind = Direct if choice.method == "direct" else Assembled
                self._method = kind(system, krylov, self._other)
            if old is not None:
                old.destroy()
        self.choice = choice

    def _explained(self, cause: Exception) -> Failure:
        if isinstance(cause, NoSolution):
            return Failure(
                "The problem has no solution: its matrix is singular, and its data is not "
                f"compatible with that. The direct solve gave up because {cause}. Look for a "
                "missing Dirichlet condition, a coefficient of 0, or sources that do not balance."
            )
        return Failure(
            f"The {self.choice.method} solve found no solution: {cause}. The method was chosen "
            f"because {self.choice.reason}. Either it is too weak for this problem, or the problem "
            "is singular and has no solution."
        )
