"""What the periodic conditions of a problem mean for the DOFs of a function space."""

from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import basix
import numpy as np
from dolfinx import fem

from ...elements.orientation import all_orders
from ..dofs import (
    cell_dofs,
    conditions_at,
    constrained,
    dirichlet,
    num_owned,
    numbering,
    stored_components,
)
from ..geometry import cell_entities
from ..parallel import collectively, on_any_rank
from ..private import constrains, identity
from ..types import IS_COMPLEX, Array, Element, Indices
from .condition import Periodicity, on_space, present_phase
from .equations import Rule
from .motion import Motion
from .ties import Family, Ties
from .turns import element_turns

Condition: TypeAlias = fem.DirichletBC | Periodicity


class Part(NamedTuple):
    """One of the elements that a mixed one is made of, or else the whole element."""

    element: Element
    path: tuple[int, ...]
    """The arguments of the calls to `sub` that give its space."""
    start: int
    """Its first basis function among those of a cell."""


def ties_of(V: fem.FunctionSpace, bcs: Sequence[Condition]) -> Ties:
    """The ties of a space. They are the same object while nothing changes. Collective."""
    periodic, fixed = _periodic(V, bcs), constrained(V, bcs)[: num_owned(V)]
    if not periodic:
        return Ties(V.mesh, fixed)
    for bc in periodic:
        bc._match.check(V.mesh)
    with collectively(V.mesh.comm):
        state = [
            (bc._match, bc.function_space.component(), present_phase(bc.phase)) for bc in periodic
        ]
    known, marks, ties = periodic[0]._known.get(identity(V), (None, None, None))
    if on_any_rank(V.mesh.comm, state != known or not np.array_equal(fixed, marks)):
        if len(set(V.mesh.comm.allgather(tuple(phase for *_, phase in state)))) > 1:
            raise ValueError("The phase of a periodic condition must be the same on all ranks.")
        families = [family for part in parts_of(V) for family in _families(V, part, bcs)]
        ties = Ties(V.mesh, fixed, families)
        periodic[0]._known[identity(V)] = state, fixed, ties
    return ties


def carried_over(bcs: Sequence[Condition], W: fem.FunctionSpace) -> list[Condition]:
    """The periodic ones among some conditions, for another space with the same components."""
    return [on_space(bc, W) for bc in bcs if isinstance(bc, Periodicity)]


def on_part(
    bcs: Sequence[Condition], V: fem.FunctionSpace, part: Part, W: fem.FunctionSpace
) -> list[Condition]:
    """The periodic conditions that reach a part of V, for a space W that stands for that part."""
    paths = ((bc, bc.function_space.component()) for bc in _periodic(V, bcs))
    own = (bc for bc, path in paths if all(i == j for i, j in zip(path, part.path, strict=False)))
    return [on_space(bc, W, len(part.path)) for bc in own]


def conditions_like(
    bcs: Sequence[Condition], W: fem.FunctionSpace, fixed: Array
) -> list[Condition]:
    """Those, and conditions that set some owned DOFs to zero unless they are images. Collective."""
    periodic = carried_over(bcs, W)
    return [*periodic, *conditions_at(W, fixed & ~ties_of(W, periodic).is_image)]


def least_twist(bcs: Sequence[Condition]) -> float:
    """The least distance from 1 of the phases that are not 1, or 1 if that is less."""
    twists = (abs(present_phase(bc.phase) - 1) for bc in bcs if isinstance(bc, Periodicity))
    return min([1, *filter(None, twists)])


def untwisted(bcs: Sequence[Condition]) -> list[Condition]:
    """The same conditions with 1 or -1, whichever is nearer, for each phase."""
    periodic = (bc for bc in bcs if isinstance(bc, Periodicity))
    signs = ((bc, np.copysign(1, present_phase(bc.phase).real)) for bc in periodic)
    return [*dirichlet(bcs), *(Periodicity(bc.function_space, bc._match, s) for bc, s in signs)]


def largest_twist(bcs: Sequence[Condition]) -> float:
    """The largest distance of a phase from that which `untwisted` gives it."""
    phases = (present_phase(bc.phase) for bc in bcs if isinstance(bc, Periodicity))
    return max((min(abs(phase - 1), abs(phase + 1)) for phase in phases), default=0)


