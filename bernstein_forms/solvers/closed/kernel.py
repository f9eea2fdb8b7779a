"""The kernel of a system, where that is a small space of closed fields."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...fem.closed import rigid_motions
from ...fem.dofs import set_owned
from ...fem.matrices import columns_of
from ...fem.parallel import on_any_rank, summed
from ...fem.types import NOISE, SCALAR, Action, Array
from ...fem.vectors import norm, norms_by_label, random_vector, read
from ...kernels.analysis.fields import Layout
from ...kernels.restriction import TRIAL
from ...kernels.subfields import Place
from ...kernels.vectors import assemble_vector
from ...preconditioning.inspection.coefficients import Quantity
from ..limits import ACCURACY, RTOL, SLACK
from ..systems.scales import Scales
from ..systems.system import FormSystem
from .harmonic import harmonic_fields
from .laws import Laws

MAX_SIZE = 100
"""A field with more constants or rigid motions keeps them as they come. Each takes a vector."""


class Kernel:
    """Constants, rigid motions and harmonic fields, as far as the matrix takes them to zero.

    All methods are collective.

    Attributes:
        system: The system.
        right: A basis.
        left: Vectors y with yᵀ A = 0, unless a field's own law already tests a source with them.
        is_harmonic: Whether a vector element has a part in it.
    """

    def __init__(self, system: FormSystem) -> None:
        self.system, self._version, self._comm = system, -1, system.comm
        self._places: dict[int, Place] = {}
        self._closed: dict[int, tuple[Any, list[Array]]] = {}
        self.right, self.left, self.is_harmonic = list[Array](), list[Array](), False

    def update(self, laws: Laws, scales: Scales, solve: Action) -> None:
        """Follow the system. `solve` gives some solution for a load in its range."""
        system, self._laws, self._scales = self.system, laws, scales
        if self._version == system.version or system.form.is_compiled:
            return
        self.right, self.left, self.is_harmonic, candidates = [], [], False, list[Array]()
        lawful = {field.label for field in laws.survey.massless}
        for label, (_, part) in enumerate(system.form.trial.parts):
            if part.element.pullback == ufl.identity_pullback:
                if label in lawful or system.field_count > 1 or system.form.obstacle:
                    candidates += self._closed_fields(label, self._motions)
            elif label not in lawful and self._is_held_by_derivatives(label):
                fields = self._closed_fields(label, lambda own: harmonic_fields(own.space, own.bcs))
                self.is_harmonic |= bool(fields)
                fields[:] = [self._completed(z, label, solve) for z in fields]
                candidates += fields
        right = self._annihilated(candidates)
        others = ~np.isin(system.fields, list(lawful))
        if system.field_count > 1 and on_any_rank(self._comm, any(z[others].any() for z in right)):
            transposed = partial(system.times, transpose=True)
            self.left = self._null_sums([z.conj() for z in right], transposed)
            self.left = self.left or self._null_sums(right, transposed)
        self.right, self._version = right, system.version
        self._tests = [system.constraints.fold(self._mass(z)).conj() for z in right]
        self._left_loads = [system.constraints.tested(self._mass(y.conj())) for y in self.left]

    def part_of(self, x: Array) -> Any:
        """The L2 projection of a field on the kernel."""
        return self._projection(self._tests, self.right, x) if self.right else 0

    def defect(self, load: Array) -> Any:
        """The part of a load that is outside the range, as the L2 projection of its source."""
        return self._projection(self.left, self._left_loads, load) if self.left else 0

    def _projection(self, tests: list[Array], basis: list[Array], x: Array) -> Array:
        """The sum of a basis that has the same products with some tests as x."""
        products = summed(self._comm, [[np.dot(test, z) for z in (*basis, x)] for test in tests])
        sizes = np.abs(products.diagonal()) ** -0.5
        products = sizes[:, None] * products
        weights = sizes * np.linalg.solve(products[:, :-1] * sizes, products[:, -1])
        return sum(map(np.multiply, weights, basis), 0 * x)

    def _closed_fields(self, label: int, find: Callable[[Place], list[Array]]) -> list[Array]:
        """Those of one field, which last until its conditions change or the mesh moves."""
        system, geometry = self.system, self.system.coefficients().unit
        if label not in self._places:
            self._places[label] = Place(system.form.trial, label)
        is_new = (place := self._places[label]).constrain(system.constraints)
        if is_new or on_any_rank(self._comm, self._closed[label][0] is not geometry):
            self._closed[label] = geometry, [place.embedded(z) for z in find(place)]
        return self._closed[label][1]

    def _motions(self, place: Place) -> list[Array]:
        V = place.space
        if None in Layout.of(V, built_in=True).components:
            return []
        is_solid = V.value_shape == (V.mesh.geometry.dim,) and V.mesh.geometry.dim > 1
        motions = rigid_motions(V, place.fixed, is_solid, place.bcs).others
        return columns_of(motions) if motions.size[1] <= MAX_SIZE else []

    def _is_held_by_derivatives(self, label: int) -> bool:
        """Whether a vector element has no mass term, and other fields see only its exact part."""
        coefficients = self.system.coefficients()
        fields = coefficients.groups.get(label, [])
        if len(fields) != 1 or coefficients.fields[fields[0]].definition.discontinuous:
            return False
        value = Quantity(fields[0], False)
        rows = [row for row, column in coefficients.pairs() if column == value]
        is_seen = any(coefficients.means(row, value).any() for row in rows if not row.derivative)
        return any(row.derivative for row in rows) and not on_any_rank(self._comm, is_seen)

    def _completed(self, z: Array, label: int, solve: Action) -> Array:
        """If the coupling has a weight, the kernel is a harmonic field plus an exact one."""
        if self._annihilated([z]):
            return z
        found = (z - solve(self.system.times(z))) * (self.system.fields == label)
        return found if norm(self._comm, found) > ACCURACY * norm(self._comm, z) else z

    def _annihilated(self, fields: list[Array]) -> list[Array]:
        """A basis of their sums that A takes to zero, and so do its terms without a derivative,
        which could be lost in the round-off of the others."""
        ties, forms = self.system.constraints, self._laws.survey.forms
        fields = self._null_sums(fields, self.system.times)
        return self._null_sums(
            fields, lambda z: ties.tested(forms.times((TRIAL,), ties.expand(+z)))
        )

    def _null_sums(self, fields: list[Array], times: Action) -> list[Array]:
        """Those for one action, with as few parts each as they can have. The image of a field with
        random signs gives the units, for it and for each equation."""
        if not fields:
            return []
        labels, weights, comm = self.system.fields, self._scales.rows, self._comm
        signs = np.sign(random_vector(len(labels), comm.rank))
        terms = np.array([norms_by_label(comm, weights * times(signs * z), labels) for z in fields])
        units = np.where(terms.any(axis=1), terms.max(axis=1), 1)
        rows = weights / np.where(terms.any(axis=0), (terms.T / units).max(axis=1), 1)[labels]
        images = np.linalg.qr(np.transpose([rows * times(z) for z in fields]) / units, "r")
        images, kept, sums = np.vstack(comm.allgather(images)), list[int](), []
        limit = SLACK * RTOL if self.is_harmonic else NOISE  # Harmonic fields come from solves.
        for i, z in enumerate(fields):
            shares = np.linalg.lstsq(images[:, kept], images[:, i])[0]
            if np.linalg.norm(images[:, i] - images[:, kept] @ shares) > limit:
                kept.append(i)
                continue
            shares *= (np.abs(shares) > RTOL) * units[i] / units[kept]
            sums.append(z - sum(c * fields[j] for c, j in zip(shares, kept, strict=True)))
        return sums

    def _mass(self, z: Array) -> Array:
        """The L2 products of a field with the basis functions, before any are tied."""
        z, load = self.system.constraints.expand(z.copy()), np.zeros(len(z), SCALAR)
        for place in self._places.values():
            if on_any_rank(self._comm, z[place.places].any()):
                set_owned(u := fem.Function(place.space), z[place.places])
                product = ufl.inner(u, ufl.TestFunction(place.space)) * ufl.dx
                load[place.places] = read(assemble_vector(product))
        return load
