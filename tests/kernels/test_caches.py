"""The caches of compiled code, seen from other processes."""

import os
import shutil
import signal
import subprocess
import sys
import time

from mpi4py import MPI

import pytest
import ufl
from dolfinx import fem

import bernstein_forms as bf
from bernstein_forms.kernels.arrays import lanes
from meshes import shuffled
from problems import constant

KERNEL = """
import sys
import numpy as np
from bernstein_forms.kernels.generation import jit
if len(sys.argv) > 1:
    real = jit.processor()
    jit.processor = lambda: real + sys.argv[1]
x = np.zeros(1)
jit.load("void answer(double *x) { *x = 42; }").answer(x)
print(x[0])
"""
FORM = """
from mpi4py import MPI
import numpy as np, ufl, sys
from dolfinx import fem, mesh
import bernstein_forms as bf
np.set_printoptions(precision=int(sys.argv[1]))
V = bf.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1), ("N1curl", 7))
print(fem.assemble_vector(fem.form(ufl.TestFunction(V)[0] * ufl.dx(degree=1))).array.size)
"""


def start(script, cache, *arguments, **variables):
    command = [sys.executable, "-c", script, *arguments]
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)} | variables
    return subprocess.Popen(
        command, env=environment, stdout=subprocess.PIPE, start_new_session=True
    )


def compiled(cache, pattern="bernstein_forms/*.so"):
    return {path: path.stat().st_mtime_ns for path in (cache / "fenics").glob(pattern)}


def test_forms_are_found_with_another_thread_count(tmp_path):
    seen = []
    for threads in "12":
        process = start(FORM, tmp_path, threads, OPENBLAS_NUM_THREADS=threads)
        assert process.communicate()[0] == b"%d\n" % (19 * 7 + 18 * 42 + 6 * 105)
        seen.append(compiled(tmp_path, "libffcx_forms_*.so"))
    assert len(seen[0]) == 1
    assert seen[1] == seen[0]


def test_kernels_survive_a_killed_compiler_and_a_race(tmp_path):
    slow = tmp_path / "slow-cc"
    slow.write_text(f"#!/bin/sh\ntouch {tmp_path}/compiling\nsleep 60\n")
    slow.chmod(0o755)
    victim = start(KERNEL, tmp_path, CC=str(slow))
    while not (tmp_path / "compiling").exists():
        assert victim.poll() is None
        time.sleep(0.05)
    racers = [start(KERNEL, tmp_path) for _ in range(3)]
    os.killpg(victim.pid, signal.SIGKILL)
    victim.communicate()
    assert [racer.communicate()[0] for racer in racers] == [b"42.0\n"] * 3
    first = compiled(tmp_path)
    assert len(first) == 1

    assert start(KERNEL, tmp_path, CC="false").communicate()[0] == b"42.0\n"
    assert compiled(tmp_path) == first
    assert start(KERNEL, tmp_path, "another processor").communicate()[0] == b"42.0\n"
    assert len(compiled(tmp_path)) == 2


def test_without_locks_a_late_compiler_keeps_the_library_that_is_loaded(tmp_path):
    slow, go = tmp_path / "slow-cc", tmp_path / "go"
    wait = f"until [ -e {go} ]; do sleep 0.1; done"
    slow.write_text(f'#!/bin/sh\ntouch {tmp_path}/compiling\n{wait}\nexec cc "$@"\n')
    slow.chmod(0o755)
    late = start(KERNEL, tmp_path, CC=str(slow))
    while not (tmp_path / "compiling").exists():
        assert late.poll() is None
        time.sleep(0.05)
    # Without its file, the lock that the late one holds stops nobody.
    next(iter(compiled(tmp_path, "bernstein_forms/*.lock"))).unlink()
    assert start(KERNEL, tmp_path).communicate()[0] == b"42.0\n"
    first = compiled(tmp_path)
    go.touch()
    assert late.communicate()[0] == b"42.0\n"
    assert compiled(tmp_path) == first


def test_kernels_run_without_knowing_the_processor(tmp_path):
    """Then they use no native instructions, and vectors of 32 bytes, as on ARM."""
    script = """
from bernstein_forms.kernels import arrays
arrays.processor = lambda: ""
from mpi4py import MPI
import ufl
from dolfinx import mesh
import bernstein_forms as bf
V = bf.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 3, 3), ("P", 5))
a = ufl.SpatialCoordinate(V.mesh)[0] * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
for A in bf.operator(a), bf.assemble_matrix(a):
    ones = A.createVecRight()
    ones.set(1)
    print(arrays.lanes(), round((A @ ones).sum(), 12))
"""
    assert lanes() >= 4
    assert start(script, tmp_path).communicate()[0] == b"4 0.5\n" * 2


