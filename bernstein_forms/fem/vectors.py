"""The owned entries of PETSc vectors, nested or not, as one array."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import acosh, ceil
from random import Random

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from .options import default_options
from .parallel import largest, on_any_rank, summed
from .types import EPSILON, Action, Array


class Shell:
    """A function of owned entries as the context of a PETSc matrix or preconditioner."""

    def __init__(self, function: Action, transpose: Action | None = None) -> None:
        self._function, self._transpose = function, transpose or function

    def apply(self, owner: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        del owner  # An error would hold it, and on several ranks it would then never be freed.
        y.array_w[:] = self._function(x.array_r)

    mult = apply

    def multTranspose(self, _: object, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._transpose(x.array_r)


@contextmanager
def shell_solver(
    comm: MPI.Comm, b: Array, operator: Action, preconditioner: Action
) -> Iterator[tuple[PETSc.KSP, PETSc.Vec, PETSc.Vec]]:
    """For a while, a KSP from two functions, with b and a solution as vectors. Collective."""
    matrix = PETSc.Mat().createPython([(len(b), PETSc.DECIDE)] * 2, Shell(operator), comm)
    ksp, (x, load) = PETSc.KSP().create(comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(Shell(preconditioner))
    try:
        yield ksp, write(load, b), x
    except PETSc.Error as error:  # PETSc hides what a function has raised behind its own error.
        raise error.__cause__ or error from None
    finally:
        for held in (ksp, matrix, x, load):
            held.destroy()


def iterate(
    comm: MPI.Comm,
    b: Array,
    operator: Action,
    preconditioner: Action,
    kind: str,
    rtol: float,
    steps: int,
) -> tuple[Array, int]:
    """What a Krylov method gives in so many steps with no restart, and its reason. Collective."""
    with shell_solver(comm, b, operator, preconditioner) as (ksp, load, x):
        ksp.setOptionsPrefix(prefix := "bernstein_iterate_")
        # With one pass of Gram-Schmidt, GMRES stalls on a system of high contrast.
        options = {"ksp_type": kind, "ksp_gmres_cgs_refinement_type": "refine_always"}
        with default_options(prefix, options):
            ksp.setFromOptions()
        ksp.setGMRESRestart(steps)
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=steps)
        ksp.solve(load, x)
        return read(x), ksp.getConvergedReason()


def weighted_gmres(
    comm: MPI.Comm,
    b: Array,
    operator: Action,
    preconditioner: Action,
    units: Array,
    atol: float,
    steps: int,
) -> Array:
    """The same by flexible GMRES, until the residual over its rows' `units` has the norm `atol`.

    Rows whose unit is zero do not count. The preconditioner gets loads of the size of b.
    """
    size = norm(comm, b / (units := np.where(units > 0, units, np.inf)))
    if not size > atol:
        return 0 * b
    sizes, units = np.nan_to_num(size * units, posinf=0), size * units
    actions = (lambda x: operator(x) / units), (lambda r: preconditioner(r * sizes))
    return iterate(comm, b / units, *actions, "fgmres", atol / size, steps)[0]


def singular_gmres(
    comm: MPI.Comm,
    start: Array,
    operator: Action,
    preconditioner: Action,
    units: Array,
    atol: float,
    steps: int,
) -> Array:
    """The same for an A that may be singular, from `start` = B b, where B is the preconditioner.

    Round-off in b lies partly outside the range of A. To chase that would pile up vectors of the
    kernel in x. So this solves B A x = B b, and measures each vector v by A v over the `units`.
    """
    units, count = np.where(units > 0, units, np.inf), len(start)
    tiny = EPSILON**2 / (norm(comm, start) or 1)  # v rides along, too small to count in the norms.

    def with_image(v: Array) -> Array:
        return np.append(operator(v) / units, tiny * v)

    def times(pair: Array) -> Array:
        return with_image(preconditioner(pair[:count] * np.nan_to_num(units, posinf=0)))

    size = norm(comm, b := with_image(start))
    if not size > atol:
        return start
    return iterate(comm, b, times, np.asarray, "gmres", atol / size, steps)[0][count:] / tiny


def extreme_eigenvalues(
    comm: MPI.Comm, b: Array, operator: Action, preconditioner: Action, steps: int
) -> tuple[float, float]:
    """The least and the largest of the preconditioned operator, as CG sees them. Collective."""
    with shell_solver(comm, b, operator, preconditioner) as (ksp, load, x):
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setTolerances(rtol=1e-6, atol=0.0, max_it=steps)
        ksp.setComputeSingularValues(True)
        ksp.solve(load, x)
        largest, least = ksp.computeExtremeSingularValues() if ksp.its else (1, 1)
    return float(least), float(largest)


def chebyshev(operator: Action, preconditioner: Action, least: float, largest: float) -> Action:
    """A fixed approximate inverse, whose product with the operator has eigenvalues from 1 to 2.

    Those of the preconditioned operator must lie between `least` and `largest`.
    """
    middle, radius = (largest + least) / 2, (largest - least) / 2
    steps = ceil(acosh(3) / acosh(middle / radius))  # They leave a third of an error.
    roots = middle + radius * np.cos(np.pi * (np.arange(steps) + 0.5) / steps)
    lowest = 1 - np.prod(1 - least / roots)

    def inverse(b: Array) -> Array:
        x = preconditioner(b) / roots[0]
        for root in roots[1:]:
            x += preconditioner(b - operator(x)) / root
        return x / lowest

    return inverse


def read(vector: PETSc.Vec) -> Array:
    """A copy of the owned entries."""
    return np.concatenate([part.array_r for part in subvectors(vector)])


def write(vector: PETSc.Vec, values: Array) -> PETSc.Vec:
    """Set the owned entries, and return the vector."""
    start = 0
    for part in subvectors(vector):
        with part as entries:
            entries[:] = values[start : start + len(entries)]
            start += len(entries)
    vector.stateIncrease()
    return vector


def subvectors(vector: PETSc.Vec) -> list[PETSc.Vec]:
    """The vectors in a nest, or else the vector itself."""
    return list(vector.getNestSubVecs()) if vector.getType() == "nest" else [vector]


def product(matrix: PETSc.Mat, x: Array, transpose: bool = False) -> Array:
    """A x, or its transpose times x. Collective."""
    source, target = matrix.createVecs()[:: -1 if transpose else 1]
    (matrix.multTranspose if transpose else matrix.mult)(write(source, x), target)
    result = read(target)
    source.destroy()
    target.destroy()
    return result


def adjoint_product(matrix: PETSc.Mat, x: Array) -> Array:
    """The conjugate transpose of A times x. Collective."""
    return product(matrix, x.conj(), transpose=True).conj()


def by_parts(action: Action, x: Array) -> Array:
    """A linear action on a vector that may be complex even if PETSc's scalars are not."""
    if np.can_cast(x.dtype, PETSc.ScalarType):
        return action(x)
    return action(x.real.copy()) + 1j * action(x.imag.copy())


