"""One field of a form, with its closed fields in their place among the other unknowns."""

from functools import cached_property

from petsc4py import PETSc

import numpy as np
import ufl
from dolfinx import fem

from ..fem.closed import ClosedBasis, closed_basis, levels_of, rigid_motions
from ..fem.dofs import cell_dofs, conditions_at, num_local, num_owned, require_definition, set_owned
from ..fem.matrices import embedding, scaled, zero_matrix
from ..fem.parallel import on_any_rank
from ..fem.periodic.spaces import Condition, on_part, ties_of, untwisted
from ..fem.types import NOISE, SCALAR, Array
from ..fem.vectors import norms_by_label, random_vector
from .conditions import Constraints
from .execution.blocks import Stack
from .masses import ClosedMass
from .restriction import BOTH, TEST, TRIAL, ClosedForms, ClosedOperator, for_part
from .vectors import integrate


class Place:
    """A space of a block form, or a part of a mixed one. All methods are collective.

    Attributes:
        label: Its number among the parts of the stack.
        space: A space of its own, with its element.
        places: Where the owned coefficients of that space stand in a vector of the form.
        bcs, fixed: Its conditions in that space, made homogeneous, and the DOFs that they fix.
    """

    def __init__(self, stack: Stack, label: int) -> None:
        self.label, self._size, (self._index, self._part) = label, stack.size, stack.parts[label]
        V, (element, path, start) = stack.spaces[self._index], self._part
        self._whole, self.comm = V, V.mesh.comm
        self.space = fem.functionspace(V.mesh, element) if path else V
        places = np.empty(num_local(self.space), np.int32)
        places[cell_dofs(self.space)] = cell_dofs(V)[:, start : start + element.dim]
        self.places = stack.slices[self._index].start + places[: num_owned(self.space)]
        self._constraints: Constraints | None = None

    def constrain(self, constraints: Constraints) -> bool:
        """Take some conditions on the whole form, and tell whether they are new."""
        if is_new := self._constraints is None or constraints.differs_from(self._constraints):
            self.fixed = constraints.fixed[self.places]
            walls = conditions_at(self.space, self.fixed & ~constraints.is_image[self.places])
            periodic = on_part(constraints.bcs, self._whole, self._part, self.space)
            self.bcs: list[Condition] = [*walls, *periodic]
        self._constraints = constraints
        return is_new

    def embedded(self, values: Array) -> Array:
        """A vector of the form that has some values in this field, and zero in the others."""
        whole = np.zeros(self._size, values.dtype)
        whole[self.places] = values
        return whole


