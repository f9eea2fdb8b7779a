"""The analysis of a form, kept in the JIT cache under the form's signature.

For a small problem, UFL's passes take longer than the solve. The stored analysis refers to the
functions and constants by their numbers in the form, so it serves every form of that signature.
"""

import hashlib
import io
import pickle
from functools import cache
from pathlib import Path
from typing import Any

import basix
import ufl
from dolfinx.mesh import Mesh

from ...fem.compiling import within_nesting_limit
from ...fem.types import SCALAR
from .. import analysis
from ..analysis.fields import Layout
from ..analysis.program import Foreign, Source, needed
from ..analysis.quadrature import Rule, make_rule
from ..analysis.routing import Analysis, Routing
from ..generation.jit import build_once, stored


@within_nesting_limit()
def analysed(form: ufl.Form, layouts: tuple[Layout, ...], mesh: Mesh, folder: Path) -> Analysis:
    """That of `Routing`. It is stored unless FFCx has a part in it. Nothing here communicates."""
    path = folder / f"form_{_key(form, mesh)}.pickle"
    owners = [mesh, *_terminals(form)]
    if known := stored(path):
        return _Reader(known, owners).load()[1]
    found = Routing(form, layouts, mesh).analysis
    values = needed(value for term in found.fast for value in term.pointwise.results())
    if not found.slow and not any(isinstance(value.origin, Foreign) for value in values):
        # With the operands first, pickle does not have to recurse.
        _Writer(content := io.BytesIO(), owners).dump((values, found))
        build_once(path, lambda scratch: scratch.write_bytes(content.getvalue()))
    return found


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, owners: list[Any]) -> None:
        super().__init__(file)
        self._numbers = {id(owner): number for number, owner in enumerate(owners)}

    def persistent_id(self, part: Any) -> Any:
        if isinstance(part, Source):
            return "source", self._numbers[id(part.owner)]
        if isinstance(part, Rule):
            return "rule", part.recipe
        return ("owner", self._numbers[id(part)]) if id(part) in self._numbers else None


class _Reader(pickle.Unpickler):
    def __init__(self, path: Path, owners: list[Any]) -> None:
        super().__init__(io.BytesIO(path.read_bytes()))
        self._owners, self._sources = owners, dict[int, Source]()

    def persistent_load(self, name: tuple[str, Any]) -> Any:
        kind, which = name
        if kind == "rule":
            return make_rule(*which)
        if kind == "source" and which not in self._sources:
            self._sources[which] = Source.of(self._owners[which])
        return (self._sources if kind == "source" else self._owners)[which]


def _terminals(form: ufl.Form) -> list[Any]:
    return [*form.coefficients(), *form.constants()]


def _key(form: ufl.Form, mesh: Mesh) -> str:
    """All that the analysis depends on."""
    kinds = [(type(term).__name__, getattr(term, "dtype", None)) for term in _terminals(form)]
    data = [type(integral.subdomain_data()).__name__ for integral in form.integrals()]
    is_own = [domain == mesh.ufl_domain() for domain in ufl.domain.extract_domains(form)]
    parts = form.signature(), kinds, data, is_own, SCALAR, mesh.geometry.x.dtype, _version()
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _version() -> str:
    sources = [Path(__file__), *sorted(Path(analysis.__file__).parent.glob("*.py"))]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"{digest} {ufl.__version__} {basix.__version__}"
