"""Plain functions on DOLFINx's meshes, spaces and functions, and in `periodic` their ties."""

# Binary builds of DOLFINx and PETSc must find the MPI library already loaded.
from mpi4py import MPI  # noqa: F401
