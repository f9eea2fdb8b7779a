"""The parts of a generated C file, other than its main loop."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import numpy.typing as npt

from ...fem.types import Array

C_TYPES: dict[Any, str] = {np.dtype(name): f"{name}_t" for name in ("uint16", "int32", "uint32")}
C_TYPES[np.dtype(np.float64)] = "double"


class Code:
    """Collects a kernel's data, helper functions and work arrays.

    Tables reach the kernel at run time, so that the source stays short and serves every facet.

    Attributes:
        data: The members of the struct `tables`, which the code knows as `t`.
        buffers: The lengths of the arrays of vectors.
    """

    def __init__(self) -> None:
        self.data: dict[str, Any] = {}
        self.buffers: dict[str, int] = {}
        self._tables: dict[tuple[str, bytes], str] = {}
        self._functions: dict[str, str] = {}

    def member(self, value: Array | int) -> str:
        """How the code refers to an array, which is not copied, or to a whole number."""
        self.data[name := f"m{len(self.data)}"] = value
        return f"t->{name}"

    def table(self, values: npt.ArrayLike, dtype: npt.DTypeLike = np.float64) -> str:
        """`member`, for a copy. Equal tables are shared."""
        array = np.ascontiguousarray(values, dtype)
        if (key := (array.dtype.char, array.tobytes())) not in self._tables:
            self._tables[key] = self.member(array)
        return self._tables[key]

    def buffer(self, name: str, length: int) -> str:
        """Declare an array of vectors."""
        self.buffers[name] = max(length, 1)
        return name

    def function(self, parameters: str, body: str, inline: bool = False) -> str:
        """The name of a function. Equal ones are shared, and compiled once."""
        kind = "static inline" if inline else "static __attribute__((noinline))"
        text = f"{kind} void @({parameters}) {{ {body} }}"
        return self._functions.setdefault(text, f"f{len(self._functions)}")

    def definitions(self) -> Iterator[str]:
        """The struct and the functions."""
        yield "typedef struct {"
        for name, value in self.data.items():
            if isinstance(value, np.ndarray):
                yield f"  const {C_TYPES.get(value.dtype, 'scalar')} *{name};"
            else:
                yield f"  int {name};"
        yield "} tables;"
        yield from (text.replace("@", name) for text, name in self._functions.items())


def linear_combinations(rows: Any, columns: Any, values: Any, vector: str) -> dict[int, str]:
    """For each row of a sparse matrix, its product with a C array, spelled out."""
    terms: dict[int, list[str]] = {}
    for row, column, value in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
        terms.setdefault(row, []).append(f"{value!r} * {vector}[{column}]")
    return {row: " + ".join(parts) for row, parts in terms.items()}