class Subfield(Place):
    """One with an element of ours.

    Attributes:
        motions: In H1, its closed fields.
    """

    def __init__(self, forms: ClosedForms, label: int) -> None:
        super().__init__(forms.form.trial, label)
        self._forms, self.definition = forms, require_definition(self.space, "A closed field")
        self.motions: ClosedBasis | None = None
        self._has_rotations = False

    def follow(self, constraints: Constraints) -> None:
        """Take the present coefficients, and some conditions on the whole form."""
        if self.constrain(constraints):
            self.motions = None
        for name in ("measured", "closed", "is_reached", "is_massless", "nearly_closed"):
            self.__dict__.pop(name, None)
        if not self.definition.proxy and (not self.motions or self.motions.others.size[1]):
            self._find_motions(constraints)

    @cached_property
    def own_mass(self) -> ClosedOperator:
        """The terms between its own closed fields."""
        form, place = self._forms.form, (self._index,) * 2
        if place in form.blocks and not self._part.path:
            return self._forms.block(BOTH, place)
        a = form.blocks[place].form if place in form.blocks else None
        return ClosedOperator(for_part(a, self._part, self.space), BOTH, form.compiler)

    @cached_property
    def measured(self) -> ClosedMass:
        """Those with their sizes, which need no basis."""
        self._mass.measure(self.bcs, self.fixed)
        return self._mass

    @cached_property
    def closed(self) -> ClosedMass:
        """The same with the basis."""
        self.measured.find_basis(self.motions)
        return self._mass

    @cached_property
    def is_reached(self) -> Array:
        """The rows that have a term without a derivative of the test function, in any block."""
        forms, own = self._forms, self._forms.form.trial.slices[self._index]
        places = (place for place in forms.form.blocks if place[0] == self._index)
        blocks = (forms.block((TEST,), place) for place in places)
        sizes = np.sum([block.sizes for block in blocks], axis=0)[self.places - own.start]
        return ties_of(self.space, self.bcs).summed(sizes) > 0

    @cached_property
    def is_massless(self) -> Array:
        """The closed fields that have none of those rows, or only other fields' terms that cancel,
        as a flow's do for a constant pressure in a closed box."""
        closed, constraints = self.closed, self._constraints
        is_massless = closed.bounds(1.0 * self.is_reached) == 0
        is_held = ~is_massless & (closed.bounds(closed.sizes) == 0)
        if constraints and on_any_rank(self.comm, is_held.any()):
            x = random_vector(len(constraints.fixed), self.comm.rank) * ~constraints.fixed
            load = self._forms.times((TEST,), constraints.expand(x.astype(SCALAR)))
            load = constraints.tested(load)[self.places]
            is_massless |= is_held & (np.abs(closed.moments(load)) <= NOISE * closed.bounds(load))
        return closed.is_free & is_massless

    @cached_property
    def nearly_closed(self) -> PETSc.Mat:
        """The fields without a potential that would be closed if each phase were 1 or -1."""
        return self._basis_for(untwisted(self.bcs)).others

    def columns(self, is_twisted: bool) -> list[tuple[PETSc.Mat, PETSc.Mat]]:
        """Blocks of columns of the maps Y and Z of a `SplitOperator`. The first has `closed`.

        If it `is_twisted`, each h that is `nearly_closed` follows, as the pair
        ((C - C₁) h, C₁ h). Its curl then comes from the twist, and not from sums that cancel.
        """
        into, closed = embedding(self.comm, self.places, self._size), self.closed
        C = into @ closed.ties.matrix
        Z = C @ scaled(closed.basis.matrix(), columns=~self.is_massless)
        found = [(zero_matrix(self.comm, *Z.getLocalSize()), Z)]
        if is_twisted:
            h = self.nearly_closed
            at_real_phases = (into @ ties_of(self.space, untwisted(self.bcs)).matrix) @ h
            found.append((C @ h - at_real_phases, at_real_phases))
        return found

    def derivative_norm(self, x: Array) -> float:
        """The L2 norm of its grad, curl or div, in a vector of the form that is whole."""
        set_owned(u := fem.Function(self.space), x[self.places])
        du = {"curl": ufl.curl, "div": ufl.div}.get(str(self.definition.proxy), ufl.grad)(u)
        du = ufl.sym(du) if self._has_rotations else du
        return float(abs(integrate(ufl.inner(du, du) * ufl.dx)) ** 0.5)

    @cached_property
    def _mass(self) -> ClosedMass:
        return ClosedMass(self.own_mass)

    def _basis_for(self, bcs: list[Condition]) -> ClosedBasis:
        if not self.definition.proxy:
            return rigid_motions(self.space, self.fixed, self._has_rotations, bcs)
        levels = levels_of(self.comm, self.measured.beta, self.fixed)
        return closed_basis(self.space, self.measured.potentials, levels, bcs)

    def _find_motions(self, constraints: Constraints) -> None:
        """They are the constants, and also the rotations if no term with a gradient sees those."""
        forms, dim = self._forms, self.space.mesh.geometry.dim
        self._has_rotations = self.space.value_shape == (dim,) and dim > 1
        self.motions = self._basis_for(self.bcs)
        if self._has_rotations and self.motions.others.size[1]:
            z = constraints.expand(self.embedded(self.motions.sample()))
            rough, (labels, _) = z * random_vector(len(z)), forms.form.trial.field_labels()
            for transpose, side in [(False, TRIAL), (True, TEST)]:
                seen = forms.times((), z, transpose) - forms.times((side,), z, transpose)
                pair = seen, forms.times((), rough, transpose)
                sizes, terms = (norms_by_label(self.comm, r, labels) for r in pair)
                self._has_rotations &= bool((sizes <= NOISE * terms).all())
            self.motions = self.motions if self._has_rotations else self._basis_for(self.bcs)
