"""Libraries that are missing or of another version, and the script that sets them up."""

import os
import subprocess
import sys
import venv
from pathlib import Path
from zipfile import ZipFile

import petsc4py

import pytest

import bernstein_forms as bf
from meshes import shuffled
from problems import riesz

ROOT = Path(__file__).parents[1]


def run(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


def test_all_but_the_modes_works_without_slepc():
    done = run("""
import pydoc, sys
sys.modules["slepc4py"] = sys.modules["matplotlib"] = None
import bernstein_forms as bf
from bernstein_forms import *
print("class LinearProblem" in pydoc.plain(pydoc.render_doc(bf)))
eigenmodes(None, None)
""")
    assert done.stdout == "True\n"
    assert done.stderr.endswith("eigenmodes needs SLEPc with slepc4py, which is not installed.\n")


def test_help_works_without_dolfinx():
    script = "import sys; sys.modules['dolfinx'] = None; import bernstein_forms as bf; help(bf)"
    assert "basis_table(family" in run(script).stdout


@pytest.mark.parametrize("version", ["0.10.0.post5", "0.12.0.dev0"])
def test_another_dolfinx(version):
    done = run(f"""
from mpi4py import MPI
import dolfinx, bernstein_forms as bf
dolfinx.__version__ = "{version}"
print(bf.element("RT", "triangle", 1).dim)
bf.read_mesh
""")
    assert done.stdout == "3\n"
    assert f"needs DOLFINx 0.11, and found {version}" in done.stderr


@pytest.mark.parallel
def test_an_older_petsc4py(monkeypatch):
    monkeypatch.setattr(petsc4py, "__version__", "3.23.4")
    with pytest.raises(ImportError, match=r"petsc4py 3\.23\.5 or later, and found 3\.23\.4"):
        bf.LinearProblem(*riesz(shuffled(2), "P", 2)).solve()


@pytest.mark.parallel
@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}], ids=str)
def test_without_mumps(options, monkeypatch):
    """Every PETSc at hand has MUMPS, so the package is made to ask for one that none has."""
    monkeypatch.setattr("bernstein_forms.fem.requirements.MUMPS", "no such package")
    forms = riesz(shuffled(2), "N1curl", 2)
    with pytest.raises(ImportError, match="needs MUMPS"):
        bf.LinearProblem(*forms, petsc_options=options).solve()
    own = {"pc_type": "jacobi", "ksp_type": "cg"}
    assert bf.LinearProblem(*forms, petsc_options=own).solve().x.array.any()


def wheel(folder, name, version, needs=""):
    with ZipFile(folder / f"{name}-{version}-py3-none-any.whl", "w") as file:
        about = f"{name}-{version}.dist-info"
        file.writestr(f"{name}.py", f"version = {version}")
        file.writestr(
            f"{about}/METADATA", f"Metadata-Version: 2.1\nName: {name}\nVersion: {version}\n{needs}"
        )
        file.writestr(f"{about}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
        file.writestr(f"{about}/RECORD", "")


@pytest.mark.slow
def test_adding_a_package_leaves_the_environment_as_it_is(tmp_path):
    """The missing package needs a later version of one that the user has."""
    for name, version in [("h5py", 1), ("h5py", 2), ("matplotlib", 1), ("setuptools", 1)]:
        wheel(tmp_path, name, version)
    wheel(tmp_path, "meshio", 1, "Requires-Dist: h5py>=2\n")
    venv.create(home := tmp_path / "user", with_pip=True, symlinks=True)
    variables = {
        "PIP_NO_INDEX": "1",
        "PIP_FIND_LINKS": str(tmp_path),
        "PYTHONDONTWRITEBYTECODE": "1",
    }
    variables["PYTHONPATH"] = str(extra := tmp_path / "extra")

    def python(*arguments):
        return subprocess.check_output(
            [home / "bin/python", *arguments], env=os.environ | variables
        )

    def files():
        return {path: path.lstat().st_mtime_ns for path in home.rglob("*")}

    python("-m", "pip", "install", "h5py==1")
    before, command = files(), (ROOT / "tools" / "add_missing.py", "demo", extra)
    assert b"meshio" in python(*command)
    assert python("-c", "import h5py, meshio; print(h5py.version)") == b"2\n"
    assert files() == before
    assert python(*command) == b""
