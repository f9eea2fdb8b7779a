"""The conditions on the fields of one cycle."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from dolfinx.mesh import Mesh

from ...fem.dofs import constrained, num_owned, with_ghosts
from ...fem.periodic.equations import Rule
from ...fem.periodic.spaces import Condition, parts_of, rules_for, ties_of
from ...fem.periodic.ties import Family, Ties
from ...fem.periodic.turns import all_turns
from ...fem.types import SCALAR, Array
from .sorting import SortedCells


class Boundary:
    """Dirichlet and periodic conditions, at their present phases. All methods are collective.

    Attributes:
        fixed: The local DOFs of the fields' whole space that must vanish.
        ties: Those of that space.
        rules: What the periodic conditions say of the fields.
    """

    def __init__(self, cells: SortedCells, start: int, bcs: Sequence[Condition]) -> None:
        """`start` is the fields' first basis function among those of a cell."""
        V, self._mesh = cells.layout.space, cells.mesh
        self.fixed = constrained(V, bcs)
        self.ties = ties_of(V, bcs)
        self.rules = list[Rule]()
        if self.ties and not cells.definition.discontinuous:
            self.fixed = with_ghosts(V, self.ties.held(self.fixed[: num_owned(V)]))
            self.rules = rules_for(V, next(p for p in parts_of(V) if p.start == start), bcs)

    def over_images(self, values: Array) -> Array:
        """For each owned vertex, the sum of some values over it and all that are tied to it."""
        return self.vertex_ties.expand(self.vertex_ties.summed(values).astype(SCALAR)).real

    @cached_property
    def vertex_ties(self) -> Ties:
        """The ties that give each vertex the value of its original, without a phase."""
        rules = [rule._replace(phase=1) for rule in self.rules]
        return entity_ties(self._mesh, 0, rules)


def entity_ties(mesh: Mesh, dim: int, rules: Sequence[Rule]) -> Ties:
    """The ties of the Whitney forms of some degree, which are numbered like their entities."""
    scalar = [rule._replace(left=np.eye(1), right=np.eye(1)) for rule in rules]
    signs = [[], [-np.eye(1)], [np.eye(1), -np.eye(1)]][dim]
    family = Family(dim, scalar, all_turns(dim, signs, 1), lambda entities: entities[:, None])
    fixed = np.zeros(mesh.topology.index_map(dim).size_local, bool)
    return Ties(mesh, fixed, [family] * bool(rules))
