"""Weights that take the units out of a system of several fields, without its matrix."""

from itertools import product

import numpy as np
from dolfinx import la

from ...fem.dofs import work_vector
from ...fem.parallel import on_any_rank, summed
from ...fem.types import IS_COMPLEX, Array
from .couplings import Couplings
from .rule import Rule


def equation_factors(rule: Rule) -> Array:
    """A number for each field's equation, which makes the terms between two fields mirror each
    other. A term without a mirror image gets the size of the norms on its sides. Collective."""
    couplings, comm = rule.couplings, rule.coefficients.mesh.comm
    factors = np.zeros(len(couplings.groups), complex)
    for block in rule.blocks[::-1]:
        factors[block.field] = factors[block.field] or block.turn
        for _, i, j in product(couplings.order, repeat=3):
            if not factors[i] or factors[j]:
                continue
            there = couplings.strength(i, j, 1 / couplings.length)
            back = couplings.strength(j, i, 1 / couplings.length)
            with np.errstate(divide="ignore", invalid="ignore"):
                norms = rule.norm(i) * rule.norm(j)
                one_way = np.where(back > 0, norms / back**2, there**2 / norms)
                logs = np.log(there / back if on_any_rank(comm, (there * back).any()) else one_way)
            total, count = summed(comm, [logs[np.isfinite(logs)].sum(), np.isfinite(logs).sum()])
            if count:
                phase = couplings.mirror_phase(i, j)
                factors[j] = factors[i].conj() * phase * np.exp(total / count)
    return factors if IS_COMPLEX else factors.real


def dependences(couplings: Couplings) -> Array:
    """Whether the solution's field i depends on the data of field j. Collective."""
    direct = np.eye(count := len(couplings.groups), dtype=int)
    for (row, column), tensors in couplings.tensors.items() if count > 1 else ():
        direct[row.field, column.field] += tensors.any()
    return np.linalg.matrix_power(couplings.comm.allreduce(direct) > 0, count)


def pivots(couplings: Couplings) -> Array:
    """The rough size of each, if the fields are eliminated in turn on each cell. Collective.

    The larger spaces come first, and multipliers last.
    """
    coefficients, stack = couplings.coefficients, couplings.coefficients.form.trial
    sums, sizes = [work_vector(V, np.float64) for V in stack.spaces], dict[int, Array]()
    places = [(own.discontinuous, -own.k) for own in couplings.definitions]
    for j in sorted(couplings.order, key=lambda j: (not couplings.has_own_terms(j), places[j])):
        (beta, alpha), squares = map(np.abs, couplings.own(j)), couplings.inverse_squares(j)
        gain = 0 * beta
        for i, size in sizes.items():
            there, back = (couplings.strength(*pair, squares**0.5) for pair in [(i, j), (j, i)])
            gain += there * back / np.where(size > 0, size, np.inf)
        sizes[j] = beta + alpha * squares + gain
        for field in couplings.groups[j]:
            own, diagonal = coefficients.fields[field], coefficients.diagonal(field, gain)
            dofs = own.layout.part([own.position]).dofs[: len(diagonal)]
            np.add.at(sums[own.space].array, dofs.ravel(), diagonal.ravel())
    for total in sums:
        total.scatter_reverse(la.InsertMode.add)
    return stack.owned(total.array for total in sums)
