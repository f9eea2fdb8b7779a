"""The ways in which a solve ends without a result. All are raised on every rank."""

from petsc4py import PETSc

from ..fem.types import Array


class Failure(PETSc.Error):
    """A solve has no result. Like all of PETSc's errors, this is a RuntimeError."""

    best: Array | None = None
    """The result of a method that ran to its end, and did not pass the check."""

    def __init__(self, message: str) -> None:
        super().__init__(91)  # PETSC_ERR_NOT_CONVERGED
        self.args = (message,)

    def __str__(self) -> str:
        return str(self.args[0])

    def __repr__(self) -> str:
        return f"Failure({self.args[0]!r})"


class NoSolution(Failure):
    """A vector of the kernel has been found that the source does not annihilate."""

    def __init__(self, share: float) -> None:
        super().__init__(
            f"The problem has no solution: its matrix is singular, and {100 * share:.2g}% of the "
            "source is outside its range. Look for a missing Dirichlet condition, a coefficient "
            "of 0, sources that do not balance, a current that does not close, or a harmonic part."
        )


class NotFinite(RuntimeError):
    """Some data is NaN or infinite."""

    def __init__(self, where: str) -> None:
        super().__init__(f"The values in {where} are not finite. Look for NaN or a division by 0.")
