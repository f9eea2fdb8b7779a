"""DOF transformations for a batch of cells.

Each edge and face is turned by a few of Basix's generators, as the cell's permutation bits say.
All lanes get each generator, and keep the result or not.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ...elements.definition import Definition, face_dofs
from ...elements.orientation import entity_transformations
from ...exterior import Matrix
from ...fem.dofs import coordinate_list
from ..analysis.fields import Layout
from .code import Code, linear_combinations


class Step(NamedTuple):
    """A generator on the DOFs of an entity, for the cells with `bits >> shift & width > least`."""

    matrix: Matrix
    start: int
    shift: int
    width: int
    least: int


def steps(definition: Definition, to_reference: bool) -> Iterator[Step]:
    """The steps that apply T^T to coefficients, or T to integrals."""
    bit = 0
    for dim in range(definition.n - 1, 0, -1):
        for face in definition.entities[dim]:
            if dofs := face_dofs(definition)[face]:
                *rotation, reflection = entity_transformations(definition, dim)
                own = [Step(reflection, dofs.start, bit, 1, 0)]
                own += [Step(r, dofs.start, bit + 1, 3, i) for r in rotation for i in (0, 1)]
                backwards = [step._replace(matrix=step.matrix.T) for step in own[::-1]]
                yield from backwards if to_reference else own
            bit += 1 if dim == 1 else 3


def turn(code: Code, layout: Layout, buffer: str, to_reference: bool) -> Iterator[str]:
    """Statements that take those steps on a buffer."""
    for field in layout.fields:
        if field.turns:
            statements = (
                f"{code.function('mask chosen, vec *u', body, inline)}({arguments});"
                for body, inline, arguments in _calls(field.definition, to_reference)
            )
            function = code.function("mask bits, vec *u", " ".join(statements))
            yield f"{function}(bits, {buffer} + {field.dofs.start});"


@lru_cache(maxsize=64)
def _calls(definition: Definition, to_reference: bool) -> list[tuple[str, bool, str]]:
    """For each step a function's body, whether it is short, and the arguments of its call."""
    return [
        (_body(matrix), matrix.shape[0] <= 6, f"(bits >> {shift} & {width}) > {least}, u + {start}")
        for matrix, start, shift, width, least in steps(definition, to_reference)
    ]


def _body(matrix: Matrix) -> str:
    """Code that applies a matrix in the chosen lanes."""
    size = matrix.shape[0]
    rows = linear_combinations(*coordinate_list(matrix), "u")
    body = f"const vec turned[] = {{{', '.join(rows[i] for i in range(size))}}}; "
    return body + f"UNROLL for (int i = 0; i < {size}; i++) u[i] = choose(chosen, turned[i], u[i]);"
