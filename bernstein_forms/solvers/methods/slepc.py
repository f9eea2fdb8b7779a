"""SLEPc's eigensolver for operators that are functions of arrays."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ...fem.options import Options
from ...fem.vectors import Action, Array, Shell, read, write


@contextmanager
def eigensolver(
    comm: MPI.Comm, size: int, stiffness: Action, mass: Action, inverse: Action
) -> Iterator[SLEPc.EPS]:
    """For a while, an EPS for a Hermitian problem, whose ST applies `inverse`. Collective."""
    sizes, eps = [(size, PETSc.DECIDE)] * 2, SLEPc.EPS().create(comm)
    matrices = [PETSc.Mat().createPython(sizes, Shell(f), comm) for f in (stiffness, mass)]
    try:
        eps.setOperators(*matrices)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        _set_inverse(eps.getST(), inverse)
        yield eps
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
) -> list[tuple[float, Array]]:
    """The pairs that converge from some first guesses, orthogonal to known modes. Collective."""
    matrix = eps.getOperators()[0]
    vectors = [write(matrix.createVecRight(), x) for x in starts + known]
    try:
        eps.setInitialSpace(vectors[: len(starts)])
        eps.setDeflationSpace(vectors[len(starts) :])
        eps.solve()
        values = (eps.getEigenpair(i, vectors[0]) for i in range(eps.getConverged()))
        return [(value.real, read(vectors[0])) for value in values]
    finally:
        for held in (matrix, *vectors):
            held.destroy()


def _set_inverse(transformation: SLEPc.ST, inverse: Action) -> None:
    """No name for the KSP may outlive the EPS: on several ranks, petsc4py would only queue it."""
    transformation.setMatMode(SLEPc.ST.MatMode.SHELL)
    ksp = transformation.getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(inverse))
