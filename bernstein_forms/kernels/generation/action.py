"""The task y += A x, for a bilinear integral whose factors are stored."""

from itertools import accumulate

from ..analysis.fields import Channel, Layout
from ..analysis.pointwise import Coefficients
from ..analysis.program import Program, Sample, Source, Stored, Value
from ..analysis.quadrature import Rule
from .generator import Task
from .moments import Moments


def action_task(
    coefficients: Coefficients,
    layouts: tuple[Layout, Layout],
    rule: Rule,
    widths: tuple[int, int],
    moments: list[Moments],
) -> Task:
    """The action, given how many factors a point and a cell have, and the moments after those."""
    test, trial = layouts
    ends = list(accumulate((rule.size(m.degree) for m in moments), initial=widths[1]))
    program = Program()
    source = Source(trial, None)
    task = Task(test, widths=(widths[0], ends[-1]))
    sums: dict[Channel, dict[int | None, list[Value]]] = {}
    for (row, column), products in coefficients.items():
        degrees = test.degree(row), trial.degree(column)
        is_small = rule.size(degrees[0]) * rule.size(degrees[1]) < sum(map(rule.cost, degrees))
        for point, cell in products:
            factors = [] if cell is None else [program.read(Stored("cell", cell))]
            pair = program.product(factors), Sample(source, column)
            if point is None and (is_small or moments):
                task.paired.setdefault((None, *degrees), {}).setdefault(row, []).append(pair)
            elif point is not None and moments:
                start = ends[moments.index(Moments(point, sum(degrees)))]
                task.paired.setdefault((start, *degrees), {}).setdefault(row, []).append(pair)
            else:
                term = program.product([*factors, program.sample(source, column)])
                sums.setdefault(row, {}).setdefault(point, []).append(term)
    for row, by_point in sums.items():
        # Sum the terms of each point factor first, and multiply by it once.
        parts = []
        for point, terms in by_point.items():
            factors = [] if point is None else [program.read(Stored("point", point), varies=True)]
            parts.append((program.product([*factors, program.sum((t, 1) for t in terms)]), 1))
        task.tested[row] = program.sum(parts)
    return task
