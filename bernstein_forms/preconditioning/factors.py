"""A symmetric matrix that is solved many times, by default with MUMPS."""

from mpi4py import MPI
from petsc4py import PETSc

from ..fem.parallel import OutOfReach
from .reference import Array


class Factors:
    """A KSP of type preonly with its vectors. All methods are collective."""

    def __init__(self, comm: MPI.Comm, prefix: str) -> None:
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky")
        self.ksp.getPC().setFactorSolverType("mumps")
        self._vectors: list[PETSc.Vec] = []

    def update(self, matrix: PETSc.Mat) -> None:
        """Set up for a matrix, or for the new values of the last one."""
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.ksp.setOperators(matrix)
        self.ksp.setUp()
        if self.ksp.comm.tompi4py().allreduce(self.ksp.getPC().getFailedReason() != 0, MPI.LOR):
            raise OutOfReach(f"the solver {self.ksp.getOptionsPrefix()} could not be set up")
        self._vectors = self._vectors or list(matrix.createVecs())

    def solve(self, values: Array) -> Array:
        """The owned part of the solution, in a reused buffer."""
        solution, load = self._vectors
        load.array_w[:] = values
        self.ksp.solve(load, solution)
        return solution.array_r

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for held in (self.ksp, *self._vectors):
            held.destroy()
