"""The C code of a kernel.

For each batch of cells: gather the sources, expand them into Bernstein coefficients, run the stages
of the rule down to the points, compute there, and go back up by the transposed steps. The stages
are nested loops, so that a line of points is finished while it is in the first-level cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import numpy.typing as npt

from ...fem.types import SCALAR
from ..analysis.fields import Channel, Layout
from ..analysis.program import (
    Coefficient,
    Foreign,
    Parameter,
    Sample,
    Source,
    Stored,
    Value,
    needed,
)
from ..analysis.quadrature import Rule
from .code import Code, linear_combinations
from .moments import product_tables
from .symmetry import blocks_of
from .turning import turn

HEADER = Path(__file__).with_suffix(".h").read_text()
TEMPLATE = """
{definitions}

void run(const tables *t, int64_t count, const int32_t *cells, vec *point, vec *cell,
         const vec *foreign, const scalar *x, scalar *y) {{
  {storage} vec ALIGNED {buffers};
  for (int64_t first = 0; first < count; first += LANES, cell += {cell_width}) {{
    /* The spare lanes of the last batch repeat a cell, and are never read out. */
    const int filled = count - first < LANES ? count - first : LANES;
    int64_t batch[LANES];
    UNROLL for (int lane = 0; lane < LANES; lane++)
      batch[lane] = cells[first + (lane < filled ? lane : 0)];
    {body}
  }}
}}
"""
MAX_STACK_VECTORS = 2**14
MAX_SPELLED_OUT = 400
"""An expansion with no more entries becomes straight code, with its numbers in it."""

Table = tuple[int | None, int, int]
"""Where the moments of c start among a cell's numbers, or None for c = 1, and the two degrees."""
Pairs = list[tuple[Value, Sample]]
"""A sum of samples times factors that do not vary."""


@dataclass
class Task:
    """What a kernel computes."""

    target: Layout | None = None
    """The space of the test functions, whose integrals are added to y."""
    tested: dict[Channel, Value] = field(default_factory=dict)
    """Values to integrate against channels of the target."""
    paired: dict[Table, dict[Channel, Pairs]] = field(default_factory=dict)
    """More such values. These skip the points: their Bernstein coefficients are multiplied by a
    table of ∫ c B_α B_β."""
    total: Value | None = None
    """A value whose integral is added to y[0]."""
    stores: dict[Stored, Value] = field(default_factory=dict)
    """Values to store."""
    widths: tuple[int, int] = (0, 0)
    """How many numbers are stored for a point, and for a cell."""


