"""Convergence studies: errors in, a table, a CSV file and a plot out."""

import csv
import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..fem.geometry import diameters
from ..fem.matrices import petsc_sizes
from ..fem.parallel import collectively
from ..kernels.vectors import integrate

POWERS = {"h": 1, "dofs": -1}
"""At a rate of one, the error goes as these powers of the two measures of a mesh."""


def error_norm(*errors: ufl.core.expr.Expr, quadrature_degree: int | None = None) -> float:
    """The root of the summed squares of the L2 norms of UFL expressions. Collective.

    `error_norm(e)` is the L2 norm, and `error_norm(e, curl(e))` the H(curl) norm.
    """
    # Gauss-Jacobi rules have positive weights, so the sum cannot come out negative.
    metadata: dict[str, object] = {"quadrature_rule": "gauss_jacobi"}
    if quadrature_degree is not None:
        metadata["quadrature_degree"] = quadrature_degree
    square = sum(ufl.inner(error, error) for error in errors) * ufl.dx(metadata=metadata)
    return math.sqrt(integrate(square).real)


class Row(NamedTuple):
    """One error on one mesh. The rate is against the mesh before, and None on the first."""

    family: str
    degree: int
    h: float
    dofs: int
    norm: str
    error: float
    rate: float | None


class ConvergenceStudy:
    """Collects errors over a sequence of meshes. Call its methods on all ranks.

    Args:
        comm: The ranks. The first prints and writes.
        against: With "h", a rate p means that the error falls as h^p. With "dofs", it falls as
            N^-p for N unknowns, which is the measure for adaptive meshes.

    Attributes:
        rows: A named tuple (family, degree, h, dofs, norm, error, rate) for each error.
    """

    def __init__(self, comm: MPI.Comm = MPI.COMM_WORLD, *, against: str = "h") -> None:
        if against not in POWERS:
            raise ValueError(f'against must be "h" or "dofs", got {against!r}.')
        self.rows: list[Row] = []
        self._comm, self._against = comm, against
        self._expected: dict[tuple[str, int, str], float] = {}

    def add(
        self,
        family: str,
        degree: int,
        V: fem.FunctionSpace,
        errors: Mapping[str, float],
        expected: Mapping[str, float] | None = None,
    ) -> None:
        """Record one solve, and print a line of progress.

        Args:
            family: A label. Rates compare rows with the same family, degree and norm.
            degree: The degree.
            V: The space, which gives the DOF count and h, the largest cell diameter.
            errors: The error in each named norm.
            expected: The rates that theory gives, for the table.
        """
        mesh, dofs = V.mesh, petsc_sizes(V)[1]
        h = float(mesh.comm.allreduce(diameters(mesh).max(initial=0), MPI.MAX))
        for norm, error in errors.items():
            row = Row(family, degree, h, dofs, norm, float(error), None)
            earlier = self._series().get((family, degree, norm))
            self.rows.append(row._replace(rate=self._rate(earlier[-1], row)) if earlier else row)
        self._expected |= {(family, degree, norm): rate for norm, rate in (expected or {}).items()}
        if self._comm.rank == 0:
            listed = ", ".join(f"{norm} {error:.2e}" for norm, error in errors.items())
            print(f"{family} {degree}, {dofs:,} DOFs: {listed}", flush=True)

    def table(self) -> str:
        """The errors and rates, beside the expected rates."""
        sizes = f"{'h':>8}{'dofs':>10}{'error':>11}"
        lines = [f"{'family':8}degree  {'norm':10}{sizes}   rate  expected"]
        for key, rows in self._series().items():
            for row in rows:
                rate, expected = row.rate, self._expected.get(key)
                rates = "" if rate is None else f"{rate:7.2f}"
                rates += f"{expected:10g}" if rates and expected is not None else ""
                sizes = f"{row.h:8.4f}{row.dofs:10}{row.error:11.3e}"
                lines.append(f"{row.family:8}{row.degree:6}  {row.norm:10}{sizes}{rates}")
        return "\n".join(lines)

    def write(self, folder: str | Path) -> None:
        """Write `convergence.csv` and, with Matplotlib, the log-log plot `convergence.png`."""
        if not self.rows:
            raise ValueError("The study is empty. Call add() first.")
        with collectively(self._comm):
            if self._comm.rank == 0:
                Path(folder).mkdir(parents=True, exist_ok=True)
                with open(Path(folder, "convergence.csv"), "w", newline="") as file:
                    csv.writer(file, lineterminator="\n").writerows([Row._fields, *self.rows])
                self._plot(Path(folder, "convergence.png"))

    def _rate(self, before: Row, row: Row) -> float | None:
        ratio = getattr(row, self._against) / getattr(before, self._against)
        if not min(row.error, before.error) > 0 or math.isclose(ratio, 1):
            return None
        return POWERS[self._against] * math.log(row.error / before.error) / math.log(ratio)

    def _series(self) -> dict[tuple[str, int, str], list[Row]]:
        series: dict[tuple[str, int, str], list[Row]] = {}
        for row in self.rows:
            series.setdefault((row.family, row.degree, row.norm), []).append(row)
        return series

    def _plot(self, path: Path) -> None:
        from matplotlib.figure import Figure
        from matplotlib.ticker import NullLocator

        norms = list(dict.fromkeys(row.norm for row in self.rows))
        figure = Figure(figsize=(4.2 * len(norms), 4), layout="constrained")
        panels = dict(zip(norms, figure.subplots(1, len(norms), squeeze=False)[0], strict=True))
        for (family, degree, norm), rows in self._series().items():
            x, errors = np.array([(getattr(row, self._against), row.error) for row in rows]).T
            axes, label = panels[norm], f"{family} {degree}"
            label += "" if rows[-1].rate is None else f", rate {rows[-1].rate:.2f}"
            (line,) = axes.loglog(x, errors, "o-", label=label)
            if (rate := self._expected.get((family, degree, norm))) is not None:
                slope = (x / x[-1]) ** (POWERS[self._against] * rate)
                axes.loglog(x, 0.5 * errors[-1] * slope, ":", c=line.get_color())
            if self._against == "h":
                axes.set_xticks(x, [f"{value:.3g}" for value in x])
            axes.legend(fontsize=8, loc="lower right" if self._against == "h" else "lower left")
        for norm, axes in panels.items():
            name = "h" if self._against == "h" else "unknowns"
            axes.set(title=f"{norm} error", xlabel=f"{name} (dotted: the expected rate)")
            axes.xaxis.set_minor_locator(NullLocator())
            axes.grid(alpha=0.3)
        figure.savefig(path, dpi=110)
