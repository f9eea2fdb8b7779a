"""Which of the fields on a file's cells holds their groups."""

from typing import Any

import numpy as np
import numpy.typing as npt

from .contents import NO_GROUP, Integers, are_whole, check_tags, whole_numbers

KNOWN = ("gmsh:physical", "CellEntityIds", "medit:ref", "nastran:ref", "netgen:index", "su2:tag")
"""Fields of groups, in which a number under 1 stands for none."""
OTHERS = ("gmsh:geometrical", "vtkGhostType", "vtkOriginalCellIds", "obj:group_ids")


def choose_labels(fields: dict[str, npt.NDArray[Any]], count: int, warnings: list[str]) -> Integers:
    """The groups of so many elements, from a field that is known for them or holds integers."""
    for name, values in fields.items():  # A vector on each cell is no field of groups.
        if (values.dtype.kind in "iu" or name in KNOWN) and count and values.size % count:
            raise ValueError(f'its field "{name}" has {values.size} values for {count} elements.')
    fields = {n: v.ravel() for n, v in fields.items() if v.size == count and n not in OTHERS}
    for name in KNOWN:
        if name in fields:
            check_tags(values := fields[name])
            return np.where(values > 0, whole_numbers(values, f'its field "{name}"'), NO_GROUP)
    names = [name for name, values in fields.items() if values.dtype.kind in "iu"]
    if len(names) > 1:
        warnings.append(f"of the integer fields {', '.join(names)}, the first gives the tags.")
    if names:
        check_tags(fields[names[0]])
        return fields[names[0]].astype(np.int64)
    for name in (name for name, values in fields.items() if values.any() and are_whole(values)):
        warnings.append(f'the field "{name}" is stored as floats, and so gives no tags.')
    return np.full(count, NO_GROUP)