class Generator:
    """A channel has the buffers {name}_{level}: Bernstein coefficients at level 0, and the output
    of stage s, with axes (point, run), at level s + 1.

    Attributes:
        code: The data that the kernel needs.
        turns: Whether it needs the permutation bits of the cells.
        parameters: The numbers to read before a call.
        numbers: Where to put them.
        foreign: The expressions whose values a call needs, with axes (batch, point, value, lane).
    """

    def __init__(self, task: Task, rule: Rule) -> None:
        self._task, self._rule, self.code = task, rule, Code()
        pairs = [pair for rows in task.paired.values() for row in rows.values() for pair in row]
        results = [*task.tested.values(), *task.stores.values(), *(factor for factor, _ in pairs)]
        self._values = needed(results + ([task.total] if task.total else []))
        self._names = {value: f"v{i}" for i, value in enumerate(self._values)}
        origins = [value.origin for value in self._values]
        self.parameters = [origin for origin in origins if isinstance(origin, Parameter)]
        self.foreign = [origin for origin in origins if isinstance(origin, Foreign)]
        self.numbers = np.zeros(len(self.parameters), SCALAR)
        self._numbers = self.code.member(self.numbers)
        self._staged = [v.origin for v in self._values if isinstance(v.origin, Sample) and v.varies]
        origins += [sample for _, sample in pairs]
        samples = dict.fromkeys(origin for origin in origins if isinstance(origin, Sample))
        self._inputs = {sample: f"in{i}" for i, sample in enumerate(samples)}
        self._outputs = {channel: f"out{i}" for i, channel in enumerate(task.tested)}
        sources = dict.fromkeys(o.source for o in origins if isinstance(o, Sample | Coefficient))
        self._sources = {source: f"source{i}" for i, source in enumerate(sources)}
        self._layouts = [source.layout for source in sources]
        self._layouts += [task.target] if task.target else []
        self.turns = any(layout.turns for layout in self._layouts)

    def source(self) -> str:
        """The C file."""
        body = [*self._gather(), *self._statements(varying=False)]
        if self._task.total:
            weights = self.code.table(self._rule.weights)
            body += ["vec total = {0};", f"const double *weight = {weights};"]
        stores_points = any(place.kind == "point" for place in self._task.stores)
        if self._task.tested or self._task.total or stores_points:
            body += self._stage(0)
        body += self._scatter()
        buffers = self.code.buffers or {"nothing": 1}
        return HEADER + TEMPLATE.format(
            definitions="\n".join(self.code.definitions()),
            storage="" if sum(buffers.values()) <= MAX_STACK_VECTORS else "static _Thread_local",
            buffers=", ".join(f"{name}[{size}]" for name, size in buffers.items()),
            cell_width=self._task.widths[1],
            body="\n    ".join(body),
        )

    def _gather(self) -> Iterator[str]:
        code = self.code
        if self.turns:
            bits = self._layouts[0].mesh.topology.get_cell_permutation_info()
            yield f"const mask bits = bits_of({code.member(bits)}, batch);"
        for source, name in self._sources.items():
            layout = source.layout
            array = "x" if source.array is None else code.member(source.array)
            code.buffer(name, layout.size)
            is_scalar = source.array is None or source.array.dtype == SCALAR
            gather = "gather" if is_scalar else "gather_real"
            yield f"{gather}({self._runs(layout)}, batch, {array}, {name});"
            yield from turn(code, layout, name, to_reference=True)
        for (source, channel), name in self._inputs.items():
            buffer = code.buffer(f"{name}_0", self._rule.size(source.layout.degree(channel)))
            yield from self._expansion(source.layout, channel, self._sources[source], buffer, False)

    def _scatter(self) -> Iterator[str]:
        code, target = self.code, self._task.target
        if self._task.total:
            yield "for (int lane = 0; lane < filled; lane++) y[0] += LANE(total, lane);"
        if target is None:
            return
        yield f"memset({code.buffer('out', target.size)}, 0, sizeof out);"
        for channel, name in self._outputs.items():
            code.buffer(f"{name}_0", self._rule.size(target.degree(channel)))
            yield from self._expansion(target, channel, f"{name}_0", "out", True)
        for table, rows in self._task.paired.items():
            for first in range(0, len(rows), 3):
                some = list(rows.items())[first : first + 3]
                yield from self._without_points(target, table, some)
        yield from turn(code, target, "out", to_reference=False)
        yield f"scatter({self._runs(target)}, batch, filled, out, 1, y);"

    def _runs(self, layout: Layout) -> str:
        count, length, start = layout.runs
        lengths = "NULL" if length is None else self.code.member(length)
        return f"(runs){{{count}, {lengths}, {self.code.member(start)}}}"

    def _expansion(
        self, layout: Layout, channel: Channel, origin: str, result: str, transpose: bool
    ) -> Iterator[str]:
        """Set a channel's Bernstein coefficients from the element's, or add the transpose."""
        code = self.code
        (alphas, functions, values) = layout.expansion(channel, self._rule.facet)
        places = self._rule.positions(layout.degree(channel))[alphas]
        places, functions, values = places[places >= 0], functions[places >= 0], values[places >= 0]
        rows, columns = (functions, places) if transpose else (places, functions)
        if self._rule.facet is None and len(values) <= MAX_SPELLED_OUT:
            sums = linear_combinations(rows, columns, values, "in")
            if not transpose:
                sums = dict.fromkeys(range(code.buffers[result]), "(vec){0}") | sums
            body = " ".join(f"out[{i}] {'+' * transpose}= {text};" for i, text in sums.items())
            function = code.function("const vec *restrict in, vec *restrict out", body, inline=True)
            yield f"{function}({origin}, {result});"
            return
        if not transpose:
            yield f"memset({result}, 0, sizeof {result});"
        indices = ", ".join(code.member(part.astype(np.uint16)) for part in (rows, columns))
        matrix = f"{code.member(len(values))}, {indices}, {code.member(values)}"
        yield f"expand({matrix}, {origin}, {result});"

    def _without_points(
        self, target: Layout, table: Table, rows: list[tuple[Channel, Pairs]]
    ) -> Iterator[str]:
        """A few channels at once, so that each moment is loaded once for all."""
        code, rule, (start, *degrees) = self.code, self._rule, table
        count, terms = map(rule.size, degrees)
        mixed = code.buffer(f"mixed{len(rows) * terms}", len(rows) * terms)
        integrals = code.buffer(f"integrals{len(rows) * count}", len(rows) * count)
        for k, (_, pairs) in enumerate(rows):
            parts = (f"times({self._names[c]}, {self._inputs[sample]}_0[i])" for c, sample in pairs)
            entry = f"{mixed}[{k * terms} + i]"
            yield f"for (int i = 0; i < {terms}; i++) {entry} = {' + '.join(parts)};"
        if start is None:
            for k in range(len(rows)):
                ends = f"{mixed} + {k * terms}", f"{integrals} + {k * count}"
                yield self._products(degrees, *ends)
        else:
            places, *factors = product_tables(rule, *degrees)
            tables = ", ".join([code.table(places, np.uint16), *map(code.table, factors)])
            ahead = start + self._task.widths[1]
            moments = ", ".join(f"cell + {i}" for i in (start, ahead, ahead + places.max() + 1))
            sizes = f"{len(rows)}, {count}, {terms}"
            yield f"by_moments({sizes}, {tables}, {moments}, {mixed}, {integrals});"
        for k, (channel, _) in enumerate(rows):
            yield from self._expansion(target, channel, f"{integrals} + {k * count}", "out", True)

    def _products(self, degrees: list[int], origin: str, result: str) -> str:
        """Multiply Bernstein coefficients by the table of ∫ B_α B_β."""
        code, blocks = self.code, blocks_of(self._rule, *degrees)
        if blocks is None:
            table = self._rule.products(degrees[1], degrees[0])
            return f"{self._contraction(table)}({code.table(table)}, {origin}, 1, {result}, 1);"

        def spelled_out(matrix: npt.NDArray[np.float64], source: str, target: str) -> list[str]:
            rows, columns = np.nonzero(matrix)
            sums = linear_combinations(rows, columns, matrix[rows, columns], source)
            return [f"{target}[{i}] = {text};" for i, text in sums.items()]

        size, start = len(blocks.sums), 0
        body = [f"vec ALIGNED a[{size}], b[{size}];", *spelled_out(blocks.sums, "in", "a")]
        for table in blocks.tables:
            ends, start = f"a + {start}, 1, b + {start}, 1", start + len(table)
            body.append(f"{self._contraction(table)}({code.table(table)}, {ends});")
        body += spelled_out(blocks.sums.T, "b", "out")
        parameters = "const tables *t, const vec *restrict in, vec *restrict out"
        return f"{code.function(parameters, ' '.join(body))}(t, {origin}, {result});"

    def _stage(self, stage: int) -> Iterator[str]:
        if stage == len(self._rule.counts):
            yield from self._at_point()
            return
        for sample in self._staged:
            degree = sample.source.layout.degree(sample.channel)
            yield self._stage_call(self._inputs[sample], degree, stage, transpose=False)
        yield f"for (int q{stage} = 0; q{stage} < {self._rule.counts[stage]}; q{stage}++) {{"
        yield from (f"  {line}" for line in self._stage(stage + 1))
        yield "}"
        for channel, name in self._outputs.items():
            assert self._task.target is not None
            yield self._stage_call(name, self._task.target.degree(channel), stage, transpose=True)

    def _stage_call(self, name: str, degree: int, stage: int, transpose: bool) -> str:
        code, tables = self.code, self._rule.tables(stage, degree)
        runs, start, calls = len(tables), 0, []
        for run, table in enumerate(tables):
            ends = [f"c + {start}, 1", f"p + {run}, {runs}"]
            start = start + len(table)
            if transpose:
                ends, table = ends[::-1], (table * self._rule.stage_weights(stage)).T
            calls.append(f"{self._contraction(table)}({code.table(table)}, {', '.join(ends)});")
        function = code.function("const tables *t, vec *c, vec *p", " ".join(calls), inline=True)
        after = code.buffer(f"{name}_{stage + 1}", self._rule.counts[stage] * runs)
        offset = f" + q{stage - 1} * {start}" if stage else ""
        return f"{function}(t, {name}_{stage}{offset}, {after});"

    def _contraction(self, table: npt.NDArray[np.float64]) -> str:
        terms, count = table.shape
        return self.code.function(
            "const double *table, const vec *in, int in_stride, vec *out, int out_stride",
            f"contract({count}, {terms}, table, in, in_stride, out, out_stride);",
            inline=True,
        )

    def _at_point(self) -> Iterator[str]:
        task = self._task
        yield from self._statements(varying=True)
        for channel, name in self._outputs.items():
            yield f"{self._at_this_point(name)} = {self._names[task.tested[channel]]};"
        if task.total:
            yield f"total += *weight++ * {self._names[task.total]};"
        yield f"point += {task.widths[0]}, foreign += {len(self.foreign)};"

    def _at_this_point(self, name: str) -> str:
        level = len(self._rule.counts)
        return f"{name}_{level}[q{level - 1}]"

    def _statements(self, varying: bool) -> Iterator[str]:
        """Compute and store the values that belong to a point, or those that belong to a cell."""
        for value in self._values:
            if value.varies == varying:
                yield f"const vec {self._names[value]} = {self._text(value)};"
        for (kind, position), value in self._task.stores.items():
            if (kind == "point") == varying:
                yield f"{kind}[{position}] = {self._names[value]};"

    def _text(self, value: Value) -> str:
        match value.origin:
            case Sample() as sample:
                name = self._inputs[sample]
                return self._at_this_point(name) if value.varies else f"{name}_0[0]"
            case Coefficient(Source() as source, position):
                return f"{self._sources[source]}[{position}]"
            case Parameter() as parameter:
                return f"spread({self._numbers}[{self.parameters.index(parameter)}])"
            case Stored(kind, position):
                return f"{kind}[{position}]"
            case Foreign() as foreign:
                return f"foreign[{self.foreign.index(foreign)}]"
        return value.text.format(*(self._names[operand] for operand in value.operands))
