"""The modes nearest to a shift σ, as those of (A - σ M)^-1 M with the largest values."""

from petsc4py import PETSc
from slepc4py import SLEPc

import numpy as np

from ...fem.options import Options
from ...fem.vectors import NOISE, Action, Array, Shell, read, write
from ..checks.errors import Failure, name_of
from ..problems.pencil import Pencil


def nearest(
    pencil: Pencil, known: list[Array], count: int, tolerance: float, options: Options
) -> list[Array]:
    """So many modes that are orthogonal to the known ones, or all that are left. Collective."""
    room = pencil.dimension - len(known)
    if room <= 3 * count + 30:
        return _by_lapack(pencil, known, room)[:count] if room > 0 else []
    # What A has touched has no static part. More solves leave mostly the modes near the shift.
    unit, start = abs(pencil.shift), pencil.solve(pencil.stiffness(pencil.random()))
    start = pencil.solve(pencil.mass(unit * start))
    weight, errors = pencil.norm(start) ** 2, list[Exception]()

    def solve(load: Array) -> Array:
        try:
            return unit * weight * pencil.solve(load)
        except Exception as error:  # PETSc would hide it behind an error of its own.
            errors.append(error)
            raise

    # SLEPc gets a problem without units.
    actions: list[Action] = [
        lambda x: (pencil.stiffness(x) - pencil.shift * pencil.mass(x)) / (unit * weight),
        lambda x: pencil.mass(x) / weight,
    ]
    sizes, eps = [(len(start), PETSc.DECIDE)] * 2, SLEPc.EPS().create(pencil.comm)
    matrices = [PETSc.Mat().createPython(sizes, Shell(action), pencil.comm) for action in actions]
    vectors = [write(matrices[0].createVecRight(), x) for x in [start, *known]]
    try:
        eps.setOperators(*matrices)
        _configure(eps, Shell(solve))
        eps.setDimensions(count, max(2 * count + 8, 16))
        eps.setTolerances(tolerance, 500)
        eps.setOptionsPrefix(options.prefix)
        with options.in_force():
            eps.setFromOptions()
        eps.setInitialSpace(vectors[0])
        eps.setDeflationSpace(vectors[1:])
        try:
            eps.solve()
        except Exception as error:
            raise errors[0] if errors else error from None
        has_run_out = eps.getConvergedReason() == SLEPc.EPS.ConvergedReason.DIVERGED_ITS
        if has_run_out or not eps.getConverged():
            raise Failure(f"The eigensolver failed with {name_of(eps)}. Try another target.")
        pairs = (eps.getEigenpair(i, vectors[0]) for i in range(eps.getConverged()))
        return [read(vectors[0]) for _ in pairs]
    finally:
        for held in (eps, *matrices, *vectors):
            held.destroy()


def _by_lapack(pencil: Pencil, known: list[Array], room: int) -> list[Array]:
    """A space that a Krylov method would exhaust gets a dense matrix, in a random basis."""
    comm = pencil.comm
    starts = (pencil.without_gradients(pencil.random()) for _ in range(room + 10))
    basis = np.array([pencil.without(known, x) for x in starts])
    loads = np.array([pencil.mass(x) for x in basis])
    gram = comm.allreduce(basis.conj() @ loads.T)
    sizes, axes = (part[..., -room:] for part in np.linalg.eigh(gram))
    is_kept = sizes > NOISE * sizes[-1]
    basis, loads = comm.bcast(axes[:, is_kept] / np.sqrt(sizes[is_kept])).T @ [basis, loads]
    images = np.array([pencil.solve(load) for load in loads])
    values, axes = comm.bcast(np.linalg.eigh(comm.allreduce(loads.conj() @ images.T)))
    return list(axes[:, np.argsort(-np.abs(values))].T @ basis)


def _configure(eps: SLEPc.EPS, inverse: Shell) -> None:
    """Look for the values nearest to 0, with our own inverse of the first matrix."""
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setTarget(0)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
    eps.setPurify(False)
    transformation = eps.getST()
    transformation.setType(SLEPc.ST.Type.SINVERT)
    transformation.setMatMode(SLEPc.ST.MatMode.SHELL)
    ksp = transformation.getKSP()
    ksp.setType("preonly")
    ksp.getPC().setType("python")
    ksp.getPC().setPythonContext(inverse)