def parts_of(V: fem.FunctionSpace) -> list[Part]:
    """The parts of a space, at any depth."""
    return list(_parts(Part(V.ufl_element(), tuple(V.component()), 0)))


def rules_for(V: fem.FunctionSpace, part: Part, bcs: Sequence[Condition]) -> list[Rule]:
    """What some conditions say of a part of a space, at their present phases."""
    rules, size = [], part.element.block_size
    for bc in _periodic(V, bcs):
        path = tuple(bc.function_space.component())
        phase = present_phase(bc.phase)
        if phase.imag and bc._match.goes_both_ways:
            raise ValueError(
                f"Two half turns undo each other, so their phase is 1 or -1, not {phase:g}."
            )
        if path == part.path[: len(path)]:
            left = np.eye(size)
            right = turned_components(part.element, bc._match.motion)
        elif path[:-1] == part.path:  # One component is tied as a scalar.
            left = right = np.eye(size)[list(path[-1:])]
        else:
            continue
        is_live = isinstance(bc.phase, fem.Constant) and IS_COMPLEX
        rules.append(Rule(bc._match, left, right, phase, is_live or phase.imag != 0))
    return rules


def turned_components(element: Element, motion: Motion) -> Array:
    """How a motion mixes the components of a blocked element, as those of a vector or a tensor."""
    if element.block_size == 1 or motion.is_translation:
        return np.eye(element.block_size)
    shape, gdim = element.reference_value_shape, len(motion.shift)
    if set(shape) != {gdim}:
        raise ValueError(
            f"A rotation turns vectors and tensors with {gdim} components along each axis, and "
            f"this space has the shape {shape}. To tie scalars, give each V.sub(i) a condition."
        )
    stored = np.eye(element.block_size)[stored_components(shape, element.is_symmetric)]
    whole = reduce(np.kron, [motion.rotation] * len(shape))
    return (stored / stored.sum(axis=0)).T @ whole @ stored


def _periodic(V: fem.FunctionSpace, bcs: Sequence[Condition]) -> list[Periodicity]:
    return [bc for bc in bcs if isinstance(bc, Periodicity) and constrains(bc, V)]


def _parts(whole: Part) -> Iterator[Part]:
    if not whole.element.is_mixed:
        yield whole
        return
    start = whole.start
    for i, element in enumerate(whole.element.sub_elements):
        yield from _parts(Part(element, (*whole.path, i), start))
        start += element.dim


def _families(V: fem.FunctionSpace, part: Part, bcs: Sequence[Condition]) -> Iterator[Family]:
    scalar = next(iter(part.element.sub_elements), part.element)
    dims = [dim for dim in range(V.mesh.topology.dim) if scalar.num_entity_dofs[dim][0]]
    if dims and (rules := rules_for(V, part, bcs)):
        for dim in dims:
            turns = element_turns(scalar, dim)
            yield Family(dim, rules, turns, partial(_dofs, V, part, dim, turns))


def _dofs(V: fem.FunctionSpace, part: Part, dim: int, turns: Array, entities: Indices) -> Indices:
    """The DOFs of some entities, as `Family.places` gives them."""
    topology, n, size = V.mesh.topology, V.mesh.topology.dim, part.element.block_size
    scalar = next(iter(part.element.sub_elements), part.element)
    faces = np.array(basix.topology(V.mesh.basix_cell())[dim])
    listed = topology.connectivity(n, dim)
    places = np.empty(listed.array.max(initial=0) + 1, int)
    places[listed.array] = np.arange(len(listed.array))
    cells, sides = np.divmod(places[entities], len(faces))
    functions = np.array(scalar.entity_dofs[dim])[sides]
    rows = np.arange(len(cells))[:, None]
    if scalar.basix_element.dof_transformations_are_permutations:
        # DOLFINx has then put the DOFs in the order of each cell's own vertices.
        vertices = cell_entities(V.mesh, 0)[cells][rows, faces[sides]]
        order = np.argsort(numbering(topology.index_map(0), 1)[vertices], axis=1)
        found = (order[:, None] == np.array(all_orders(dim))).all(axis=2).argmax(axis=1)
        functions = functions[rows, turns.argmax(axis=1)[found]]
    columns = part.start + size * functions[:, :, None] + np.arange(size)
    return cell_dofs(V, cells)[rows, columns.reshape(len(cells), len(turns[0]) * size)]
