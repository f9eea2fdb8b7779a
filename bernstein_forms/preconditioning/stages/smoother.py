"""Jacobi's method in the low-energy frame."""

import numpy as np

from ...fem.parallel import on_any_rank
from ...fem.types import Array
from ...fem.vectors import random_vector
from ..functions.boundary import Boundary
from ..functions.frames import joined, massive_frame, massless_frame, stiff_frame
from ..functions.stored import stored_frame
from ..functions.subspace import Subspace
from ..inspection.model import Model
from ..inspection.tensors import trace
from .hard_cells import SLIVER

FRAMES = (stiff_frame, massive_frame, massless_frame)
BOUNDARY_DEGREE = 5
"""From this degree on, an impedance term outweighs the mass of the closed forms at the boundary,
and its cells need the massive frame too."""


class Smoother:
    """Stores one number for each function. All methods are collective.

    Attributes:
        weights: The inverse energies of the owned functions, or zero for those left out.
    """

    def __init__(self) -> None:
        self._kinds: list[int] = []

    def update(self, model: Model, boundary: Boundary, solved: Array, in_range: bool) -> None:
        """Take a definite model, its conditions, and the local DOFs that are left to factors.

        A function that reaches beyond those stays. Some belong to an entity without DOFs, such as
        the gradient at a vertex, and nothing else could stand in for them.
        `in_range` promises that all loads are in the range of the form's matrix.
        """
        cells = model.cells
        comm = model.cells.mesh.comm
        wanted = _frames_of_cells(model, in_range)
        kinds = [kind for kind in range(len(FRAMES)) if on_any_rank(comm, wanted[:, kind].any())]
        if kinds != self._kinds:
            frames = [stored_frame(FRAMES[i], cells.definition, comm, cells.cache) for i in kinds]
            frame, origins = joined(frames, list(map(len, cells.definition.entities)))
            self._space = Subspace(cells, frame)
            self._origins = np.array(kinds)[origins]
            self._kinds = kinds
        space, fixed = self._space, boundary.fixed
        space.tie(boundary.rules)
        is_free = ~space.touching(fixed) | space.holding(~fixed)
        is_used = (is_free & space.touching(~(fixed | solved)))[: space.owned]
        is_used &= ~space.ties.is_image
        if len(kinds) > 1:  # An entity gets the frames that its cells want.
            votes = wanted[:, self._origins, None].repeat(cells.copies, axis=2)
            is_used &= space.summed(1.0 * votes) != 0
        # Functions overlap more on a distorted cell. If they kept their weights, a few such cells
        # would set the damping for all, or escape the estimate of the largest eigenvalue.
        # The same goes for a cell on which a function may have more energy than the mean gives it.
        self._caution = np.minimum(model.distortions, SLIVER) ** 0.2
        self._caution *= np.where(model.rough, 1, model.peaks) ** 0.5
        self._sizes = np.where(is_used, self._energies(model).real, 1)
        self.weights = is_used / self._sizes

    def turn_to(self, model: Model) -> None:
        """Give the weights the signs or phases of a model whose magnitude they were made for."""
        ratios = self._energies(model) / self._sizes
        # A function near its resonance has almost no energy, and must not get a huge weight.
        self.weights = self.weights * np.sign(ratios).conj() / np.maximum(np.abs(ratios), 0.5)

    def apply(self, weights: Array, residual: Array, result: Array) -> None:
        """Set the owned part of `result` to Jacobi's step with some weights."""
        coefficients = self._space.restrict(residual)
        coefficients *= weights
        self._space.prolong(result)

    def random_function(self, result: Array) -> None:
        """Set the owned part of `result` to a seeded sum of all functions, with like energies."""
        space = self._space
        signs = random_vector(space.owned, space.cells.mesh.comm.rank)
        space.coefficients[: space.owned] = signs * np.sqrt(np.abs(self.weights))
        space.prolong(result)

    def _energies(self, model: Model) -> Array:
        space = self._space
        dtype = np.result_type(*(term.tensors for term in model.terms))
        energies = np.zeros((len(model.rough), space.columns.shape[1], model.cells.copies), dtype)
        for chosen, values in model.integrals(space.frame.matrix, _diagonal):
            energies[chosen] += np.einsum("cffj->cjf", values)
        return space.summed(energies * self._caution[:, None, None])


def _frames_of_cells(model: Model, in_range: bool) -> Array:
    """Whether each owned cell wants each frame. Where β h²/α is near r², it wants both."""
    mass, stiffness = (np.abs(trace(part)) / len(part) for part in model.on_equilateral)
    definition = model.cells.definition
    if definition.discontinuous:
        return np.tile([True, False, False], (len(mass), 1))
    if definition.proxy and in_range and model.is_massless and not model.terms[2:]:
        return np.tile([False, False, True], (len(mass), 1))
    even = definition.degree**2 * stiffness
    is_massive = mass > even
    if definition.proxy and definition.degree >= BOUNDARY_DEGREE:
        for term in model.terms[2:]:
            is_massive[term.cells] = True
    return np.column_stack([mass <= 4 * even, is_massive, np.zeros_like(is_massive)])


def _diagonal(root: Array) -> Array:
    return np.einsum("apj,bpj->abj", root, root)
