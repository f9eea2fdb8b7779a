"""Functions of low energy on the equilateral simplex, in which a diagonal is a good smoother.

Each function belongs to an entity and vanishes outside its star. A space of k-forms gets those of
its own that have a derivative, and the derivatives of those of the (k - 1)-forms. So the kernel of
d is split exactly, and the term (u, v) may be as small as it likes. The functions are:

- the basis of each entity, extended with least energy into the entities around it, and recombined
  to be orthogonal in both (du, dv) and (u, v);
- for each ridge, the functions of two facets that have much less energy together than apart. They
  halve the iterations in H(curl) and H(div).

There are more of them than the space has dimensions, so they are a frame and no basis. On the
equilateral cell the construction commutes with renumbering, so neighbours find the same traces.
Diagonalising the interior on one cell for all is from Brubeck, Farrell, Kirby and Parker, "Fast
solvers for the high-order FEM simplicial de Rham complex".
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...elements.definition import Definition, face_dofs
from ...fem.derivatives import local_derivative, local_inclusion
from ...fem.periodic.turns import GENERATORS, exact_generators
from ...fem.types import Array
from .reference import component_map, equilateral_axes, renumbered, root

MASS = 1e-4
"""The weight of (u, v) in the stiff frame's energy. It only picks among equal extensions."""
RIDGE_GAIN = 0.6
"""A ridge gets the functions that have no more than this share of the energy of their parts."""


class Frame(NamedTuple):
    """Functions of a cell whose vertices are in ascending order."""

    counts: Array
    """How many belong to each entity of a dimension."""
    matrix: Array
    """Their coefficients, with axes (basis function, function). Entities are in Basix's order."""
    generators: list[list[Array]]
    """For each dimension below the cell's, what `all_turns` needs of an entity's functions."""


def stiff_frame(definition: Definition) -> Frame:
    """The smoother's frame where (du, dv) outweighs (u, v) on a cell."""
    energy = _Energy(definition, MASS)
    if definition.discontinuous:
        return _frame(definition, {definition.n: energy.modes(np.eye(definition.space.dim))[0]})
    functions = _low_energy(definition, energy, keep_closed=False)
    if definition.k > 0:
        potential = definition.potential
        d = local_derivative(potential, definition).toarray(float)
        for dim, others in _low_energy(potential, _Energy(potential, MASS), False).items():
            functions[dim] = np.hstack([functions[dim], d @ others])
    return _frame(definition, functions)


def massless_frame(definition: Definition) -> Frame:
    """The stiff frame without its closed forms, for loads that vanish on all of those."""
    return _frame(definition, _low_energy(definition, _Energy(definition, MASS), keep_closed=False))


def massive_frame(definition: Definition) -> Frame:
    """The smoother's frame where (u, v) outweighs (du, dv), as in a short time step."""
    energy = _Energy(definition, mass=2 * definition.degree**4)
    return _frame(definition, _low_energy(definition, energy, keep_closed=True))


def joined(frames: list[Frame], entities: list[int]) -> tuple[Frame, Array]:
    """Frames as one, given the number of entities of each dimension, and each function's frame."""
    owners = [np.arange(sum(entities)).repeat(frame.counts.repeat(entities)) for frame in frames]
    order = np.argsort(np.concatenate(owners), kind="stable")
    matrix = np.hstack([frame.matrix for frame in frames])[:, order]
    origins = np.repeat(np.arange(len(frames)), list(map(len, owners)))[order]
    by_dimension = zip(*(frame.generators for frame in frames), strict=True)
    generators = [[*map(_block_diagonal, zip(*alike, strict=True))] for alike in by_dimension]
    return Frame(np.sum([frame.counts for frame in frames], axis=0), matrix, generators), origins


def coarse_frame(definition: Definition, degree: int = 1) -> Frame:
    """The basis of P_degree^- Λ^k. At degree 1 that is the Whitney forms."""
    family = {None: "P", "curl": "N1curl", "div": "RT"}[definition.proxy]
    coarse = replace(definition, family=family, degree=degree)
    counts = [len(face_dofs(coarse)[faces[0]]) for faces in coarse.entities]
    generators = [exact_generators(coarse, dim) for dim in range(coarse.n)]
    return Frame(np.array(counts), local_inclusion(coarse, definition).toarray(float), generators)


