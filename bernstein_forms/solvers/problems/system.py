"""The matrix of a linear problem, and what its coefficients say about it. Nothing here solves."""

from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ...elements.ufl_elements import definition_of
from ...fem.geometry import diameter
from ...fem.lifetime import keep
from ...fem.parallel import collectively, on_any_rank
from ...fem.private import constrains
from ...fem.vectors import Array, product
from ...kernels.assembly import Assembler, Kind
from ...kernels.blocks import BlockForm
from ...kernels.matrix_free import Operator
from ...preconditioning.coefficients import Coefficients
from ...preconditioning.model import MASSLESS
from ...preconditioning.tensors import trace

VISIBLE = 1e-2
"""Where β L²/α is less, an error in a closed field leaves too little trace in the residual."""


class Structure(NamedTuple):
    """How far the term (du, dv) of a form hides its term (u, v)."""

    needs_gauss: bool = False
    """Whether it is hidden anywhere, in a space whose closed fields we know."""
    visible_mass: float = 0
    """The least β that the residual sees."""
    has_tiny_cells: bool = False
    """Whether a larger β is still near round-off on some cell."""
    is_singular: bool = False
    """Whether the matrix has a large kernel, as far as round-off can tell."""


class System:
    """An assembled square matrix. All methods are collective.

    Attributes:
        fields: The field of each entry of a vector.
        field_count: The number of fields.
        fixed: The entries that conditions fix.
        version: A number that changes with the matrix.
    """

    def __init__(self, comm: MPI.Comm, fields: Array, count: int, matrix: PETSc.Mat | None) -> None:
        self.comm, self.fields, self.field_count, self.existing_matrix = comm, fields, count, matrix
        self.fixed, self.version = np.zeros(len(fields), bool), 0

    def matrix(self) -> PETSc.Mat:
        """The matrix, which need not hold its values yet."""
        return self.existing_matrix

    def assembled(self) -> PETSc.Mat:
        """The matrix with its values."""
        return self.existing_matrix

    def times(self, x: Array, transpose: bool = False) -> Array:
        """A x, as accurately as it can be had."""
        return product(self.existing_matrix, x, transpose)

    def structure(self) -> Structure:
        """Nothing is known of a mere matrix."""
        return Structure()


class FormSystem(System):
    """A bilinear form under Dirichlet conditions, with its matrix once that is asked for.

    Attributes:
        form: The form.
        bcs: The conditions at the last update.
    """

    def __init__(self, form: BlockForm, kind: Kind = None, prefix: str = "") -> None:
        super().__init__(form.comm, *form.test.field_labels(), None)
        self.form, self._kind, self._prefix = form, kind, prefix
        self.bcs: list[fem.DirichletBC] = []
        self._assembled: tuple[int, int] | None = None
        self._operator: Operator | None = None
        self._known: dict[str, Any] = {}

    def update(self, bcs: list[fem.DirichletBC]) -> None:
        """Take the present coefficients, and these conditions."""
        with collectively(self.comm):
            for bc in bcs:
                self._check(bc)
        fixed = self.form.trial.fixed(bcs)
        is_moved = on_any_rank(self.comm, not np.array_equal(fixed, self.fixed))
        self.bcs, self.fixed = bcs, fixed
        if self.form.update() or is_moved:
            self.version, self._known = self.version + 1, {}

    def coefficients(self) -> Coefficients:
        """What the coefficients of the last update say about the form."""
        if "coefficients" not in self._known:
            self._known["coefficients"] = Coefficients(self.form)
        return self._known["coefficients"]

    def structure(self) -> Structure:
        """That at the last update."""
        if "structure" not in self._known:
            self._known["structure"] = self._find_structure()
        return self._known["structure"]

    def matrix(self) -> PETSc.Mat:
        if self.existing_matrix is None:
            self.existing_matrix = keep(self._assembler.create(self._kind))
            self.existing_matrix.setOptionsPrefix(self._prefix)
        return self.existing_matrix

    def assembled(self) -> PETSc.Mat:
        """The one matrix, assembled again if the form has changed or someone wrote to it."""
        matrix = self.matrix()
        if on_any_rank(self.comm, self._assembled != (self.version, matrix.stateGet())):
            matrix.zeroEntries()
            self._assembler.add_to(matrix, self.bcs)
            self._assembled = self.version, matrix.stateGet()
        return matrix

    def operator(self) -> Operator:
        """The matrix-free action. It takes derivatives first, and so loses less to round-off."""
        if self._operator is None:
            self._operator = Operator(self.form, self.bcs)
        elif "operator" not in self._known:
            self._operator.refresh(self.bcs)
        return self._known.setdefault("operator", self._operator)

    def times(self, x: Array, transpose: bool = False) -> Array:
        if not any(block.integrals for block in self.form.blocks.values()) and self.existing_matrix:
            return product(self.assembled(), x, transpose)
        return self.operator().times(x, transpose)

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.form)

    def _find_structure(self) -> Structure:
        form, (V, *others) = self.form, self.form.trial.spaces
        definition, mesh = definition_of(V.ufl_element()), V.mesh
        if others or not form.is_square or definition is None or definition.discontinuous:
            return Structure()
        is_flat = mesh.geometry.dim == definition.n
        if not isinstance(form.blocks[0, 0].form, ufl.Form) or (definition.proxy and not is_flat):
            return Structure()
        coefficients, fields = self.coefficients(), range(self.form.trial.spaces[0].dofmap.bs)
        beta, alpha = (np.abs(coefficients.scalars(d)) for d in (False, True))
        mass, stiffness = (np.abs(trace(coefficients.tensors(fields, d))) for d in (False, True))
        largest = self.comm.allreduce(alpha.max(initial=0), MPI.MAX)
        # Of a stiffness that FFCx computes, nothing is known.
        is_unknown = bool(form.obstacle) and on_any_rank(self.comm, not alpha.all())
        visible = np.inf if is_unknown else VISIBLE * largest / diameter(mesh) ** 2
        is_lost = (mass < 100 * MASSLESS * stiffness * coefficients.flatness(0)) | is_unknown
        is_weak, is_tiny, is_singular = (
            on_any_rank(self.comm, marks.any())
            for marks in (beta < visible, is_lost & (beta > 0), is_lost)
        )
        return Structure(
            is_weak or is_tiny, visible, is_tiny, is_singular and bool(definition.proxy)
        )

    def _check(self, bc: fem.DirichletBC) -> None:
        homes = [i for i, V in enumerate(self.form.trial.spaces) if constrains(bc, V)]
        if not homes:
            raise ValueError("A Dirichlet condition belongs to another space than that of a.")
        for i in homes:
            if (i, i) not in self.form.blocks:
                raise ValueError(
                    f"Block ({i}, {i}) is None, and a Dirichlet condition needs its diagonal. "
                    "Give that block a term times a Constant of 0."
                )
            if not self.form.blocks[i, i].is_square:
                raise ValueError("With Dirichlet conditions, a must have one test and trial space.")
