"""SLEPc's eigensolver for operators that are functions of arrays."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from ...fem.options import Options
from ...fem.types import IS_COMPLEX, Action, Array, Settings
from ...fem.vectors import Shell, read, write

FOLLOWED = re.compile("eps_(tol|max_it|ncv|mpd|type|krylovschur|conv|error|monitor|view)")
"""The options of the EPS that change how it works or reports, and not what it looks for."""
Reason = SLEPc.EPS.ConvergedReason


def check_options(given: Settings) -> None:
    """Refuse those that would choose the modes or the transformation."""
    for key in (key.lstrip("-") for key in given):
        if key.startswith(("eps_", "st_", "rg_")) and not FOLLOWED.match(key):
            raise ValueError(
                f"eigenmodes cannot follow the option {key}, since it chooses its own shifts. Use "
                "count and target for the modes, and the options ksp_ and pc_ for the solves."
            )


@contextmanager
def eigensolver(
    comm: MPI.Comm, size: int, *actions: Action, is_done: Callable[..., bool] = lambda *_: False
) -> Iterator[SLEPc.EPS]:
    """For a while, an EPS for some actions. Collective.

    Three are the A and M of a Hermitian problem, and the inverse that its ST applies. A single one
    may be any operator. `is_done` may end it early, given the steps and the converged pairs.

    SLEPc cannot be freed after an error in an action. So it runs idle to its next stop, and the
    error is raised then.
    """
    errors = list[BaseException]()

    def watched(action: Action) -> Action:
        def act(x: Array) -> Array:
            try:
                return x if errors else action(x)
            except BaseException as error:
                errors.append(error)
                return x

        return act

    def stop(_: SLEPc.EPS, step: int, most: int, converged: int, count: int) -> int:
        if errors or converged >= count or is_done(step, converged):
            return int(Reason.CONVERGED_TOL)
        return int(Reason.DIVERGED_ITS if step >= most else Reason.CONVERGED_ITERATING)

    sizes, kinds, eps = [(size, PETSc.DECIDE)] * 2, SLEPc.EPS.ProblemType, SLEPc.EPS().create(comm)
    matrices = [PETSc.Mat().createPython(sizes, Shell(watched(f)), comm) for f in actions[:2]]
    try:
        eps.setOperators(*matrices)
        eps.setProblemType(kinds.GHEP if actions[1:] else kinds.NHEP)
        eps.setStoppingTest(stop)
        if actions[2:]:
            _set_inverse(eps.getST(), watched(actions[2]))
        yield eps
    except (PETSc.Error, SystemError) as error:
        errors.append(error)
    finally:
        for held in (eps, *matrices):
            with suppress(PETSc.Error, SystemError):
                held.destroy()
    while errors and type(errors[0]) in (PETSc.Error, SystemError) and errors[0].__cause__:
        errors[0] = errors[0].__cause__  # petsc4py wraps an error, and slepc4py wraps that again.
    if errors:
        raise errors.pop(0)


def eigenpairs(
    eps: SLEPc.EPS, options: Options, starts: list[Array], known: Sequence[Array] = ()
) -> list[tuple[complex, Array]]:
    """The pairs that converge under some options, orthogonal to known modes. Collective."""
    eps.setOptionsPrefix(options.prefix)
    with options.in_force():
        eps.setFromOptions()
    matrix = eps.getOperators()[0]
    vectors = [write(matrix.createVecRight(), x) for x in (*starts, *known)]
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
    (ksp := transformation.getKSP()).setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(inverse))
