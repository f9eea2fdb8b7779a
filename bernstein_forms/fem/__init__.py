"""Plain functions on DOLFINx's meshes, spaces and functions."""

# Binary builds of DOLFINx and PETSc must find the MPI library already loaded.
from mpi4py import MPI  # noqa: F401
