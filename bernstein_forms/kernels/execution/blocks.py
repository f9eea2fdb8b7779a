"""All the ways to write a bilinear form, as one grid of blocks."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from ...fem.compiling import Compiler
from ...fem.dofs import cell_dofs, num_local, num_owned
from ...fem.geometry import mesh_of
from ...fem.parallel import on_any_rank
from ...fem.periodic.spaces import Condition, parts_of
from ...fem.private import constrains, identity
from ...fem.types import SCALAR, AnyForm, Array, Blocks, Expr
from ..analysis.fields import Layout
from ..analysis.routing import Route, Routing
from .terms import BilinearForm, argument_spaces


def routes(a: Blocks) -> list[Route]:
    """The route that each term of a form takes, with two arguments, one or none.

    Terms with the same subdomain and metadata count as one, as long as they take one route.
    Any rank may call this alone.
    """
    if isinstance(a, Sequence):
        return [route for block in a if block is not None for route in routes(block)]
    if is_split_by_parts(a):
        return routes(ufl.extract_blocks(a))
    if isinstance(a, ufl.ZeroBaseForm):
        return []
    layouts = tuple(map(Layout.of, argument_spaces(a)))
    return Routing(a, layouts, layouts[0].mesh if layouts else mesh_of(a.ufl_domains()[0])).routes()


class Stack:
    """Spaces side by side. A vector of it holds the owned coefficients of each in turn.

    Attributes:
        layouts: The layout of each space.
        spaces: The spaces.
        parts: The fields, each with the index of its space.
        slices: Where each stands in a vector.
        size: The length of a vector on this rank.
    """

    def __init__(self, layouts: list[Layout]) -> None:
        self.layouts, self.spaces = layouts, [layout.space for layout in layouts]
        ends = np.cumsum([0, *map(num_owned, self.spaces)]).tolist()
        self.parts = [(i, part) for i, V in enumerate(self.spaces) for part in parts_of(V)]
        self.slices, self.size = list(map(slice, ends, ends[1:])), ends[-1]

    def owned(self, arrays: Iterable[Array]) -> Array:
        """One vector from the local arrays of the spaces, which have ghosts."""
        pairs = zip(arrays, self.spaces, strict=True)
        return np.concatenate([array[: num_owned(V)] for array, V in pairs])

    def field_labels(self) -> tuple[npt.NDArray[np.int8], int]:
        """For each entry of a vector its space or part of a mixed element, and their number."""
        labels = [np.zeros(num_local(V), np.int8) for V in self.spaces]
        for label, (i, (element, _, start)) in enumerate(self.parts):
            dofs = cell_dofs(self.spaces[i])[:, start : start + element.dim] if start else ...
            labels[i][dofs] = label
        return self.owned(labels), len(self.parts)


class BlockForm:
    """A form, a form on a `MixedFunctionSpace`, or nested lists of forms. Collective.

    Attributes:
        form: The form as given.
        is_blocked: Whether it has blocks, even a single one.
        test: The spaces of the rows.
        trial: The spaces of the columns.
        is_square: Whether those are the same.
        is_compiled: Whether DOLFINx has compiled a block, which hides its terms.
        has_terms: Whether anything is left of it once its terms have cancelled.
        blocks: The blocks that are not None, by row and column.
    """

    def __init__(
        self,
        a: Blocks,
        compiler: Compiler,
        known_spaces: Sequence[fem.FunctionSpace] = (),
        bcs: Sequence[Condition] = (),
    ) -> None:
        """A condition among `bcs` needs its diagonal block, and gets zero for a None."""
        grid = as_grid(a)
        self.form = a
        self.compiler = compiler
        self.is_blocked = grid[0][0] is not a
        given = {(i, j): b for i, row in enumerate(grid) for j, b in enumerate(row)}
        given = {place: block for place, block in given.items() if block is not None}
        spaces = {place: _spaces(block, known_spaces) for place, block in given.items()}
        layouts = {identity(V): Layout.of(V) for pair in spaces.values() for V in pair}
        self.test, self.trial = (
            Stack([layouts[_common_space(spaces, side, index)] for index in range(count)])
            for side, count in enumerate((len(grid), len(grid[0])))
        )
        self.is_square = self.test.layouts == self.trial.layouts
        self.comm = self.test.spaces[0].mesh.comm
        for i, V in enumerate(self.trial.spaces if self.is_square else ()):
            if (i, i) not in given and any(constrains(bc, V) for bc in bcs):
                given[i, i] = zero_integrand(ufl.TestFunction(V), ufl.TrialFunction(V)) * ufl.dx
        self.blocks = {
            (i, j): BilinearForm(block, self.test.layouts[i], self.trial.layouts[j], compiler)
            for (i, j), block in given.items()
        }
        self.is_compiled = any(isinstance(block, fem.Form) for block in given.values())
        self.has_terms = any(b.integrals or b.rest is not None for b in self.blocks.values())

    @cached_property
    def obstacle(self) -> str:
        """Why some term goes through FFCx, or "" if none does."""
        return next((block.obstacle for block in self.blocks.values() if block.obstacle), "")

    def update(self) -> bool:
        """Evaluate the coefficients and the geometry, and tell whether they changed anywhere."""
        changes = [block.update() for block in self.blocks.values()]
        return on_any_rank(self.comm, any(changes))

    def is_finite(self) -> bool:
        """Whether the coefficients of the kernels' terms were finite at the last update."""
        integrals = (term for block in self.blocks.values() for term in block.integrals)
        return not on_any_rank(self.comm, not all(term.is_finite for term in integrals))

    def compiled(self) -> Blocks:
        """The whole form, compiled by DOLFINx."""
        forms = {place: block.form for place, block in self.blocks.items()}
        return self.compiler.form(self.arranged(forms), SCALAR)

    def arranged(self, values: dict[tuple[int, int], Any]) -> Blocks:
        """A value for each block, as DOLFINx takes forms: alone, or in lists with None."""
        rows = range(len(self.test.spaces))
        columns = range(len(self.trial.spaces))
        grid = [[values.get((i, j)) for j in columns] for i in rows]
        return grid if self.is_blocked else grid[0][0]


