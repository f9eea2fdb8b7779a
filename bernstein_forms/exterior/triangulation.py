"""The assembled spaces on a simplicial triangulation of any dimension: sections 3.3 and 4."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from .form import Form
from .indices import Face, as_face
from .linalg import Matrix
from .matrices import derivative_matrix
from .space import Space
from .terms import Number

MAX_LOCAL_FORMS = 1_000_000
"""Bound on the number of cells times the dimension of the space on a cell."""


class GlobalSpace:
    """P_r Λ^k or P_r^- Λ^k on a triangulation, with the local basis of section 9.

    Every face and cell is oriented by increasing vertex numbers, so neighbours agree.

    Args:
        family: "P" or "P-".
        cells: The vertex numbers of each n-simplex, in any order.
        k: The form degree.
        r: The polynomial degree.
        scaling: As for `Space`.

    Attributes:
        cells: The cells, each with its vertices sorted.
        faces: For each face that has basis forms, their global indices.
        dim: The dimension of the space.
    """

    def __init__(
        self,
        family: str,
        cells: Iterable[Iterable[int]],
        k: int,
        r: int,
        *,
        scaling: str = "bernstein",
    ) -> None:
        self.cells = tuple(as_face(tuple(cell)) for cell in cells)
        sizes = sorted({len(cell) for cell in self.cells})
        if len(sizes) != 1:
            raise ValueError(f"Give one or more cells of one size, got cells of sizes {sizes}.")
        if len(set(self.cells)) < len(self.cells):
            raise ValueError("The triangulation lists a cell twice.")
        self._local = Space(family, sizes[0] - 1, k, r, scaling=scaling)
        if len(self.cells) * self._local.dim > MAX_LOCAL_FORMS:
            raise ValueError(
                f"The space is too large: {len(self.cells):,} cells with {self._local.dim:,} "
                f"forms each, and their product may be {MAX_LOCAL_FORMS:,} at most."
            )
        sized = [(face, len(forms)) for face, forms in self._local.basis.items()]
        counts = {tuple(cell[i] for i in face): n for face, n in sized for cell in self.cells}
        self.faces: dict[Face, range] = {}
        self.dim = 0
        for face in sorted(counts, key=lambda face: (len(face), face)):
            self.faces[face] = range(self.dim, self.dim + counts[face])
            self.dim += counts[face]

    def combine(self, coordinates: Sequence[Number]) -> dict[Face, Form]:
        """The form with the given coefficients, as its piece on each cell."""
        if len(coordinates) != self.dim:
            raise ValueError(f"The space needs {self.dim} coordinates, got {len(coordinates)}.")
        pieces = {cell: [coordinates[i] for i in self._indices(cell)] for cell in self.cells}
        return {cell: self._local.on(cell).combine(own) for cell, own in pieces.items()}

    def basis_form(self, index: int) -> dict[Face, Form]:
        """One basis form, as its piece on each cell of its support (4.6)."""
        if not 0 <= index < self.dim:
            raise IndexError(f"There is no basis form {index} in a space of dimension {self.dim}.")
        face, indices = next(item for item in self.faces.items() if index in item[1])
        support = [cell for cell in self.cells if set(face) <= set(cell)]
        return {cell: self._local.on(cell).basis[face][indices.index(index)] for cell in support}

    def derivative_matrix(self, target: GlobalSpace) -> Matrix:
        """The matrix of d into another space on the same triangulation."""
        if set(target.cells) != set(self.cells):
            raise ValueError("The two spaces live on different triangulations.")
        local = derivative_matrix(self._local, target._local).entries
        entries = {}
        for cell in self.cells:
            # Cells that share an entry agree on it, because d commutes with the trace.
            rows, columns = target._indices(cell), self._indices(cell)
            entries.update({(rows[i], columns[j]): c for (i, j), c in local.items()})
        return Matrix((target.dim, self.dim), entries)

    def _indices(self, cell: Face) -> list[int]:
        return [i for face in self._local.basis for i in self.faces[tuple(cell[v] for v in face)]]
