"""Generated kernels for y += A x.

For each batch of cells: gather, expand into Bernstein coefficients, run the stages of the rule
down to the points, apply the coefficients, and go back up by the transposed steps. The stages
are nested loops, so that a line of points is finished while it is in the first-level cache.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import numpy.typing as npt

from .fields import Channel, Layout
from .integral import CellIntegral
from .jit import load

TEMPLATE = """
{definitions}

void apply(int64_t count, const int32_t *cells, const int32_t *orientation,
           const int32_t *in_dofs, sparse in_turn, const int32_t *out_dofs, sparse out_turn,
           const vec *point, const vec *cell, const scalar *x, scalar *y) {{
  {storage} vec ALIGNED {buffers};
  for (int64_t first = 0; first < count; first += LANES, cell += {cell_factors}) {{
    const int filled = count - first < LANES ? count - first : LANES;
    {clear}
    for (int lane = 0; lane < filled; lane++) {{
      const int64_t c = cells[first + lane];
      gather({in_size}, in_dofs + c * {in_size}, in_turn, orientation[c], x, in, lane);
    }}
    {body}
    for (int lane = 0; lane < filled; lane++) {{
      const int64_t c = cells[first + lane];
      scatter({out_size}, out_dofs + c * {out_size}, out_turn, orientation[c], out, y, lane);
    }}
  }}
}}
"""
MAX_STACK_VECTORS = 2**14


class Action:
    """The compiled action of an integral, or of its transpose."""

    def __init__(self, integral: CellIntegral, transpose: bool) -> None:
        source, target = (integral.trial, integral.test)[:: -1 if transpose else 1]
        code = _Generator(integral, source, target, transpose).code()
        self._kernel = load(Path(__file__).with_name("action.h").read_text() + code).apply
        self._arguments = (
            *(len(integral.cells), integral.cells, integral.orientation),
            *(source.dofs, source.transformations, target.dofs, target.transformations),
            *(integral.point_data, integral.cell_data),
        )

    def __call__(self, x: npt.NDArray[Any], y: npt.NDArray[Any]) -> None:
        """y += A x, for local arrays with ghosts."""
        self._kernel(*self._arguments, x, y)


class _Generator:
    """Channel i of the input has the buffers in{i}_{level}: Bernstein coefficients at level 0,
    and the output of stage s, with axes (point, run), at level s + 1. Likewise out{i}_{level}."""

    def __init__(
        self, integral: CellIntegral, source: Layout, target: Layout, transpose: bool
    ) -> None:
        self._rule, self._pointwise = integral.rule, integral.pointwise
        self._coefficients = {
            pair[::-1] if transpose else pair: products
            for pair, products in integral.pointwise.coefficients.items()
        }
        self._layouts = {"in": source, "out": target}
        self._names: dict[str, dict[Channel, str]] = {}
        for side, position in [("out", 0), ("in", 1)]:
            channels = sorted({pair[position] for pair in self._coefficients})
            self._names[side] = {channel: f"{side}{i}" for i, channel in enumerate(channels)}
        self._buffers = {"in": source.size, "out": target.size}
        self._definitions: dict[str, str] = {}

    def code(self) -> str:
        body = [*self._expansions("in"), *self._stage(0), *self._expansions("out")]
        cleared = ["in", "out", *(f"{name}_0" for name in self._names["in"].values())]
        on_stack = sum(self._buffers.values()) <= MAX_STACK_VECTORS
        return TEMPLATE.format(
            definitions="\n".join(
                text.replace("@", name) for text, name in self._definitions.items()
            ),
            storage="" if on_stack else "static _Thread_local",
            buffers=", ".join(f"{name}[{size}]" for name, size in self._buffers.items()),
            clear=" ".join(f"memset({name}, 0, sizeof {name});" for name in cleared),
            cell_factors=len(self._pointwise.cell_factors),
            in_size=self._layouts["in"].size,
            out_size=self._layouts["out"].size,
            body="\n    ".join(body),
        )

    def _expansions(self, side: str) -> Iterator[str]:
        """Between the element's coefficients and the Bernstein coefficients of each channel."""
        layout = self._layouts[side]
        for channel, name in self._names[side].items():
            alphas, functions, values = layout.expansion(channel)
            positions = self._rule.positions(layout.degree(channel))
            self._buffers[f"{name}_0"] = len(positions)
            bernstein, own = (
                self._array("uint16_t", positions[alphas]),
                self._array("uint16_t", functions),
            )
            size, weights = len(values), self._array("double", values)
            if side == "in":
                yield f"expand({size}, {bernstein}, {own}, {weights}, in, {name}_0);"
            else:
                yield f"expand({size}, {own}, {bernstein}, {weights}, {name}_0, out);"

    def _stage(self, stage: int) -> Iterator[str]:
        if stage == len(self._rule.counts):
            yield from self._at_point(stage)
            return
        yield from self._contractions("in", stage)
        yield f"for (int q{stage} = 0; q{stage} < {self._rule.counts[stage]}; q{stage}++) {{"
        yield from (f"  {line}" for line in self._stage(stage + 1))
        yield "}"
        yield from self._contractions("out", stage)

    def _contractions(self, side: str, stage: int) -> Iterator[str]:
        for channel, name in self._names[side].items():
            tables = self._rule.tables(stage, self._layouts[side].degree(channel))
            runs, length = len(tables), sum(map(len, tables))
            self._buffers[f"{name}_{stage + 1}"] = self._rule.counts[stage] * runs
            calls, start = [], 0
            for run, table in enumerate(tables):
                coefficients, points = f"c + {start}", f"p + {run}"
                if side == "in":
                    calls.append(
                        f"{self._contraction(table)}({coefficients}, 1, {points}, {runs});"
                    )
                else:
                    weighted = (table * self._rule.stage_weights(stage)).T
                    calls.append(
                        f"{self._contraction(weighted)}({points}, {runs}, {coefficients}, 1);"
                    )
                start += len(table)
            function = self._define(f"static void @(vec *c, vec *p) {{ {' '.join(calls)} }}")
            offset = f" + q{stage - 1} * {length}" if stage else ""
            yield f"{function}({name}_{stage}{offset}, {name}_{stage + 1});"

    def _at_point(self, level: int) -> Iterator[str]:
        for row, result in self._names["out"].items():
            # Sum the terms of each point factor first, and multiply by it once.
            sums: dict[int | None, list[str]] = {}
            for column, name in self._names["in"].items():
                for point, cell in self._coefficients.get((row, column), ()):
                    sums.setdefault(point, []).append(
                        _times("cell", cell, f"{name}_{level}[q{level - 1}]")
                    )
            terms = [
                _times("point", point, f"({' + '.join(parts)})") for point, parts in sums.items()
            ]
            yield f"{result}_{level}[q{level - 1}] = {' + '.join(terms)};"
        yield f"point += {len(self._pointwise.point_factors)};"

    def _contraction(self, table: npt.NDArray[np.float64]) -> str:
        terms, count = table.shape
        return self._define(
            "static inline void @(const vec *in, int in_stride, vec *out, int out_stride) { "
            f"contract({count}, {terms}, {self._array('double', table.ravel())}, "
            "in, in_stride, out, out_stride); }"
        )

    def _array(self, kind: str, values: npt.NDArray[Any]) -> str:
        return self._define(
            f"static const {kind} @[] = {{{', '.join(map(repr, values.tolist()))}}};"
        )

    def _define(self, text: str) -> str:
        """The name of a C definition, in which @ stands for that name. Equal ones are shared."""
        return self._definitions.setdefault(text, f"d{len(self._definitions)}")


def _times(data: str, index: int | None, operand: str) -> str:
    return operand if index is None else f"times({data}[{index}], {operand})"
