"""A system with the method that suits it now, and a way out if that breaks down."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from petsc4py import PETSc

from ..fem.parallel import OutOfReach, on_any_rank, warn
from ..fem.vectors import Array
from .checking import Failure, NoSolution
from .choice import Choice, choose
from .iterative import Iterative
from .krylov import Krylov
from .methods import Assembled, Direct, Method
from .system import Constrained


class Solver:
    """Chooses a method for a system, and keeps it for as long as the choice stands. Collective.

    Attributes:
        choice: The present choice.
    """

    _method: Method

    def __init__(
        self, system: Constrained, other: Constrained | None, krylov: Krylov, demand: str | None
    ) -> None:
        """Choose for updated systems.

        Args:
            system: The system.
            other: A form for the preconditioner.
            krylov: The KSP.
            demand: None if all solves go through `solve`. If someone else runs the KSP, why that
                needs an assembled matrix, or "" if it does not.
        """
        self._system, self._other, self._krylov = system, other, krylov
        self._grounds: object = None
        self._has_fallen_back = False
        self.choice = Choice("", "")
        with krylov.options.in_force():
            self._choose(demand)

    def solve(self, b: Array, guess: Array, source: Callable[[], Array] | None = None) -> Array:
        """A solution of the system at its last update. `source` is as in `Equation`.

        Raises:
            RuntimeError: If there is none, or if the user's method does not find it.
        """
        with self._krylov.options.in_force(), self._explaining():
            self._choose(None)
            try:
                return self._method.solve(b, guess, source)
            except NoSolution:
                raise
            except (Failure, OutOfReach) as error:
                if not isinstance(error, OutOfReach) and not self.may_fall_back():
                    raise
                cause = str(error)
            with self.fallen_back(cause):
                return self._method.solve(b, guess, source)

    def matrices(self, demand: str) -> tuple[PETSc.Mat, PETSc.Mat]:
        """The operators for someone else who runs the KSP, with the preconditioner set up."""
        self._choose(demand)
        try:
            return self._method.matrices()
        except OutOfReach as reason:
            self._adopt(Choice("direct", str(reason)))
            return self._method.matrices()

    def needs_projection(self) -> bool:
        """Whether the method, once set up, is the iterative one for a singular curl-curl form."""
        return isinstance(self._method, Iterative) and self._method.is_magnetic

    def defect(self, b: Array, x: Array) -> Array:
        """Then, the part of a residual at x that is outside the range, if it can be found."""
        assert isinstance(self._method, Iterative)
        with self._explaining():
            try:
                return self._method.defect(b, x)
            except NoSolution:
                raise
            except Failure:
                return 0 * b

    def may_fall_back(self) -> bool:
        """Whether the method is an iterative one that the user has neither chosen nor limited."""
        return self.choice.method == "iterative" and not self._krylov.wishes().is_demanding

    @contextmanager
    def fallen_back(self, cause: str) -> Iterator[None]:
        """Use the direct method in this block. If it succeeds, it stays until the form changes."""
        reason = f"the iterative method broke down, so we fell back on MUMPS: {cause}"
        self._adopt(Choice("direct", reason))
        self._grounds, self._has_fallen_back = None, True
        try:
            yield
        finally:
            self._has_fallen_back = False
        self._grounds = self._system.version, self._krylov.wishes(), None
        warn(f"The solve was direct, because {reason}.")

    def destroy(self) -> None:
        """Free what the method holds."""
        self._method.destroy()

    def _choose(self, demand: str | None) -> None:
        wishes = self._krylov.wishes()
        grounds = self._system.version, wishes, demand
        if not self._has_fallen_back and on_any_rank(
            self._system.form.comm, grounds != self._grounds
        ):
            self._adopt(choose(self._system, wishes, self._other is not None, demand))
            self._grounds = grounds

    def _adopt(self, choice: Choice) -> None:
        system, krylov = self._system, self._krylov
        if (choice.method, choice.plan) != (self.choice.method, self.choice.plan):
            old = self._method if self.choice.method else None
            if choice.plan is not None:
                self._method = Iterative(system, krylov, choice.plan)
            else:
                kind = Direct if choice.method == "direct" else Assembled
                self._method = kind(system, krylov, self._other)
            if old is not None:
                old.destroy()
        self.choice = choice

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        """Leave the KSP usable after a failure, and say what it means."""
        try:
            yield
        except NoSolution as cause:
            self._krylov.recover()
            raise Failure(
                "The problem has no solution: its matrix is singular, and its data is not "
                f"compatible with that ({cause}). Look for a missing Dirichlet condition, a "
                "coefficient of 0, sources that do not balance, or a current that does not close."
            ) from None
        except Failure as cause:
            self._krylov.recover()
            raise Failure(
                f"The {self.choice.method} solve found no solution: {cause}. The method was chosen "
                f"because {self.choice.reason}. Either it is too weak for this problem, or the "
                "problem is singular and has no solution."
            ) from None
