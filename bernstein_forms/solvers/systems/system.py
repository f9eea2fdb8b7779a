"""The matrix of a linear problem. Nothing here solves."""

from functools import cached_property
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np

from ...fem.lifetime import keep
from ...fem.parallel import on_any_rank
from ...fem.periodic.spaces import Condition
from ...fem.types import Array
from ...fem.vectors import product
from ...kernels.assembly import Assembler, Kind
from ...kernels.conditions import Constraints, check_homes
from ...kernels.execution.blocks import BlockForm
from ...kernels.matrix_free import Operator
from ...kernels.tying import fit_null_spaces
from ...preconditioning.inspection.coefficients import Coefficients
from ...preconditioning.inspection.rule import Rule
from ...preconditioning.inspection.structure import Structure, structure_of
from ...preconditioning.inspection.tensors import UnitTensors


class System:
    """An assembled square matrix. All methods are collective.

    Attributes:
        fields: The field of each entry of a vector.
        materials: A number for each entry. Those that share one have the same units.
        field_count: The number of fields.
        split: The fields that are the w and the φ of a `SplitOperator`.
        fixed: The entries that conditions fix.
        version: A number that changes with the matrix.
    """

    def __init__(self, comm: MPI.Comm, fields: Array, count: int, matrix: PETSc.Mat | None) -> None:
        self.comm, self.field_count, self.existing_matrix = comm, count, matrix
        self.fields = self.materials = fields
        self.split: list[int] = []
        self.fixed, self.version = np.zeros(len(fields), bool), 0

    def matrix(self) -> PETSc.Mat:
        """The matrix, which need not hold its values yet."""
        return self.assembled()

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
    """A bilinear form under some conditions, with its matrix once that is asked for.

    Attributes:
        form: The form.
        bcs: The conditions at the last update.
        constraints: What they did then.
    """

    def __init__(self, form: BlockForm, kind: Kind = None, prefix: str = "") -> None:
        super().__init__(form.comm, *form.test.field_labels(), None)
        self.form, self._kind, self._prefix = form, kind, prefix
        self.bcs: list[Condition] = []
        self.constraints = Constraints(form.trial, [])
        self._assembled: tuple[int, int] | None = None
        self._operator: Operator | None = None
        self._unit: UnitTensors | None = None
        self._known: dict[str, Any] = {}

    def update(self, bcs: list[Condition]) -> None:
        """Take the present coefficients, and these conditions."""
        check_homes(self.form, bcs)
        constraints = Constraints(self.form.trial, bcs)
        is_moved = constraints.differs_from(self.constraints)
        self.bcs, self.constraints, self.fixed = bcs, constraints, constraints.fixed
        if constraints.is_periodic and self.existing_matrix is not None:
            fit_null_spaces(self.existing_matrix, constraints.is_image)
        if self.form.update() or is_moved:
            self.version, self._known = self.version + 1, {}

    def coefficients(self) -> Coefficients:
        """What the coefficients of the last update say about the form."""
        if "coefficients" not in self._known:
            self._known["coefficients"] = Coefficients(self.form, self._unit)
            self._unit = self._known["coefficients"].unit
        return self._known["coefficients"]

    def rule(self, ksp_type: str = "") -> Rule:
        """The blocks of its preconditioner at the last update, or OutOfReach. Of the Krylov methods
        that a user may have set, only GMRES is sure to take one that is not Hermitian."""
        if (key := f"rule for {ksp_type}") not in self._known:
            self._known[key] = Rule(self.coefficients(), "gmres" in (ksp_type or "gmres"))
        return self._known[key]

    def structure(self) -> Structure:
        """That at the last update."""
        if "structure" not in self._known:
            own = set(self.fields[self.fixed & ~self.constraints.is_image].tolist())
            pinned = set[int]().union(*self.comm.allgather(own))
            self._known["structure"] = structure_of(self.coefficients(), pinned)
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
