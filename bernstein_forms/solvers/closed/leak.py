"""The part of a source that no field can balance, as its moments on closed fields show."""

from typing import Any, NamedTuple

import numpy as np

from ...fem.parallel import on_any_rank
from ...fem.types import NOISE, SCALAR, Array
from ...fem.vectors import norm, random_vector, row_sizes
from ...kernels.restriction import TRIAL
from ...kernels.subfields import Subfield
from ..errors import NoSolution
from ..limits import ACCURACY, MAX_DEFECT, MAX_HARMONIC, MAX_LEAK
from ..systems.scales import Scales
from ..systems.source import Source
from .kernel import Kernel
from .laws import Laws


class Leak(NamedTuple):
    """That part, and the relative size of what a current in H(curl) has of it."""

    defect: Any = 0
    share: float = 0
    is_found: bool = False
    harmonic_share: float = 0


def kernel_leak(kernel: Kernel, source: Source, scales: Scales, is_wanted: bool) -> Leak:
    """The L2 projection of a source on a small kernel. Unless the user has said by a null space
    that it `is_wanted`, a large one gives NoSolution. Collective."""
    if not (kernel.left and source.may_leak):
        return Leak()
    defect, whole = kernel.defect(source.b), abs(source.b) + abs(source.balanced(kernel.system))
    share = 0 if is_wanted else scales.of_residual(defect, whole)[0]
    if share > (MAX_HARMONIC if kernel.is_harmonic else MAX_DEFECT):
        raise NoSolution(share)
    return Leak(defect, 0, True, share)


def find_leak(laws: Laws | None, source: Source, scales: Scales) -> Leak:
    """The L2 projection of a source on the fields without mass, or NoSolution. Collective."""
    fields = dict.fromkeys(laws.survey.massless + laws.survey.currents) if laws else {}
    if not (laws and fields and source.may_leak):
        return Leak()
    system, survey, leak = laws.system, laws.survey, Leak()
    f = system.constraints.tested(source.on_closed_fields())
    for field in (field for field in fields if on_any_rank(system.comm, f[field.places].any())):
        defect = field.embedded(_projection(laws, field, f[field.places]))
        # Boundary values are left out here, as they would hide a wrong current.
        load = system.constraints.tested(source.unlifted())
        whole = np.abs(f) + np.abs(load - f) + np.abs(balanced := source.balanced(system))
        shares, is_current = scales.of_residual(defect, whole), field.definition.proxy == "curl"
        share, limit = (shares[0], MAX_LEAK) if is_current else (shares[:2].max(), MAX_DEFECT)
        if share > limit:
            raise NoSolution(share)
        if field in survey.currents:
            load[field.places] = f[field.places]
            clash, size = _clash(laws, field, load, defect, load - balanced)
            terms = norm(system.comm, field.closed.bounds(whole[field.places]))
            defect, share = defect + clash, max(share, size / terms)
        leak = Leak(leak.defect + defect, max(leak.share, is_current * share), True)
    return leak


def _projection(laws: Laws, field: Subfield, f: Array) -> Array:
    mass, (basis, known, defect) = field.closed, laws.known_leaks.get(field, (None, f, f))
    moments, terms = mass.moments(f), mass.bounds(f)
    moments *= field.is_massless & (np.abs(moments) > NOISE * terms)
    # The steps of Newton's method and those of a sweep have the same defect again and again.
    if on_any_rank(mass.comm, basis is not mass.basis or not np.array_equal(moments, known)):
        defect = mass.times(mass.field(laws.solver(field).solve(moments, terms, field.is_massless)))
        laws.known_leaks[field] = mass.basis, moments, defect
    return defect


def _clash(
    laws: Laws, field: Subfield, load: Array, removed: Array, current: Array
) -> tuple[Array, float]:
    """What a current's leak leaves unbalanced in the rows of other fields, and its size in moments.

    In σ (A + grad V, v + grad t), the rows of V say again what Gauss's law says for A. If the
    current leaks, the two disagree. Those rows then give way, which gives the solution for A alone.
    They are the rows that follow from the moments, whatever the field, as random ones show.
    """
    system, mass, ties = laws.system, field.closed, laws.system.constraints
    comm, is_other = system.comm, ~field.embedded(np.ones(len(field.places), bool))

    def times(z: Array) -> Array:
        return ties.tested(laws.survey.forms.times((TRIAL,), ties.expand(field.embedded(z))))

    def excess(r: Array) -> Array:
        return r - times(laws.solver(field).answer(r[field.places]))

    def of_others(x: Array) -> Array:
        return system.times(x * is_other * ~system.fixed)

    moments = np.abs(mass.moments(own := (load - removed)[field.places])) > NOISE * mass.bounds(own)
    if not on_any_rank(comm, moments.any() or load[is_other].any()):
        return 0 * load, 0
    sample = times(mass.field(random_vector(len(mass.is_free), comm.rank)).astype(SCALAR))
    if not on_any_rank(comm, sample[is_other].any()):
        return 0 * load, 0
    left = row_sizes(comm, lambda x: excess(of_others(x)), len(load))
    is_repeated = is_other & (left <= ACCURACY * row_sizes(comm, of_others, len(load)))
    # The second pass makes up for the added mass in the first.
    clash, size = excess(excess(load - removed)) * is_repeated, 0.0
    given, of_sample = (norm(comm, mass.moments(r[field.places])) for r in (current, sample))
    for here in (system.fields == label for label in range(system.field_count)):
        found, unit = (norm(comm, r * here) for r in (clash, sample / (of_sample or np.inf)))
        if found > 10 * unit * given:  # The leak cannot explain it, even summed over a coarser V.
            clash[here] = 0
        elif found:
            size = max(size, found / unit)
    return clash, size
