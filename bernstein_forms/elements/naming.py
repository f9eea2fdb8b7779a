"""From the names that users give, Basix's or the paper's, to a checked definition."""

from difflib import get_close_matches
from typing import Any

import basix
import numpy as np
import numpy.typing as npt

from ..exterior.indices import whole_number
from ..exterior.space import check_scaling
from .definition import CELLS, FAMILIES, Definition

ALIASES = {
    "P": ("Lagrange", "CG"),
    "N1curl": ("N1E", "Nedelec 1st kind H(curl)"),
    "N2curl": ("N2E", "Nedelec 2nd kind H(curl)"),
    "RT": ("Raviart-Thomas", "N1F", "N1div", "Nedelec 1st kind H(div)"),
    "BDM": ("Brezzi-Douglas-Marini", "N2F", "N2div", "Nedelec 2nd kind H(div)"),
    "DG": ("DP", "DQ"),
    "P-": (),
}
NAMES = {alias: name for name, aliases in ALIASES.items() for alias in (name, *aliases)}
INTERVAL_NAMES = {"Q": "P", "DPC": "DG"}


def max_degree(family: str, cell: str, scaling: str, dtype: str) -> int:
    """The highest degree on offer. The manual's page on accuracy has the measurements."""
    if dtype == "float32":
        return 6
    if family == "P" and CELLS[cell] > 1:
        # Past this, round-off hides from Basix that the DOF transformations are permutations.
        return 10 if scaling == "bernstein" else 11 - CELLS[cell]
    return 12 if CELLS[cell] == 3 else 15


def define(
    family: str | basix.ElementFamily,
    cell: Any,
    degree: int,
    form_degree: int | None = None,
    proxy: str | None = None,
    scaling: str = "bernstein",
    discontinuous: bool = False,
    dtype: npt.DTypeLike | None = None,
) -> Definition:
    """The definition of the element that these arguments of `element` ask for."""
    cell, real = cell_name(cell), _real_type(dtype)
    name, broken = family_name(family, CELLS[cell])
    degree = whole_number("The degree", degree)
    check_scaling(scaling)
    if name in ("P", "P-"):
        name, degree = _from_form_degree(name, CELLS[cell], degree, form_degree, proxy)
    elif name != "DG" and cell == "interval":
        raise ValueError(
            f'"{name}" needs a triangle or a tetrahedron. Intervals have "P" and "DG".'
        )
    discontinuous = bool(discontinuous or broken or name == "DG")
    natural = Definition(name, cell, degree)
    if form_degree not in (None, natural.k):
        raise ValueError(
            f'"{name}" on a {cell} has form_degree {natural.k}, got {form_degree!r}. '
            'Leave form_degree out, or use the family "P" or "P-".'
        )
    if proxy not in (None, natural.proxy):
        valid = f'only the proxy "{natural.proxy}"' if natural.proxy else "no proxy"
        raise ValueError(
            f'"{name}" on a {cell} has {valid}, got {proxy!r}. '
            'The choice of "curl" or "div" is for "P" and "P-" with form_degree=1 on triangles.'
        )
    if name == "P" and discontinuous:
        name = "DG"
    if degree == 0 and name != "DG":
        raise ValueError(
            f'"{name}" needs degree >= 1, got 0. Its lowest-order element is degree 1, '
            'and only "DG" has degree 0.'
        )
    if degree > (limit := max_degree(name, cell, scaling, real)):
        raise ValueError(
            f'Degree {degree} is too high: "{name}" on a {cell} goes up to degree {limit} in '
            f"{real} with {scaling} scaling, the limit of its tested accuracy."
        )
    return Definition(name, cell, degree, scaling, discontinuous, real)


def family_name(family: str | basix.ElementFamily, n: int) -> tuple[str, bool]:
    """The usual name of a family, and whether the given name makes it discontinuous."""
    text = str(getattr(family, "name", family))
    bare = text.removeprefix("Discontinuous ")
    names = NAMES | INTERVAL_NAMES if n == 1 else NAMES
    if bare not in names:
        lower = {name.lower(): name for name in names}
        close = get_close_matches(bare.lower(), lower, n=1)
        hint = f' Did you mean "{lower[close[0]]}"?' if close else ""
        raise ValueError(
            f'Unknown family "{text}".{hint} Choose from {", ".join(FAMILIES)}, '
            "or P or P- with a form degree."
        )
    return names[bare], bare != text


def cell_name(cell: Any) -> str:
    """The name of a cell given as a string, or as Basix, DOLFINx or UFL holds it."""
    name = getattr(cell, "cellname", getattr(cell, "name", cell))
    if not isinstance(name, str) or name not in CELLS:
        raise ValueError(
            f"Bernstein forms live on simplices, got the cell {name!r}. "
            f"Choose from {', '.join(CELLS)}."
        )
    return name


def _from_form_degree(
    family: str, n: int, degree: int, form_degree: int | None, proxy: str | None
) -> tuple[str, int]:
    """Basix's name and degree for P_r Λ^k or P_r^- Λ^k."""
    if family == "P-" and form_degree is None:
        raise ValueError(f'"P-" needs a form_degree, from 0 to {n}.')
    k = 0 if form_degree is None else whole_number("form_degree", form_degree)
    if k > n:
        raise ValueError(f"There are no {k}-forms in dimension {n}. Choose form_degree 0 to {n}.")
    if family == "P-" and degree == 0:
        raise ValueError('"P-" needs degree >= 1, got 0. The Whitney forms are degree 1.')
    if k == 0:
        return "P", degree
    if k == n:
        return "DG", degree - (family == "P-")
    if k == 1 and (n > 2 or proxy != "div"):
        return ("N1curl" if family == "P-" else "N2curl"), degree
    return ("RT" if family == "P-" else "BDM"), degree


def _real_type(dtype: npt.DTypeLike | None) -> str:
    name = np.dtype(np.float64 if dtype is None else dtype).name
    if name not in ("float32", "float64"):
        raise ValueError(
            f"dtype must be float32 or float64, got {name}. It is the type of the mesh geometry: "
            "complex functions use a real element."
        )
    return name
