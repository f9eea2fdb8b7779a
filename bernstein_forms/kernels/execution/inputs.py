"""Noticing that the values in a form have changed."""

from typing import Any

import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

from ...fem.types import Expr


class Inputs:
    """The coefficients, constants and mesh coordinates of some forms or expressions."""

    def __init__(self, domains: list[ufl.Mesh], *expressions: Expr) -> None:
        def found(kind: type) -> list[Any]:
            return list({term: None for e in expressions for term in extract_type(e, kind)})

        self._arrays = [domain.ufl_cargo().geometry.x for domain in domains]
        self._arrays += [function.x.array for function in found(ufl.Coefficient)]
        self._arrays += [constant.value for constant in found(ufl.Constant)]
        self._seen: list[bytes] | None = None

    def have_changed(self) -> bool:
        """Whether any differs on this rank from the last call. True on the first."""
        seen = self._seen
        self._seen = [np.asarray(array).tobytes() for array in self._arrays]
        return seen != self._seen
