"""Compile C, cached on disk for each processor type."""

import fcntl
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from petsc4py import PETSc

import dolfinx.jit
import numpy as np
import numpy.typing as npt

from ..fem.compiling import Compiler
from .library import Library

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
IS_COMPLEX = SCALAR.kind == "c"

FLAGS = ["-O2", "-g0", "-fno-strict-aliasing", "-ffp-contract=fast", "-fno-math-errno", "-fPIC"]


class Sparse(NamedTuple):
    """The C type `sparse`."""

    start: npt.NDArray[np.int32]
    row: npt.NDArray[np.int32]
    column: npt.NDArray[np.int32]
    value: npt.NDArray[np.float64]


class Runs(NamedTuple):
    """The C type `runs`."""

    count: int  # type: ignore[assignment]
    length: npt.NDArray[np.int32] | None
    start: npt.NDArray[np.int32]


def runs_of(places: npt.NDArray[np.int32]) -> Runs:
    """A table of places in an array, by the runs of consecutive ones that all its rows have."""
    follows = (np.diff(places, axis=1) == 1).all(axis=0)
    first = np.flatnonzero(np.append(True, ~follows)[: places.shape[1]])
    if len(first) > 0.3 * places.shape[1]:  # Short runs cost more than they save.
        return Runs(places.shape[1], None, places)
    lengths = np.diff(first, append=places.shape[1]).astype(np.int32)
    return Runs(len(first), lengths, places.take(first, axis=1))


def grouped(count: int, group: Any, row: Any, column: Any, value: Any) -> Sparse:
    """Entries sorted into `count` groups. Each group keeps its order."""
    order = np.argsort(group, kind="stable")
    start = np.searchsorted(np.asarray(group)[order], np.arange(count + 1))
    row, column = (np.asarray(index, np.int32)[order] for index in (row, column))
    return Sparse(start.astype(np.int32), row, column, np.asarray(value, np.float64)[order])


@cache
def processor() -> str:
    """The processor's model and instruction sets, or "" if this system does not tell."""
    keys = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return "\n".join(sorted({line for line in lines if line.startswith(keys)}))
    return ""


def lanes() -> int:
    """The number of cells that one vector holds."""
    return (64 if "avx512f" in processor() else 32) // SCALAR.itemsize


def vectors(*shape: int) -> npt.NDArray[Any]:
    """Zeros with axes (*shape, lane), aligned to a cache line."""
    size = int(np.prod(shape)) * lanes() * SCALAR.itemsize
    raw = np.zeros(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(SCALAR).reshape(*shape, lanes())


def in_batches(values: npt.NDArray[Any]) -> npt.NDArray[Any]:
    """Values with axes (cell, point, number) as vectors with axes (batch, point, number, lane)."""
    full, rest = divmod(len(values), lanes())
    found = vectors(full + (rest > 0), *values.shape[1:])
    by_cell = found.transpose(0, 3, 1, 2)
    by_cell[:full] = values[: full * lanes()].reshape(by_cell[:full].shape)
    by_cell[full:, :rest] = values[full * lanes() :]
    return found


def cache_folder(compiler: Compiler) -> Path:
    """Our folder in the JIT cache that the options choose."""
    options = dolfinx.jit.get_options(dict(compiler.jit_options or {}))
    return Path(options["cache_dir"], "bernstein_forms")


@cache
def load_file(path: Path, folder: Path) -> Library:
    """`load` for a C file of the package."""
    return load(path.read_text(), folder)


@cache
def load(source: str, folder: Path | None = None, is_generated: bool = False) -> Library:
    """The functions of a C source that are not static, compiled into a folder of the cache.

    Each process calls this on its own, since ranks may run on different processors. Generated
    kernels also get the flags in BERNSTEIN_FORMS_CFLAGS.
    """
    header = f"#define LANES {lanes()}\n#define COMPLEX {int(IS_COMPLEX)}\n"
    header += "".join(Path(__file__).with_name(name).read_text() for name in ("common.h", "runs.h"))
    source = f"{header}typedef {INDEX.name}_t petsc_int;\n{source}"
    # Code for this very processor is only safe if the cache can tell processors apart.
    flags = FLAGS + (["-march=native"] if processor() else [])
    flags += shlex.split(os.environ.get("BERNSTEIN_FORMS_CFLAGS", "")) if is_generated else []
    identity = "\n".join([source, *flags, processor(), platform.machine()])
    name = f"kernel_{hashlib.sha256(identity.encode()).hexdigest()[:32]}.so"
    path = (folder or cache_folder(Compiler())).resolve() / name
    build_once(path, lambda scratch: _compile(source, flags, scratch))
    return Library(path, source, {"scalar": SCALAR, "vec": SCALAR, "petsc_int": INDEX})


def build_once(path: Path, build: Callable[[Path], None]) -> None:
    """Make sure that a file of the cache is there and whole. `build` writes it under another name.

    Each file ends with the checksum of the rest, which neither a loader nor a zip reader minds. A
    library that a full disk or a crash has cut short would end the process when it is loaded.
    """
    if _is_whole(path):
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    # The lock only saves work, and the system releases it if its holder is killed.
    with open(path.with_suffix(".lock"), "w") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if not _is_whole(path):
            with TemporaryDirectory(dir=path.parent) as scratch:
                build(built := Path(scratch, path.name))
                content = built.read_bytes()
                built.write_bytes(content + _checksum(content))
                _publish(built, path)


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def _is_whole(path: Path) -> bool:
    try:
        content = path.read_bytes()
    except FileNotFoundError:
        return False
    return content[-8:] == _checksum(content[:-8])


def _compile(source: str, flags: list[str], library: Path) -> None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    library.with_suffix(".c").write_text(source)
    files = [str(library.with_suffix(".c")), "-o", str(library)]
    try:
        command = [*compiler, *flags, "-shared", *files, "-lm"]
        subprocess.run(command, check=True, capture_output=True, text=True)
    except (OSError, subprocess.CalledProcessError) as error:
        details = getattr(error, "stderr", "")[:2000] or error
        raise RuntimeError(f"Compiling a kernel needs GCC or Clang: {details}") from error


def _publish(built: Path, path: Path) -> None:
    """Make a file appear whole, and keep a sound one: another node may have loaded it.

    On NFS, replacing that file would take the pages from under the running code.
    """
    try:
        os.link(built, path)
    except OSError:  # It exists, or there are no hard links. A rename shows no half of a file.
        if not _is_whole(path):
            os.replace(built, path)
