"""A problem's share of PETSc's options database."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from itertools import count

from petsc4py import PETSc

from .types import Settings

# PETSc's own factorisations take a pivot below an absolute limit for zero.
DEFAULTS = {f"{inner}pc_factor_zeropivot": 1e-200 for inner in ("", "sub_", "redundant_")}

_numbers = count()


class Options:
    """The options under one prefix. Those given win over the database's, and those over ours."""

    def __init__(self, prefix: str | None, given: Settings | None) -> None:
        self.prefix = prefix or f"bernstein_{next(_numbers)}_"
        self._given = {key.lstrip("-"): value for key, value in (given or {}).items()}

    def has(self, key: str) -> bool:
        """Whether an option is set, with a value or without."""
        return key in self._given or key in PETSc.Options(self.prefix)

    def get(self, key: str) -> str:
        """The value of an option, or "" if it is not set."""
        if key in self._given:
            return str(self._given[key])
        return str(PETSc.Options(self.prefix).getString(key, ""))

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Put the options in the database for a while. PETSc reads some only late."""
        with _added(self.prefix, self._given), default_options(self.prefix, DEFAULTS):
            yield


def default_options(prefix: str, values: Settings) -> AbstractContextManager[None]:
    """For a while, set those options that the database does not have."""
    database = PETSc.Options(prefix)
    return _added(prefix, {key: value for key, value in values.items() if key not in database})


@contextmanager
def _added(prefix: str, values: Settings) -> Iterator[None]:
    database = PETSc.Options(prefix)
    earlier = {key: database.getString(key) for key in values if key in database}
    for key, value in values.items():
        database[key] = value
    try:
        yield
    finally:
        for key in values:
            del database[key]
        for key, value in earlier.items():
            database[key] = value
