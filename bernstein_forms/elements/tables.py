"""FFCx's tables of basis functions keep their small entries, in forms that hold a custom element.

By default FFCx rounds entries below 1e-9 to zero. Bernstein polynomials have many such values, and
without them errors stall, at 1e-6 for degree 8. An element has no way to ask for other tolerances,
so this wraps FFCx's entry points. They put the tolerances into the key of the JIT cache. Forms on
built-in elements pass through unchanged.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cache, wraps
from importlib.util import find_spec
from typing import Any

import ufl
from ufl.algorithms.analysis import extract_elements, extract_sub_elements

FFCX_DEFAULTS = {"table_atol": 1e-9, "table_rtol": 1e-6}
ROUND_OFF = 1e-14

FORM_COMPILER_OPTIONS: dict[str, Any] = dict.fromkeys(FFCX_DEFAULTS, ROUND_OFF)
"""FFCx's options for tables that are exact to round-off. Our elements get them unasked."""


@cache
def keep_small_entries() -> None:
    """From now on, in this process. Elements can be made without FFCx."""
    if find_spec("ffcx"):
        from ffcx import compiler
        from ffcx.codegeneration import jit

        jit.compile_forms = _with_exact_tables(jit.compile_forms)
        jit.compile_expressions = _with_exact_tables(jit.compile_expressions)
        compiler.compile_ufl_objects = _with_exact_tables(compiler.compile_ufl_objects)


def exact_options(options: Mapping[str, Any] | None, atol: float = ROUND_OFF) -> dict[str, Any]:
    """FFCx's options, with exact tables unless the user has chosen, here or in FFCx's files."""
    from ffcx.options import FFCX_DEFAULT_OPTIONS, get_options

    merged = get_options(dict(options or {}))
    for name, value in {"table_atol": atol, "table_rtol": ROUND_OFF}.items():
        # Only a default is that very object, even if the user has asked for the same number.
        is_default = merged[name] is FFCX_DEFAULT_OPTIONS[name][1] == FFCX_DEFAULTS[name]
        if is_default or merged[name] is ROUND_OFF:
            merged[name] = value
    return merged


def _with_exact_tables(compile_objects: Callable[..., Any]) -> Callable[..., Any]:
    """Any custom element counts, since one that Basix makes by enriching ours has no other mark."""

    @wraps(compile_objects)
    def compile_exactly(objects: list[Any], options: Any = None, *rest: Any, **named: Any) -> Any:
        elements = list(_elements(objects))
        if any(element.is_custom_element for element in elements):
            scalings = [e.definition.scaling for e in elements if hasattr(e, "definition")]
            # Without its factor, all of a basis function may be small.
            options = exact_options(options, 0.0 if "monomial" in scalings else ROUND_OFF)
        return compile_objects(objects, options, *rest, **named)

    return compile_exactly


def _elements(objects: list[Any]) -> Iterator[Any]:
    """Those of forms and of pairs (expression, points), with the parts of each."""
    for given in objects:
        if isinstance(given, ufl.Form):
            fields = *given.arguments(), *given.coefficients()
            yield from extract_sub_elements([field.ufl_element() for field in fields])
        elif isinstance(given, tuple):
            yield from extract_sub_elements(extract_elements(given[0]))
