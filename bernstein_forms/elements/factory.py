"""The public factory for UFL elements."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import basix
import numpy.typing as npt
from ufl import AbstractFiniteElement

from .naming import define
from .ufl_elements import wrap


def element(
    family: str | basix.ElementFamily,
    cell: Any,
    degree: int,
    *,
    form_degree: int | None = None,
    proxy: str | None = None,
    scaling: str = "bernstein",
    discontinuous: bool = False,
    shape: tuple[int, ...] | None = None,
    symmetry: bool | None = None,
    dtype: npt.DTypeLike | None = None,
) -> AbstractFiniteElement:
    """A UFL element in the Bernstein basis, to use wherever `basix.ufl.element(...)` goes.

    Args:
        family: "P", "N1curl", "N2curl", "RT", "BDM", "DG", or an alias that Basix accepts.
            With `form_degree`, "P" is P_r Λ^k and "P-" is P_r^- Λ^k.
        cell: "interval", "triangle" or "tetrahedron", or such a Basix, DOLFINx or UFL cell.
        degree: The degree, counted as Basix counts it.
        form_degree: k, for the families "P" and "P-".
        proxy: For 1-forms on triangles, "curl" (the default) or "div".
        scaling: "bernstein" multiplies λ^α by |α|!/α!, and "monomial" leaves it alone.
        discontinuous: Keep the basis, and give all its DOFs to the cell. "P" becomes "DG".
        shape: Repeat a scalar element for each component of this shape.
        symmetry: Make a square `shape` symmetric.
        dtype: The type of the mesh geometry: float64 (the default) or float32.
    """
    definition = define(family, cell, degree, form_degree, proxy, scaling, discontinuous, dtype)
    own_shape = (definition.n,) if definition.proxy else ()
    shape = own_shape if shape is None else _checked_shape(shape)
    if shape != own_shape and definition.proxy:
        raise ValueError(
            f'"{definition.family}" has the shape {own_shape}, got {shape}. Only "P" and "DG" take '
            "another; use basix.ufl.mixed_element for several copies of a vector element."
        )
    if symmetry and (len(shape) != 2 or shape[0] != shape[1]):
        raise ValueError(f"symmetry needs a square shape such as (2, 2), got {shape}.")
    return wrap(definition, None if shape == own_shape else shape, bool(symmetry))


def _checked_shape(shape: Iterable[int]) -> tuple[int, ...]:
    is_sequence = isinstance(shape, tuple | list)
    if is_sequence and all(isinstance(s, Integral) and int(s) > 0 for s in shape):
        return tuple(map(int, shape))
    raise ValueError(f"shape must be a tuple of positive integers, got {shape!r}.")
