"""Calling compiled C with NumPy arrays, by the names and types in its source."""

import ctypes
import re
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

NUMBERS = {"int": ctypes.c_int, "int64_t": ctypes.c_int64, "double": ctypes.c_double}
_INTEGERS = {f"{name}_t": np.dtype(name) for name in ("uint16", "int32", "uint32", "int64")}
ARRAYS: dict[str, np.dtype[Any]] = {**_INTEGERS, "double": np.dtype(np.float64)}
_BYTES = ctypes.c_char * 0


class Declaration(NamedTuple):
    """A parameter of a function, or a member of a struct."""

    kind: str
    name: str
    is_pointer: bool


class Library:
    """The functions of a source that return void or int64_t and are not static, as attributes.

    They take arguments by position or by name: a number, an array or None for a pointer, and a
    named tuple or the result of `struct` for a struct.
    """

    def __init__(self, path: Path, source: str, dtypes: Mapping[str, np.dtype[Any]]) -> None:
        self._handle, self._dtypes = ctypes.CDLL(str(path)), {**ARRAYS, **dtypes}
        source = re.sub(r"/\*.*?\*/", "", source, flags=re.DOTALL)
        self._structs: dict[str, tuple[type[ctypes.Structure], list[Declaration]]] = {}
        for body, name in re.findall(r"typedef struct \{([^}]*)\} (\w+);", source):
            members = [member for line in body.split(";")[:-1] for member in _declarations(line)]
            fields = tuple((member.name, self._ctype(member)) for member in members)
            self._structs[name] = _structure(name, fields), members
        found = re.findall(r"^(void|int64_t) (\w+)\(([^)]*)\)", source, re.MULTILINE)
        self._functions = {f: self._function(f, kind, _declarations(own)) for kind, f, own in found}

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name.startswith("_") or name not in self._functions:
            raise AttributeError(name)
        return self._functions[name]

    def struct(self, name: str, /, **values: Any) -> ctypes.Structure:
        """A struct, which keeps its arrays alive."""
        kind, members = self._structs[name]
        assert values.keys() == {member.name for member in members}, name
        made = kind(*(self._convert(values[member.name], member) for member in members))
        made.values = values
        return made

    def _function(self, name: str, result: str, parameters: list[Declaration]) -> Any:
        function = getattr(self._handle, name)
        function.argtypes = list(map(self._ctype, parameters))
        function.restype = NUMBERS.get(result)

        def call(*values: Any, **named: Any) -> Any:
            values += tuple(named[parameter.name] for parameter in parameters[len(values) :])
            return function(*map(self._convert, values, parameters))

        return call

    def _ctype(self, declaration: Declaration) -> Any:
        if declaration.is_pointer:
            return ctypes.c_void_p
        return NUMBERS.get(declaration.kind) or self._structs[declaration.kind][0]

    def _convert(self, value: Any, declaration: Declaration) -> Any:
        kind = declaration.kind
        if isinstance(value, np.ndarray):
            assert value.dtype == self._dtypes[kind] and value.flags.c_contiguous, declaration
            if value.flags.writeable:  # This takes a third of the time of NumPy's way.
                return ctypes.addressof(_BYTES.from_buffer(value))
            return value.ctypes.data
        if isinstance(value, tuple):
            return self.struct(kind, **value._asdict())  # type: ignore[attr-defined]
        if isinstance(value, ctypes.Structure) and declaration.is_pointer:
            return ctypes.addressof(value)
        return value


@cache
def _structure(name: str, fields: tuple[tuple[str, Any], ...]) -> type[ctypes.Structure]:
    """All libraries share the structs of the headers."""
    return type(name, (ctypes.Structure,), {"_fields_": fields})


@cache
def _declarations(text: str) -> list[Declaration]:
    """The names in `const int *a, *b` or `int a, double *b`."""
    found: list[Declaration] = []
    for part in text.split(","):
        *kind, name = (word for word in re.findall(r"\w+", part) if word != "const")
        found.append(Declaration(kind[0] if kind else found[-1].kind, name, "*" in part))
    return found