class _Energy:
    """Matrices V and D whose Gram matrices are (u, v) and (du, dv) on the equilateral cell."""

    def __init__(self, definition: Definition, mass: float) -> None:
        """The energy is (du, dv) + mass (u, v), the Gram matrix of `both`."""
        back = np.linalg.inv(equilateral_axes(definition.n))
        maps = {d: np.linalg.inv(component_map(definition, d, back)) for d in (False, True)}
        roots = (np.tensordot(turn, root(definition, d), 1) for d, turn in maps.items())
        self.V, self.D = (own.reshape(-1, definition.space.dim) for own in roots)
        self.both = np.vstack([self.D, mass**0.5 * self.V])

    def extend(self, own: list[int], free: list[int]) -> Array:
        """Basis functions plus the combinations of the free ones that leave the least energy."""
        functions = np.eye(self.both.shape[1])[:, own]
        if free and own:
            triangle = np.linalg.qr(self.both[:, free + own], "r")[: len(free)]
            functions[free] = -np.linalg.solve(*np.hsplit(triangle, [len(free)]))
        return functions

    def modes(self, functions: Array) -> tuple[Array, Array]:
        """An orthonormal basis of a span that is orthogonal in (du, dv), and its norms in that."""
        functions = np.linalg.solve(np.linalg.qr(self.V @ functions, "r").T, functions.T).T
        count = functions.shape[1]
        padded = np.vstack([self.D @ functions, np.zeros((count, count))])
        _, norms, turn = np.linalg.svd(padded, False)
        return functions @ turn.T, norms


def _low_energy(definition: Definition, energy: _Energy, keep_closed: bool) -> dict[int, Array]:
    """For each dimension, the functions of the first entity, with an energy of one."""
    n, dofs, functions = definition.n, face_dofs(definition), {}
    for dim in range(n + 1):
        face = tuple(range(dim + 1))
        around = [dof for other in dofs if set(face) < set(other) for dof in dofs[other]]
        modes, norms = energy.modes(energy.extend(list(dofs[face]), around))
        # The extension of a closed form keeps a derivative of the order of MASS.
        modes = modes if keep_closed else modes[:, norms > 0.1]
        functions[dim] = modes / np.linalg.norm(energy.both @ modes, axis=0)
    if definition.k <= n - 2:
        # The facets (0, ..., n - 2, n - 1) and (0, ..., n - 2, n) meet in the first ridge.
        facet, swap = functions[n - 1], (*range(n - 1), n, n - 1)
        pairs = facet + renumbered(definition, swap, facet) if facet.size else facet
        shares, turn = np.linalg.eigh((energy.both @ pairs).T @ (energy.both @ pairs) / 2)
        functions[n - 2] = np.hstack([functions[n - 2], pairs @ turn[:, shares < RIDGE_GAIN]])
    return functions


def _frame(definition: Definition, functions: dict[int, Array]) -> Frame:
    """Copy the functions of the first entity of each dimension to the others."""
    counts, columns = np.zeros(definition.n + 1, int), []
    for dim, own in functions.items():
        counts[dim] = own.shape[1]
        for face in definition.entities[dim] if own.size else ():
            order = (*face, *(v for v in range(definition.n + 1) if v not in face))
            columns.append(own if dim == definition.n else renumbered(definition, order, own))
    dims = range(0 if definition.discontinuous else definition.n)
    generators = [[_turn(definition, functions[d], order) for order in GENERATORS[d]] for d in dims]
    return Frame(counts, np.hstack(columns), generators)


def _turn(definition: Definition, functions: Array, order: tuple[int, ...]) -> Array:
    """The functions of the first entity, with its vertices in some order, as sums of themselves."""
    if not functions.size:
        return np.zeros((0, 0))
    moved = renumbered(definition, (*order, *range(len(order), definition.n + 1)), functions)
    return np.linalg.lstsq(functions, moved)[0]


def _block_diagonal(blocks: tuple[Array, ...]) -> Array:
    return np.block([[a if a is b else np.zeros((len(a), len(b))) for b in blocks] for a in blocks])
