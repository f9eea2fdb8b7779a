"""What the benchmarks share: clocks, memory, fresh processes and tables."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

RUN = Path(__file__).parents[1] / "tools" / "run"
NATIVE = {"cffi_extra_compile_args": ["-O3", "-march=native", "-g0"], "timeout": 3600}
"""The JIT options with which FFCx's code is fastest."""


def once(action: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = action()
    return time.perf_counter() - start, result


def best(action: Callable[[], Any], budget: float = 0.6) -> float:
    """The shortest time of at least two calls, repeated for `budget` seconds."""
    times: list[float] = []
    while len(times) < 2 or sum(times) < budget:
        times.append(once(action)[0])
    return min(times)


def fastest(runs: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """The run with the fewest seconds."""
    return min(runs, key=lambda run: run["seconds"])


def peak_memory() -> float:
    """The largest resident size of this process so far, in bytes."""
    # On Linux, getrusage would count what the parent process had.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def in_process(script: str, *arguments: object, ranks: int = 1, is_complex: bool = False) -> Any:
    """Run a script in a fresh process, and read the JSON on the last line that it prints."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, "python" if is_complex else sys.executable, script, *map(str, arguments)]
    if is_complex:
        command = [str(RUN), "--complex", "benchmark", *command]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def in_turns(
    commands: Sequence[Sequence[str]], rounds: int, is_complex: bool = False
) -> list[dict[str, Any]]:
    """The fastest run of each script. They take turns, so that a slow spell meets all."""
    turns = [[in_process(*line, is_complex=is_complex) for line in commands] for _ in range(rounds)]
    return list(map(fastest, zip(*turns, strict=True)))


def print_table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, row by row as the rows come."""

    def line(cells: Sequence[object]) -> str:
        return "| " + " | ".join(map(_text, cells)) + " |"

    print(f"\n{title}\n\n{line(header)}\n{line(['---'] * len(header))}", flush=True)
    for row in rows:
        print(line(row), flush=True)


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:,.0f}" if 100 <= cell < 1e7 else f"{cell:.3g}"
    return f"{cell:,}" if isinstance(cell, int) else str(cell)