def zero_integrand(v: ufl.Argument, u: ufl.Argument) -> Expr:
    """One that UFL keeps, and that is quick to compile."""
    zero = fem.Constant(v.ufl_function_space().mesh, SCALAR.type(0))
    return zero * ufl.inner(*(w[(0,) * len(w.ufl_shape)] if w.ufl_shape else w for w in (u, v)))


def as_grid(a: Blocks) -> list[list[AnyForm]]:
    """The rows of blocks of a bilinear form."""
    if is_split_by_parts(a):
        a = ufl.extract_blocks(a)
    if not isinstance(a, Sequence):
        return [[a]]
    if not a or not all(isinstance(row, Sequence) and len(row) == len(a[0]) > 0 for row in a):
        raise ValueError("The blocks of a bilinear form must be rows of one length: [[a00, a01]].")
    return [[None if is_empty(block) else block for block in row] for row in a]


def is_split_by_parts(form: Blocks) -> bool:
    """Whether a form is on a `MixedFunctionSpace`, and has not been taken apart."""
    if not isinstance(form, ufl.Form):
        return False
    numbers = [argument.number() for argument in form.arguments()]
    return len(set(numbers)) < len(numbers)


def is_empty(form: AnyForm) -> bool:
    """Whether a block is None, or a form such as 0 * u * v * dx, which has lost its arguments."""
    if not isinstance(form, ufl.Form):
        return form is None
    return all(isinstance(term.integrand(), ufl.classes.Zero) for term in form.integrals())


def _spaces(form: AnyForm, known: Sequence[fem.FunctionSpace]) -> list[fem.FunctionSpace]:
    """The test and trial spaces of a block. A compiled form has only their C++ objects."""
    if isinstance(form, fem.Form):
        by_identity = {identity(V): V for V in known}
        if form.rank == 2 and all(identity(V) in by_identity for V in form.function_spaces):
            return [by_identity[identity(V)] for V in form.function_spaces]
    spaces = argument_spaces(form)
    if [argument.number() for argument in form.arguments()] != [0, 1]:
        raise ValueError(
            "Expected a bilinear form with one test and one trial function, got "
            f"{len(spaces)} arguments."
        )
    return spaces


def _common_space(spaces: dict[tuple[int, int], list[Any]], side: int, index: int) -> Any:
    """The one space of a row (side 0) or a column (side 1) of blocks."""
    found = {identity(pair[side]) for place, pair in spaces.items() if place[side] == index}
    if len(found) != 1:
        line, role = [("Row", "test"), ("Column", "trial")][side]
        raise ValueError(f"{line} {index} of the blocks has {len(found)} {role} spaces, not one.")
    return found.pop()
