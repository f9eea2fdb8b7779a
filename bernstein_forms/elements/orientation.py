"""Basix's DOF transformations as exact sparse matrices.

On a mesh, the basis of a cell is T times the mapped reference basis, where T turns each edge and
face to the orientation that all its cells share. DOLFINx records those turns as bits of one
integer a cell: a reflection and a count of rotations for each face, then a reflection an edge.
"""

from functools import lru_cache
from itertools import permutations

from ..exterior import Matrix, renumbering_matrix
from ..exterior.linalg import identity
from .definition import Definition, face_dofs


def all_orders(n: int) -> list[tuple[int, ...]]:
    """The orders of the vertices of an n-simplex. The first changes nothing."""
    return list(permutations(range(n + 1)))


@lru_cache(maxsize=256)
def entity_transformations(definition: Definition, dim: int) -> tuple[Matrix, ...]:
    """Basix's generators: (reflection,) for an edge, and (rotation, reflection) for a face."""
    face = definition.entities[dim][0]
    orders = [face[::-1]] if dim == 1 else [(*face[1:], face[0]), (face[0], face[2], face[1])]
    moves = [dict(zip(face, order, strict=True)) for order in orders]
    space = definition.space
    images = ([move.get(v, v) for v in space.simplex] for move in moves)
    return tuple(renumbering_matrix(space, own, face).T for own in images)


@lru_cache(maxsize=512)
def transformation(definition: Definition, cell_info: int, inverse: bool = False) -> Matrix:
    """T, or its inverse, for a cell with the given permutation bits."""
    entries, bit = {}, 0
    turns = {}
    for dim in range(definition.n - 1, 0, -1):
        width = 1 if dim == 1 else 3
        for face in definition.entities[dim]:
            turns[face] = cell_info >> bit & (2**width - 1)
            bit += width
    for face, dofs in face_dofs(definition).items():
        block = identity(len(dofs))
        if turns.get(face) and not definition.discontinuous:
            block = _turn(definition, len(face) - 1, turns[face], inverse)
        entries.update({(dofs[i], dofs[j]): c for (i, j), c in block.entries.items()})
    return Matrix((definition.space.dim,) * 2, entries)


@lru_cache(maxsize=512)
def _turn(definition: Definition, dim: int, bits: int, inverse: bool) -> Matrix:
    *rotation, reflection = entity_transformations(definition, dim)
    reflections = [reflection] * (bits & 1)
    rotations = rotation * (bits >> 1)
    product = identity(reflection.shape[0])
    for factor in reflections + rotations * 2 if inverse else rotations + reflections:
        product = product @ factor
    return product