def norm(comm: MPI.Comm, x: Array) -> float:
    """The Euclidean norm of a vector, from its owned entries. Collective."""
    return float(summed(comm, np.vdot(x, x).real.astype(float))) ** 0.5


def norms_by_label(comm: MPI.Comm, x: Array, labels: Array) -> Array:
    """For each label from 0 on, the Euclidean norm of the entries that have it. Collective."""
    count = int(largest(comm, labels)) + 1
    return np.sqrt(summed(comm, np.bincount(labels, np.abs(x) ** 2, count).astype(float)))


def ratios_by_label(comm: MPI.Comm, part: Array, whole: Array, labels: Array) -> float:
    """The largest of those norms of `part`, each over that of `whole`. Collective."""
    if not on_any_rank(comm, part.any()):
        return 0
    top, bottom = (norms_by_label(comm, x, labels) for x in (part, whole))
    return float(np.divide(top, bottom, out=np.where(top == 0, 0, np.inf), where=bottom > 0).max())


def random_vector(size: int, seed: int = 0) -> Array:
    """Uniform numbers of mean 0 and variance 1. To import NumPy's takes as long as a tiny solve."""
    return np.frombuffer(Random(seed).randbytes(4 * size), np.int32) * (3**0.5 / 2**31)


def row_sizes(comm: MPI.Comm, action: Action, size: int) -> Array:
    """About the norm of each owned row of a linear action, from random vectors. Collective."""
    probes = random_vector(3 * size, comm.rank).reshape(3, size)
    return np.linalg.norm([*map(action, probes)], axis=0)


def round_off(action: Action, x: Array) -> Array:
    """A sample of the error in computing a linear action."""
    return action(x * 1.37) / 1.37 - action(x)


def without(null_space: PETSc.NullSpace, matrix: PETSc.Mat, values: Array) -> Array:
    """The values less their part in a null space of a matrix, which may be unset. Collective."""
    if not null_space:
        return values
    vector = write(matrix.createVecRight(), values)
    null_space.remove(vector)
    values = read(vector)
    vector.destroy()
    return values


def update_ghosts(vector: PETSc.Vec) -> None:
    """Send the owned entries to the ranks that hold them as ghosts. Collective."""
    for part in subvectors(vector):
        part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)


def zero_ghosts(vector: PETSc.Vec) -> None:
    """Clear the ghost entries, if the vector has any."""
    for part in subvectors(vector):
        with part.localForm() as local:
            if local:
                local.array[part.getLocalSize() :] = 0
