"""What defines an element, and its basis in Basix's order and in vector components."""

from dataclasses import dataclass
from functools import lru_cache
from math import comb

import basix
import numpy as np
import numpy.typing as npt

from ..exterior import Form, Matrix, Space
from ..exterior.barycentric import tabulate_bernstein
from ..exterior.indices import Face
from ..exterior.linalg import identity
from ..exterior.matrices import bernstein_matrix, face_ranges

CELLS = {"interval": 1, "triangle": 2, "tetrahedron": 3}

FAMILIES = {
    # name: (family of the paper, the derivative that the proxy field has)
    "P": ("P", "grad"),
    "N1curl": ("P-", "curl"),
    "N2curl": ("P", "curl"),
    "RT": ("P-", "div"),
    "BDM": ("P", "div"),
    "DG": ("P", None),
}


def simplex_cell(dim: int) -> basix.CellType:
    """Basix's interval, triangle or tetrahedron."""
    return basix.CellType[list(CELLS)[dim - 1]]


def natural_form_degree(derivative: str | None, n: int) -> int:
    """The degree of the forms whose d is the given derivative."""
    return {"grad": 0, "curl": 1, "div": n - 1, None: n}[derivative]


@dataclass(frozen=True)
class Definition:
    """An element without blocks. Each element has one definition, however it was asked for."""

    family: str
    cell: str
    degree: int
    scaling: str = "bernstein"
    discontinuous: bool = False
    dtype: str = "float64"

    @property
    def n(self) -> int:
        """The dimension of the cell."""
        return CELLS[self.cell]

    @property
    def proxy(self) -> str | None:
        """For a vector element "curl" or "div", and None for a scalar one."""
        derivative = FAMILIES[self.family][1]
        return None if derivative == "grad" else derivative

    @property
    def k(self) -> int:
        """The form degree."""
        return natural_form_degree(FAMILIES[self.family][1], self.n)

    @property
    def space(self) -> Space:
        """The space of the paper."""
        return Space(FAMILIES[self.family][0], self.n, self.k, self.degree, scaling=self.scaling)

    @property
    def potential(self) -> "Definition":
        """For a vector element, the one whose derivatives are its fields with du = 0."""
        degree = self.degree + (FAMILIES[self.family][0] == "P")
        return Definition("P" if self.k == 1 else "N1curl", self.cell, degree)

    @property
    def entities(self) -> list[list[Face]]:
        """The faces of each dimension, in Basix's order."""
        return [[tuple(face) for face in faces] for faces in basix.topology(self.cell_type)]

    @property
    def cell_type(self) -> basix.CellType:
        """The cell for Basix."""
        return basix.CellType[self.cell]


@lru_cache(maxsize=256)
def face_dofs(definition: Definition) -> dict[Face, range]:
    """The element's basis functions that come from each face, even if it is discontinuous."""
    basis, ranges, start = definition.space.basis, {}, 0
    for faces in definition.entities:
        for face in faces:
            ranges[face] = range(start, start + len(basis.get(face, ())))
            start = ranges[face].stop
    return ranges


def has_trace(definition: Definition, facet: int) -> npt.NDArray[np.bool_]:
    """Which basis functions have a trace on a facet: those of the faces in its closure."""
    vertices = set(definition.entities[-2][facet])
    dofs = face_dofs(definition)
    return np.repeat([set(face) <= vertices for face in dofs], list(map(len, dofs.values())))


@lru_cache(maxsize=256)
def ordering(definition: Definition) -> Matrix:
    """The permutation from the element's coefficients to coordinates in `definition.space`."""
    dofs, size = face_dofs(definition), definition.space.dim
    ranges = face_ranges(definition.space)
    entries = {pair: 1 for f in ranges for pair in zip(ranges[f], dofs[f], strict=True)}
    return Matrix((size, size), entries)


def proxy_matrix(n: int, k: int, proxy: str | None) -> Matrix:
    """The signed permutation from the components dx_I of a k-form to those of its proxy."""
    if proxy == "div" and k == n - 1:
        # The field u stands for (dx_1 ∧ ... ∧ dx_n)⌟u.
        return Matrix((n, n), {(i, n - 1 - i): (-1) ** i for i in range(n)})
    return identity(comb(n, k))


@lru_cache(maxsize=64)
def bernstein_coefficients(
    definition: Definition, derivative: bool = False
) -> npt.NDArray[np.float64]:
    """The reference basis in scalar Bernstein polynomials, with axes (component, α, function).

    With `derivative`, the gradient, curl or divergence of the basis, of one degree less.
    """
    n, basis = definition.n, definition.space.basis
    forms = [form for face in face_dofs(definition) for form in basis.get(face, ())]
    proxy, degree = definition.proxy, definition.degree
    if derivative:
        if definition.k == n:
            # The identity map treats an n-form as the function in front of dx_1 ∧ ... ∧ dx_n.
            forms = [Form(n, 0, {(a, ()): c for (a, _), c in f.terms.items()}) for f in forms]
        forms = [f.d() for f in forms]
        proxy = proxy and "div"
        degree = max(degree - 1, 0)
    table = bernstein_matrix(forms, degree).toarray(float)
    signs = proxy_matrix(n, forms[0].k, proxy).toarray(float)
    return np.tensordot(signs, table.reshape(len(signs), -1, len(forms)), axes=1)


def tabulate(definition: Definition, points: npt.NDArray[np.float64]) -> npt.NDArray[np.float64]:
    """The reference basis, with axes (component, point, function)."""
    return tabulate_bernstein(definition.degree, points) @ bernstein_coefficients(definition)
