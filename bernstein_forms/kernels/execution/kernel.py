"""A generated kernel, compiled and bound to its data."""

import ufl
from dolfinx.mesh import Mesh

from ...fem.compiling import Compiler
from ...fem.parallel import collectively
from ...fem.types import SCALAR, Array, Indices
from ..analysis.quadrature import Rule
from ..arrays import in_batches
from ..generation.generator import Generator, Task
from ..generation.jit import cache_folder, load


class Kernel:
    """Does a task on any cells of a mesh. Making one is collective; calling it is not."""

    def __init__(self, task: Task, rule: Rule, mesh: Mesh, compiler: Compiler) -> None:
        self._generator = Generator(task, rule)
        self._rule = rule
        self._mesh = mesh
        if self._generator.turns:
            mesh.topology.create_entity_permutations()
        with collectively(mesh.comm):
            library = load(self._generator.source(), cache_folder(compiler), is_generated=True)
        self._run = library.run
        self._tables = library.struct("tables", **self._generator.code.data)
        self._foreign = None
        if expressions := [foreign.expression for foreign in self._generator.foreign]:
            vector = ufl.as_vector(expressions)
            self._foreign = compiler.expression(vector, rule.points, mesh, SCALAR)

    def __call__(
        self,
        cells: Indices,
        point: Array | None = None,
        cell: Array | None = None,
        x: Array | None = None,
        y: Array | None = None,
    ) -> None:
        """Run on some cells, at the present values of the functions and constants.

        Args:
            cells: The cells.
            point: The stored numbers of the points, with axes (batch, point, number, lane).
            cell: Those of the cells, with axes (batch, 1, number, lane).
            x: The coefficients of the source that has none of its own, ghosts included.
            y: Where the integrals are added.
        """
        if len(cells):
            generator = self._generator
            generator.numbers[:] = [own.read(self._rule) for own in generator.parameters]
            self._run(self._tables, len(cells), cells, point, cell, self._evaluate(cells), x, y)

    def _evaluate(self, cells: Indices) -> Array | None:
        """The foreign values."""
        if self._foreign is None:
            return None
        values = self._foreign.eval(self._mesh, cells)
        return in_batches(values.reshape(len(cells), len(self._rule.weights), -1))
