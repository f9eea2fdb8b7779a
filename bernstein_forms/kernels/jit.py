"""Compile C with cffi, cached on disk for each processor type."""

import fcntl
import hashlib
import importlib.util
import os
import platform
import re
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace
from typing import Any, NamedTuple

from petsc4py import PETSc

import cffi
import dolfinx.jit
import numpy as np
import numpy.typing as npt

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
IS_COMPLEX = SCALAR.kind == "c"

_DTYPES = {"int32_t": np.int32, "int64_t": np.int64, "double": np.float64, "petsc_int": INDEX}
_SPARSE = "typedef struct { const int32_t *start, *row, *column; const double *value; } sparse;"


class Sparse(NamedTuple):
    """The C type `sparse`."""

    start: npt.NDArray[np.int32]
    row: npt.NDArray[np.int32]
    column: npt.NDArray[np.int32]
    value: npt.NDArray[np.float64]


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


@cache
def load_file(path: Path) -> SimpleNamespace:
    """`load` for a C file of the package."""
    return load(path.read_text())


@cache
def load(source: str) -> SimpleNamespace:
    """The functions of a C source that are not static. They take NumPy arrays for pointers.

    Each process calls this on its own, since ranks may run on different processors.
    """
    header = f"#define LANES {lanes()}\n#define COMPLEX {int(IS_COMPLEX)}\n"
    header += Path(__file__).with_name("common.h").read_text()
    header += f"typedef {INDEX.name}_t petsc_int;\n"
    flags = ["-O2", "-g0", "-fno-strict-aliasing", "-ffp-contract=fast", "-fno-wrapv"]
    # Code for this very processor is only safe if the cache can tell processors apart.
    flags += ["-march=native"] if processor() else []
    identity = [header, source, *flags, processor(), platform.machine(), cffi.__version__]
    name = "kernel_" + hashlib.sha256("\n".join(identity).encode()).hexdigest()[:32]
    folder = Path(dolfinx.jit.get_options()["cache_dir"], "bernstein_forms").resolve()
    path = folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    prototypes = re.findall(r"^(void|int64_t) (\w+)\(([^)]*)\)", source, re.MULTILINE)
    if not path.exists():
        _compile(path, name, header + source, prototypes, flags)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = importlib.util.module_from_spec(spec)
    return SimpleNamespace(**{f: _wrap(module, f, parameters) for _, f, parameters in prototypes})


def _compile(path: Path, name: str, source: str, prototypes: list[Any], flags: list[str]) -> None:
    # The lock only saves work, and the system releases it if its holder is killed.
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path.with_name(name + ".lock"), "w") as lock:
        with suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        if path.exists():
            return
        ffi = cffi.FFI()
        declarations = "".join(f"{kind} {f}({parameters});" for kind, f, parameters in prototypes)
        ffi.cdef(_SPARSE + re.sub(r"\w+ \*", "void *", declarations))
        ffi.set_source(name, source, extra_compile_args=flags)
        with TemporaryDirectory(dir=path.parent) as scratch:
            try:
                _publish(Path(ffi.compile(tmpdir=scratch)), path)
            except cffi.VerificationError as error:
                raise RuntimeError(f"Compiling a kernel needs GCC or Clang: {error}") from error


def _publish(built: Path, path: Path) -> None:
    """Make a library appear whole, and keep one that is there: another node may have loaded it.

    On NFS, replacing that file would take the pages from under the running code.
    """
    try:
        os.link(built, path)
    except FileExistsError:
        pass
    except OSError:  # There are no hard links here. A rename still shows no half of a file.
        if not path.exists():
            os.replace(built, path)


def _wrap(module: Any, name: str, parameters: str) -> Callable[..., Any]:
    ffi, function = module.ffi, getattr(module.lib, name)
    types = [parameter.replace("const ", "").split()[0] for parameter in parameters.split(",")]

    def convert(value: Any, kind: str) -> Any:
        if isinstance(value, Sparse):
            kinds = ["int32_t[]"] * 3 + ["double[]"]
            return [ffi.from_buffer(*pair) for pair in zip(kinds, value, strict=True)]
        if isinstance(value, np.ndarray):
            assert value.dtype == _DTYPES.get(kind, SCALAR), (name, kind, value.dtype)
            return ffi.from_buffer(value)
        return value

    return lambda *values: function(*map(convert, values, types))
