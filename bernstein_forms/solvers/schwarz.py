"""Two-level additive Schwarz for α (du, dv) + β (u, v), after condensing the cell interiors.

The skeleton problem is split into stars and the lowest-order space. Robustness in β/α needs the
kernel of d to split as well. Vertex stars give that in H1 and in 2D, and edge stars in 3D H(div)
(Arnold, Falk and Winther, 2000). In 3D H(curl) vertex stars would be large, so it takes edge
stars, and the gradients of the vertex stars of the potential (Hiptmair and Toselli, 2000).
"""

from dataclasses import replace

from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
from dolfinx import fem, la

from ..elements.definition import Definition
from ..elements.ufl_elements import BernsteinElement
from ..fem import derivatives
from ..fem.dofs import constrained, num_owned, orientations
from ..fem.parallel import collectively
from ..kernels.cell_matrices import CellMatrices
from ..kernels.fields import Layout
from ..kernels.jit import SCALAR
from ..kernels.terms import SplitForm
from .coarse import Coarse
from .condensation import Condensation, num_outer_dofs
from .local_solves import Array, library
from .stars import Stars


def potential_of(definition: Definition) -> Definition | None:
    """The scalar element whose gradients get stars of their own, if the element needs one."""
    if (definition.proxy, definition.n) != ("curl", 3):
        return None
    return Definition("P", definition.cell, definition.degree + (definition.family == "N2curl"))


def lowest_order(definition: Definition) -> Definition:
    """The Whitney element inside an element."""
    family = {None: "P", "curl": "N1curl", "div": "RT"}[definition.proxy]
    return replace(definition, family=family, degree=1)


class Schwarz:
    """The preconditioner of an updated form. Collective."""

    def __init__(self, form: SplitForm, bcs: list[fem.DirichletBC], prefix: str) -> None:
        V, comm = form.test.space, form.mesh.comm
        fixed = constrained(V, bcs)
        self._fixed = np.flatnonzero(fixed[: num_owned(V)])
        self._r, self._z = (la.vector(V.dofmap.index_map, 1, SCALAR) for _ in range(2))
        self._interiors = Condensation(form.test)
        self._subspaces = _subspaces(form.test, fixed, prefix)
        matrices = CellMatrices(form)
        with collectively(comm):
            library()
            for cells, local in matrices.chunks():
                skeleton = self._interiors.condense(cells, local.real)
                for subspace in self._subspaces:
                    subspace.add(cells, skeleton)
        for subspace in self._subspaces:
            subspace.solver.finish()

    def solve(self, residual: npt.NDArray[np.generic]) -> npt.NDArray[np.generic]:
        """The preconditioner on the owned part of a vector. The result is in a reused buffer."""
        r, z, owned = self._r, self._z, len(residual)
        r.array[:owned], r.array[owned:] = residual, 0
        self._interiors.eliminate(r.array)
        r.scatter_reverse(la.InsertMode.add)
        r.array[self._fixed] = 0
        z.array[:] = 0
        for subspace in self._subspaces:
            subspace.correct(r.petsc_vec, z.petsc_vec)
        z.scatter_forward()
        self._interiors.substitute(z.array)
        z.array[self._fixed] = residual[self._fixed]
        return z.array[:owned]

    def destroy(self) -> None:
        while self._subspaces:
            self._subspaces.pop().destroy()

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(
            "  additive Schwarz on stars after static condensation; coarse solver:\n"
        )
        for subspace in self._subspaces:
            if isinstance(subspace.solver, Coarse):
                subspace.solver.view(viewer)


class _Own:
    """A solver in the space itself."""

    def __init__(self, solver: Stars) -> None:
        self.solver, self.add, self.destroy = solver, solver.add, solver.destroy

    def correct(self, residual: PETSc.Vec, solution: PETSc.Vec) -> None:
        solution.axpy(1, self.solver.apply(residual))


class _Embedded:
    """A solver in another space, which d or the inclusion maps into the space."""

    solver: Stars | Coarse

    def __init__(self, source: Definition, target: Layout, fixed: npt.NDArray[np.bool_]) -> None:
        V, definition = target.space, target.fields[0].definition
        self.layout = Layout(fem.functionspace(V.mesh, BernsteinElement(source)))
        if source.k == definition.k:
            self._map = derivatives.inclusion(self.layout.space, V)
            local = derivatives.local_inclusion(source, definition)
        else:
            self._map = derivatives.exterior_derivative(self.layout.space, V)
            local = derivatives.local_derivative(source, definition)
        all_bits, self._orientation = orientations(V.mesh)
        skeleton = slice(num_outer_dofs(target)), slice(num_outer_dofs(self.layout))
        oriented = (derivatives.oriented(source, definition, local, bits) for bits in all_bits)
        self._local = np.array([matrix.toarray(float)[skeleton] for matrix in oriented])
        self._residual = self._map.createVecRight()

        # A function is constrained if its image touches a constrained DOF. Generic weights keep
        # the terms of a sum from cancelling.
        marks, image = self._map.createVecLeft(), fem.Function(self.layout.space).x
        marks.array[:] = fixed[: num_owned(V)] * np.random.default_rng(V.mesh.comm.rank).uniform(
            1, 2, num_owned(V)
        )
        self._map.multTranspose(marks, image.petsc_vec)
        marks.destroy()
        image.scatter_forward()
        self.fixed = image.array != 0

    def add(self, cells: slice, matrices: Array) -> None:
        local = self._local[self._orientation[cells]]
        self.solver.add(cells, local.mT @ matrices @ local)

    def correct(self, residual: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._map.multTranspose(residual, self._residual)
        self._map.multAdd(self.solver.apply(self._residual), solution, solution)

    def destroy(self) -> None:
        for held in (self.solver, self._map, self._residual):
            held.destroy()


def _subspaces(layout: Layout, fixed: npt.NDArray[np.bool_], prefix: str) -> list[_Own | _Embedded]:
    definition = layout.fields[0].definition
    if definition.discontinuous:
        return []
    coarse = _Embedded(lowest_order(definition), layout, fixed)
    coarse.solver = Coarse(coarse.layout, coarse.fixed, f"{prefix}coarse_")
    if definition == lowest_order(definition):
        return [coarse]
    centres = 1 if definition.proxy and definition.n == 3 else 0
    subspaces: list[_Own | _Embedded] = [coarse, _Own(Stars(layout, centres, fixed))]
    if potential := potential_of(definition):
        gradients = _Embedded(potential, layout, fixed)
        gradients.solver = Stars(gradients.layout, 0, gradients.fixed)
        subspaces.append(gradients)
    return subspaces
