"""Which of the fields on a file's cells holds their groups."""

from typing import Any

import numpy as np
import numpy.typing as npt

from .contents import NO_GROUP, Integers

KNOWN = ("gmsh:physical", "CellEntityIds", "medit:ref", "nastran:ref", "netgen:index", "su2:tag")
"""Fields of groups, in which a number under 1 stands for none."""
OTHERS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds", "obj:group_ids")


def choose_labels(fields: dict[str, npt.NDArray[Any]], count: int, warnings: list[str]) -> Integers:
    """The groups of so many elements, from a field that is known for them or holds integers."""
    fields = {name: values.ravel() for name, values in fields.items() if values.size == count}
    for name in KNOWN:
        if name in fields:
            return np.where(fields[name] > 0, fields[name], NO_GROUP).astype(np.int64)
    names = [n for n, values in fields.items() if values.dtype.kind in "iu" and n not in OTHERS]
    if len(names) > 1:
        warnings.append(f"of the integer fields {', '.join(names)}, the first gives the tags.")
    return fields[names[0]] if names else np.full(count, NO_GROUP)
