"""Jacobi's method in the low-energy frame."""

import numpy as np

from .model import Model
from .reference import Array
from .sorting import SortedCells
from .subspace import Subspace


class Smoother:
    """Stores one number for each function. All methods are collective.

    Attributes:
        weights: The inverse energies of the owned functions, or zero for those left out.
    """

    def __init__(self, cells: SortedCells) -> None:
        self._space = Subspace(cells, cells.reference.frame)

    def update(self, model: Model, skipped: Array) -> None:
        """Take a model, and the local DOFs that need no smoothing."""
        space, copies = self._space, model.cells.copies
        dtype = np.result_type(*(term.tensors for term in model.terms))
        energies = np.zeros((len(model.rough), space.columns.shape[1], copies), dtype)
        for cells, values in model.integrals(space.frame.matrix, _diagonal):
            energies[cells] += np.einsum("cffj->cjf", values)
        is_used = (~space.touching(skipped) | space.holding(~skipped))[: space.owned]
        self.weights = is_used / np.where(is_used, space.summed(energies), 1)

    def correct(self, residual: Array, result: Array) -> None:
        """Set the owned part of `result`."""
        coefficients = self._space.restrict(residual)
        coefficients *= self.weights
        self._space.prolong(result)

    def random_function(self, result: Array) -> None:
        """Set the owned part of `result` to a seeded sum in which all functions have like energy."""
        space = self._space
        signs = np.random.default_rng(space.cells.mesh.comm.rank).random(space.owned) - 0.5
        space.vector.array[: space.owned] = signs * np.sqrt(np.abs(self.weights))
        space.prolong(result)


def _diagonal(root: Array) -> Array:
    return np.einsum("apj,bpj->abj", root, root)
