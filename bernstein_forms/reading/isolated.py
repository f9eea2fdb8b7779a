"""Other libraries' readers, in a process of their own with limits on its time and memory.

On a damaged file meshio may loop for ever or trust a huge count, and HDF5 may crash. Run as a
script, this file is that process. So it imports nothing of the package, which would start MPI.
"""

import builtins
import io
import os
import pickle
import re
import resource
import subprocess
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from traceback import walk_tb
from typing import Any

import numpy as np

SECONDS = 10, 1e-5
"""The processor time for any file, and that for each of its bytes."""
BYTES = 2**28, 500
"""The same for memory. It leaves room for compressed data that is read into Python's objects."""
MAX_EMPTY_READS = 1000


def run(task: str, *arguments: Any) -> Any:
    """The result of "meshio" for a format and a path, or of "h5py" for pairs (file, dataset)."""
    search_path = {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-P", __file__, task]
    given = pickle.dumps(arguments)
    done = subprocess.run(command, input=given, capture_output=True, env=os.environ | search_path)
    if done.returncode:
        raise ValueError(f"{task} crashed or ran out of time on it.")
    if skipped := re.search(rb"cannot\s+handle\s+\(type\s+(\d+)", done.stderr):
        raise ValueError(f"it has cells of VTK's type {int(skipped[1])}, which meshio skips.")
    result = pickle.loads(done.stdout)
    if isinstance(result, str):
        raise ValueError(result)
    if isinstance(result, tuple):
        raise ImportError(name=result[0])
    return result


class _Allowance:
    """The limits of this process, which grow with the files that it opens."""

    def __init__(self) -> None:
        self._sizes: dict[str, int] = {}
        self._base = None
        with suppress(OSError):  # Only Linux tells how much the imports have taken.
            pages = int(Path("/proc/self/statm").read_text().split()[0])
            self._base = pages * resource.getpagesize()

    def add(self, path: Any) -> None:
        self._sizes[os.path.realpath(path)] = os.path.getsize(path)
        size = sum(self._sizes.values())
        limits = {resource.RLIMIT_CPU: SECONDS[0] + SECONDS[1] * size, resource.RLIMIT_CORE: 0.0}
        if self._base is not None:
            limits[resource.RLIMIT_AS] = self._base + BYTES[0] + BYTES[1] * size
        for kind, limit in limits.items():
            with suppress(ValueError):  # The hard limit is lower.
                resource.setrlimit(kind, (int(limit), resource.getrlimit(kind)[1]))


class _File(io.FileIO):
    """A file that a reader cannot wait on at its end."""

    _empty_reads = 0

    def readinto(self, buffer: Any) -> Any:
        count = super().readinto(buffer)
        self._empty_reads += not count
        if self._empty_reads > MAX_EMPTY_READS:
            raise EOFError("the file is cut short")
        return count


def _meshio(library: Any, allowance: _Allowance, name: str, path: str) -> Any:
    """`meshio.read` would end the program on an error, so this calls the format's own reader."""
    plain_open, plain_fromfile = builtins.open, np.fromfile

    def open_file(file: Any, mode: str = "r", *args: Any, **kwargs: Any) -> Any:
        if mode not in ("r", "rt", "rb") or args or kwargs:
            return plain_open(file, mode, *args, **kwargs)
        if not os.path.isfile(file):
            raise FileNotFoundError(f"there is no file {file}")
        allowance.add(file)
        buffered = io.BufferedReader(_File(file))
        return buffered if mode == "rb" else io.TextIOWrapper(buffered, "utf-8", "replace")

    def fromfile(file: Any, dtype: Any = float, count: int = -1, **kwargs: Any) -> Any:
        # Medit's text may claim single precision, and have all digits.
        dtype = float if kwargs.get("sep") and np.dtype(dtype).kind == "f" else dtype
        if len(values := plain_fromfile(file, dtype, count, **kwargs)) < count:
            raise EOFError(f"the file holds {len(values)} numbers where it announces {count}")
        return values

    allowance.add(path)
    builtins.open, np.fromfile = open_file, fromfile  # type: ignore[assignment]
    return getattr(library, name).read(path)


def _h5py(library: Any, allowance: _Allowance, *datasets: tuple[str, str]) -> list[Any]:
    found = []
    for path, name in datasets:
        allowance.add(path)
        with library.File(path, "r") as file:
            found.append(_tree(file) if name == "/" else np.asarray(file[name]))
    return found


def _tree(file: Any) -> dict[str, Any]:
    """By their paths, the numbers of all datasets and the attributes of all groups."""
    file.visit((names := list[str]()).append)
    return {n: file[n][()] if hasattr(file[n], "dtype") else dict(file[n].attrs) for n in names}


def _main(task: str) -> None:
    arguments = pickle.load(sys.stdin.buffer)
    out = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # The readers print.
    try:
        library = import_module(task)
        result = {"meshio": _meshio, "h5py": _h5py}[task](library, _Allowance(), *arguments)  # type: ignore[operator]
    except ImportError as error:
        result = (error.name,)
    except (Exception, SystemExit) as error:  # They let through whatever their parsing runs into.
        lines = (frame.f_locals.get("line") for frame, _ in walk_tb(error.__traceback__))
        place = "".join(f" at {line!r:.80}" for line in lines if line)
        result = f"{task} fails on it{place} with {error!r:.300}. Save the mesh as a Gmsh file."
    with out:
        pickle.dump(result, out)


if __name__ == "__main__":
    _main(sys.argv[1])
