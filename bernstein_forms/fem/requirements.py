"""What the package needs of DOLFINx and PETSc. They seldom come from pip, so pip cannot check."""

import re

from mpi4py import MPI  # noqa: F401  (Binary builds must find the MPI library already loaded.)

import dolfinx

DOLFINX = "0.11"
PETSC4PY = "3.23.5"
"""The first in which a matrix can be made from a list of its entries."""
MUMPS = "mumps"
REMEDY = "The environment.yml of bernstein-forms makes an environment that has all it needs."


def require_dolfinx() -> None:
    """Each of its releases changes parts that we rely on."""
    if _numbers(dolfinx.__version__)[:2] != _numbers(DOLFINX):
        raise ImportError(
            f"bernstein_forms needs DOLFINx {DOLFINX}, and found {dolfinx.__version__}. {REMEDY}",
            name="dolfinx",
        )


def require_petsc4py() -> None:
    """For `setPreallocationCOO`."""
    import petsc4py

    if _numbers(petsc4py.__version__) < _numbers(PETSC4PY):
        raise ImportError(
            f"This needs petsc4py {PETSC4PY} or later, and found {petsc4py.__version__}. {REMEDY}",
            name="petsc4py",
        )


def require_mumps() -> None:
    """For factors, which the iterative method also has, on its coarse problem."""
    from petsc4py import PETSc

    if not PETSc.Sys.hasExternalPackage(MUMPS):
        raise ImportError(
            "This solve needs MUMPS, and PETSc was built without it. With Spack, ask for "
            f"petsc+mumps. {REMEDY}",
            name=MUMPS,
        )


def _numbers(version: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", version)))
