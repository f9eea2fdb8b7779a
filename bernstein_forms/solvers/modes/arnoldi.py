"""The modes nearest to a shift σ, as those of (A - σ M)^-1 M with the largest values."""

from slepc4py import SLEPc

import numpy as np

from ...fem.aliases import Array
from ...fem.ksp import name_of
from ...fem.options import Options
from ...fem.scalars import NOISE
from ..errors import Failure
from .pencil import Pencil
from .slepc import eigenpairs, eigensolver, read_options


def nearest(
    pencil: Pencil, known: list[Array], count: int, tolerance: float, options: Options
) -> list[Array]:
    """So many modes that are orthogonal to the known ones, or all that are left. Collective."""
    room = pencil.dimension - len(known)
    if room <= 3 * count + 30:
        return _by_lapack(pencil, known, room)[:count] if room > 0 else []
    # What A has touched has no static part. More solves leave mostly the modes near the shift.
    unit = abs(pencil.shift)
    start = pencil.solve(pencil.stiffness(pencil.random()))
    start = pencil.solve(pencil.mass(unit * start))
    weight = pencil.norm(start) ** 2

    def solve(load: Array) -> Array:
        return unit * weight * pencil.solve(load)

    # SLEPc gets a problem without units.
    def shifted(x: Array) -> Array:
        return (pencil.stiffness(x) - pencil.shift * pencil.mass(x)) / (unit * weight)

    def mass(x: Array) -> Array:
        return pencil.mass(x) / weight

    with eigensolver(pencil.comm, len(start), shifted, mass, solve) as eps:
        eps.getST().setType(SLEPc.ST.Type.SINVERT)
        eps.setTarget(0)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.TARGET_MAGNITUDE)
        eps.setPurify(False)
        eps.setDimensions(count, max(2 * count + 8, 16))
        eps.setTolerances(tolerance, 500)
        read_options(eps, options)
        pairs = eigenpairs(eps, [start], known)
        if not pairs or eps.getConvergedReason() == SLEPc.EPS.ConvergedReason.DIVERGED_ITS:
            raise Failure(f"The eigensolver failed with {name_of(eps)}. Try another target.")
    return [x for _, x in pairs]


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