SOLVE = """
import sys
from mpi4py import MPI
import ufl
from dolfinx import mesh
import bernstein_forms as bf
V = bf.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 2, 2), ("P", 2))
u, v, jit = ufl.TrialFunction(V), ufl.TestFunction(V), {"cache_dir": sys.argv[1]}
a = (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx
for options in {}, {"pc_type": "lu"}:
    problem = bf.LinearProblem(a, v * ufl.dx, petsc_options=options, jit_options=jit)
    print(round(problem.solve().x.array.min(), 6))
"""


def test_all_goes_to_the_chosen_cache_and_damage_is_mended(tmp_path):
    def solve():
        return start(SOLVE, tmp_path / "default", tmp_path / "chosen").communicate()[0]

    assert solve() == b"1.0\n" * 2
    assert not list((tmp_path / "default").rglob("*.*"))
    files = [p for p in (tmp_path / "chosen/bernstein_forms").iterdir() if p.suffix != ".lock"]
    assert {path.suffix for path in files} == {".so", ".pickle"}
    for number, path in enumerate(sorted(files)):
        content = path.read_bytes()
        path.write_bytes([b"", content[: len(content) // 2], bytes(len(content))][number % 3])
    assert solve() == b"1.0\n" * 2


def test_a_cache_that_cannot_be_written(tmp_path):
    """A file in place of a folder stops root too. The second form goes through FFCx."""
    script = (
        SOLVE
        + """
from dolfinx import fem
W = fem.functionspace(V.mesh, ("P", 1))
mass = ufl.TrialFunction(W) * ufl.TestFunction(W) * ufl.dx
print(round(bf.assemble_matrix(mass, jit_options=jit).getRowSum().sum(), 6))
"""
    )
    for name in ("file", "bernstein_forms"):
        (tmp_path / name).touch()
    for cache in (tmp_path / "file", tmp_path):
        assert start(script, tmp_path / "default", cache).communicate()[0] == b"1.0\n" * 3
    assert list(tmp_path.glob(f"bernstein_forms-{os.getuid()}/*.so"))


@pytest.mark.complex
@pytest.mark.skipif(not (shutil.which("clang") or os.environ.get("CI")), reason="needs Clang")
def test_clang_compiles_the_kernels(tmp_path):
    script = """
from mpi4py import MPI
import ufl
from dolfinx import default_scalar_type, fem, mesh
import bernstein_forms as bf
V = bf.functionspace(mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2), ("N1curl", 3))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
k = (1 + 0.5j if "complex" in default_scalar_type.__name__ else 2) * ufl.exp(x[0])
a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + k * ufl.inner(u, v)) * ufl.dx(degree=8)
for options in {"ksp_type": "gmres"}, {"pc_type": "lu"}:
    problem = bf.LinearProblem(a, k * ufl.inner(x, v) * ufl.dx(degree=8), petsc_options=options)
    print(bf.error_norm(problem.solve() - x) < 1e-7)
"""
    assert start(script, tmp_path, CC="clang").communicate()[0] == b"True\n" * 2
    libraries = compiled(tmp_path)
    assert libraries and all(b"clang version" in path.read_bytes() for path in libraries)


def test_a_stored_analysis_serves_other_functions_constants_and_meshes(tmp_path):
    def integral(size, first, second, swapped):
        mesh = shuffled(2, size, comm=MPI.COMM_SELF)
        f, g = (fem.Function(bf.functionspace(mesh, ("P", 2))) for _ in range(2))
        f.x.array[:], g.x.array[:], c = first, second, constant(mesh, size)
        f, g = (g, f) if swapped else (f, g)
        return bf.integrate(c * f * g**2 * ufl.dx, jit_options={"cache_dir": tmp_path})

    assert integral(2, 3, 5, False) == pytest.approx(2 * 3 * 25)
    assert integral(3, 7, 2, False) == pytest.approx(3 * 7 * 4)
    assert len(list(tmp_path.rglob("*.pickle"))) == 1
    assert integral(3, 7, 2, True) == pytest.approx(3 * 2 * 49)
