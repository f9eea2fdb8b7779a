"""Settings for the whole suite."""

import json
import os
import shutil
import tempfile
from pathlib import Path

os.environ.setdefault("UCX_TLS", "self,sm")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# With threads, SCOTCH cuts a mesh differently in each run, and so the random fields differ too.
os.environ.setdefault("SCOTCH_PTHREAD_NUMBER", "1")
# This halves the time to compile a kernel. The demos are tested with the usual flags.
os.environ.setdefault("BERNSTEIN_FORMS_CFLAGS", "-Og -pipe")

from mpi4py import MPI

import pytest

# At -O1, FFCx's forms compile almost as fast as at -O0, and run much faster. Workers may wait for
# one form for longer than the default allows. A file also reaches the processes that tests start.
CONFIG = tempfile.TemporaryDirectory()
os.environ["XDG_CONFIG_HOME"] = CONFIG.name
Path(CONFIG.name, "dolfinx").mkdir()
Path(CONFIG.name, "dolfinx", "dolfinx_jit_options.json").write_text(
    json.dumps({"cffi_extra_compile_args": ["-O1", "-g0", "-pipe"], "timeout": 120})
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The dual extension solves dense systems exactly, which takes seconds from dimension 4."""
    for item in items:
        values = getattr(getattr(item, "callspec", None), "params", {})
        if "dual_extension" in item.name and values.get("n", 0) > 3:
            item.add_marker(pytest.mark.slow)


def pytest_unconfigure():
    CONFIG.cleanup()


@pytest.fixture
def shared_path():
    """A temporary folder that all ranks see."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


def pytest_exception_interact(report):
    """A failure on one rank would leave the others waiting, so stop them all."""
    if MPI.COMM_WORLD.size > 1:
        os.write(2, f"\n{report.nodeid} failed\n{report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
