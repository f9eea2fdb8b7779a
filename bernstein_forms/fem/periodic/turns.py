"""The functions of an edge or a face, when its vertices are taken in another order.

The turn for an order takes the coefficients in the basis of the renumbered entity, whose vertex j
is the old vertex order[j], to those in the old basis.
"""

from collections.abc import Sequence

import numpy as np

from ...elements.definition import Definition
from ...elements.orientation import all_orders, entity_transformations
from ...elements.ufl_elements import definition_of
from ..types import Array, Element

GENERATORS: list[list[tuple[int, ...]]] = [[], [(1, 0)], [(2, 0, 1), (0, 2, 1)]]
"""By dimension, the orders that all others are products of. They are Basix's."""
NEGLIGIBLE = 1e-9
"""A smaller entry of a turn is round-off."""


def all_turns(dim: int, generators: Sequence[Array], size: int) -> Array:
    """The turn for each of `all_orders` of so many functions, from those for the GENERATORS."""
    found = {all_orders(dim)[0]: np.eye(size)}
    while len(found) < len(all_orders(dim)):
        for order, turn in list(found.items()):
            for step, factor in zip(GENERATORS[dim], generators, strict=True):
                found.setdefault(tuple(order[j] for j in step), turn @ factor)
    turns = np.array([found[order] for order in all_orders(dim)])
    return turns * (np.abs(turns) > NEGLIGIBLE)


def exact_generators(definition: Definition, dim: int) -> list[Array]:
    """The turns for the GENERATORS, for the basis functions of one of our elements."""
    return [m.toarray(float).T for m in entity_transformations(definition, dim)] if dim else []


def element_turns(element: Element, dim: int) -> Array:
    """All turns of a UFL element without blocks, which may be one of Basix's own."""
    if (definition := definition_of(element)) is not None:
        generators = exact_generators(definition, dim)
    else:
        known = element.basix_element.entity_transformations()
        generators = list(known[["interval", "triangle"][dim - 1]].mT) if dim else []
    return all_turns(dim, generators, element.num_entity_dofs[dim][0])
