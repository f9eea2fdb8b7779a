"""A problem's share of PETSc's options database."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import count
from typing import Any

from petsc4py import PETSc

# PETSc's own factorisations take a pivot below an absolute limit for zero.
DEFAULTS = {f"{inner}pc_factor_zeropivot": 1e-200 for inner in ("", "sub_", "redundant_")}

_numbers = count()


class Options:
    """The options under one prefix. Those given win over the database's, and those over ours."""

    def __init__(self, prefix: str | None, given: Mapping[str, Any] | None) -> None:
        self.prefix = prefix or f"bernstein_{next(_numbers)}_"
        self._given = {key.lstrip("-"): value for key, value in (given or {}).items()}

    def get(self, key: str) -> str:
        """The value of an option, or "" if it is not set."""
        if key in self._given:
            return str(self._given[key])
        return str(PETSc.Options(self.prefix).getString(key, ""))

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Put the given options in the database for a while. PETSc reads some only late."""
        database = PETSc.Options(self.prefix)
        added = {key: value for key, value in DEFAULTS.items() if key not in database} | self._given
        earlier = {key: database.getString(key) for key in added if key in database}
        for key, value in added.items():
            database[key] = value
        try:
            yield
        finally:
            for key in added:
                del database[key]
            for key, value in earlier.items():
                database[key] = value
