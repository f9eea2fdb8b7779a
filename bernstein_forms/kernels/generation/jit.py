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

import dolfinx.jit

from ...fem.compiling import Compiler, private_cache
from ...fem.types import INDEX, IS_COMPLEX, SCALAR
from ..arrays import lanes, processor
from .library import Library

FLAGS = ["-O2", "-g0", "-fno-strict-aliasing", "-ffp-contract=fast", "-fno-math-errno", "-fPIC"]


def cache_folder(compiler: Compiler) -> Path:
    """Our folder in the JIT cache that the options choose."""
    options = dolfinx.jit.get_options(dict(compiler.jit_options or {}))
    return Path(options["cache_dir"], "bernstein_forms")


@cache
def load_file(path: Path, folder: Path) -> Library:
    """`load` for a C file of the package."""
    return load(path.read_text(encoding="utf-8"), folder)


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
    path = build_once(path, lambda scratch: _compile(source, flags, scratch))
    return Library(path, source, {"scalar": SCALAR, "vec": SCALAR, "petsc_int": INDEX})


def build_once(path: Path, build: Callable[[Path], object]) -> Path:
    """Where a file of the cache is, whole. If it is nowhere, `build` writes it under another name.

    Each file ends with the checksum of the rest, which neither a loader nor pickle minds. A
    library that a full disk or a crash has cut short would end the process when it is loaded.
    """
    if found := stored(path):
        return found
    for place in _places(path):
        with suppress(OSError):
            return _build_at(place, build)
    return _build_at(private_cache() / path.name, build)


def stored(path: Path) -> Path | None:
    """Where an earlier call of `build_once` has left a file."""
    return next(filter(_is_whole, _places(path)), None)


def _places(path: Path) -> list[Path]:
    """In a shared cache, the folder may be another user's. Then each gets one beside it."""
    return [path, Path(f"{path.parent}-{os.getuid()}", path.name)]


def _build_at(path: Path, build: Callable[[Path], object]) -> Path:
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
    return path


def _checksum(content: bytes) -> bytes:
    return b"%08x" % zlib.crc32(content)


def _is_whole(path: Path) -> bool:
    """Whether a file of the cache can be read, and ends with its checksum."""
    try:
        content = path.read_bytes()
    except OSError:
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
