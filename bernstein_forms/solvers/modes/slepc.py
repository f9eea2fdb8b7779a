"""SLEPc's eigensolver for operators that are functions of arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ...fem.aliases import Action, Array
from ...fem.options import Options
from ...fem.scalars import IS_COMPLEX
from ...fem.vectors import Shell, read, write


@contextmanager
def eigensolver(comm: MPI.Comm, size: int, *actions: Action) -> Iterator[SLEPc.EPS]:
    """For a while, an EPS for some actions. Collective.

    Three are the A and M of a Hermitian problem, and the inverse that its ST applies. A single one
    may be any operator.
    """
    errors = list[Exception]()

    def watched(action: Action) -> Action:
        def act(x: Array) -> Array:
            try:
                return action(x)
            except Exception as error:  # PETSc would hide it behind an error of its own.
                errors.append(error)
                raise

        return act

    sizes = [(size, PETSc.DECIDE)] * 2
    eps = SLEPc.EPS().create(comm)
    kinds = SLEPc.EPS.ProblemType
    matrices = [PETSc.Mat().createPython(sizes, Shell(watched(f)), comm) for f in actions[:2]]
    try:
        eps.setOperators(*matrices)
        eps.setProblemType(kinds.GHEP if actions[1:] else kinds.NHEP)
        if actions[2:]:
            _set_inverse(eps.getST(), watched(actions[2]))
        yield eps
    except PETSc.Error as error:
        raise errors[0] if errors else error from None
    finally:
        for held in (eps, *matrices):
            held.destroy()


def read_options(eps: SLEPc.EPS, options: Options) -> None:
    """Let the user's options change what has been set."""
    eps.setOptionsPrefix(options.prefix)
    with options.in_force():
        eps.setFromOptions()


def eigenpairs(
    eps: SLEPc.EPS, starts: list[Array], known: list[Array]
) -> list[tuple[complex, Array]]:
    """The pairs that converge from some first guesses, orthogonal to known modes. Collective."""
    matrix = eps.getOperators()[0]
    vectors = [write(matrix.createVecRight(), x) for x in starts + known]
    real, imaginary = matrix.createVecs()
    try:
        eps.setInitialSpace(vectors[: len(starts)])
        eps.setDeflationSpace(vectors[len(starts) :])
        eps.solve()
        pairs = []
        for i in range(eps.getConverged()):
            value, x = eps.getEigenpair(i, real, imaginary), read(real)
            pairs.append((value, x + 1j * read(imaginary) if value.imag and not IS_COMPLEX else x))
        return pairs
    finally:
        for held in (matrix, real, imaginary, *vectors):
            held.destroy()


def _set_inverse(transformation: SLEPc.ST, inverse: Action) -> None:
    """No name for the KSP may outlive the EPS: on several ranks, petsc4py would only queue it."""
    transformation.setMatMode(SLEPc.ST.MatMode.SHELL)
    ksp = transformation.getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(inverse))
