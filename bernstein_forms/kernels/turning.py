"""Generated DOF transformations for a batch of cells.

Each edge and face is turned by a few of Basix's generators, as the cell's permutation bits say.
All lanes get each generator, and keep the result or not.
"""

from collections.abc import Iterator

from ..elements.definition import Definition, face_dofs
from ..elements.orientation import entity_transformations
from ..exterior import Matrix
from ..fem.dofs import coordinate_list
from .code import Code, linear_combinations
from .fields import Layout


def turn(code: Code, layout: Layout, buffer: str, to_reference: bool) -> Iterator[str]:
    """Statements that apply T^T to a buffer of coefficients, or T to one of integrals."""
    for field in layout.fields:
        if field.turns:
            statements = _statements(code, field.definition, to_reference)
            function = code.function("mask bits, vec *u", " ".join(statements))
            yield f"{function}(bits, {buffer} + {field.dofs.start});"


def _statements(code: Code, definition: Definition, to_reference: bool) -> Iterator[str]:
    bit = 0
    for dim in range(definition.n - 1, 0, -1):
        for face in definition.entities[dim]:
            if dofs := face_dofs(definition)[face]:
                *rotation, reflection = entity_transformations(definition, dim)
                steps = [(reflection, f"(bits >> {bit} & 1) > 0")]
                steps += [(r, f"(bits >> {bit + 1} & 3) > {i}") for r in rotation for i in (0, 1)]
                for matrix, condition in steps[:: -1 if to_reference else 1]:
                    function = _generator(code, matrix.T if to_reference else matrix)
                    yield f"{function}({condition}, u + {dofs.start});"
            bit += 1 if dim == 1 else 3


def _generator(code: Code, matrix: Matrix) -> str:
    """A function that applies a matrix in the chosen lanes."""
    size, rows = matrix.shape[0], linear_combinations(*coordinate_list(matrix), "u")
    body = f"const vec turned[] = {{{', '.join(rows[i] for i in range(size))}}}; "
    body += f"UNROLL for (int i = 0; i < {size}; i++) u[i] = choose(chosen, turned[i], u[i]);"
    return code.function("mask chosen, vec *u", body, inline=size <= 6)
