"""The UFL elements. This is the only file that touches Basix's private classes."""

from dataclasses import asdict
from typing import Any

from basix.ufl import _BasixElement, _BlockedElement, _ElementBase, _ufl_pullback_from_enum

from .construction import create_basix_element
from .definition import Definition
from .tables import keep_small_entries

FORMAT = 1
"""Version of the order, sign and scale of the bases, and of the pickled form of an element."""


class BernsteinElement(_BasixElement):
    """A UFL element that is named, compared and pickled by its definition."""

    def __init__(self, definition: Definition) -> None:
        # The parent's constructor names a custom element by printing all its floats. That takes
        # seconds, and the name, which keys the JIT cache, then changes with round-off.
        self.definition = definition
        self._element = create_basix_element(definition)
        self._is_custom = True
        keep_small_entries()
        shape, pullback = self._element.value_shape, _ufl_pullback_from_enum(self._element.map_type)
        name, cell = _signature(definition), definition.cell
        _ElementBase.__init__(self, name, cell, tuple(shape), definition.degree, pullback)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BernsteinElement) and self.definition == other.definition

    def __hash__(self) -> int:
        return hash(self.definition)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, asdict(self.definition), None, False)

    @property
    def family_name(self) -> str:
        """The name that `element` takes. Basix's own would be "custom"."""
        family = self.definition.family
        return "Discontinuous " * (self.definition.discontinuous and family != "DG") + family

    def basix_hash(self) -> None:
        """None, which stops DOLFINx from comparing Basix's hash with that in a compiled form.

        That hash is of truncated floats, so another BLAS thread count can change it, and DOLFINx
        would refuse a valid cached form. The signature already holds the whole definition.
        """


class BlockedBernsteinElement(_BlockedElement):
    """A scalar element repeated for each component of a vector or tensor."""

    def __init__(self, definition: Definition, shape: tuple[int, ...], symmetry: bool) -> None:
        super().__init__(BernsteinElement(definition), shape, symmetry or None)
        self.definition = definition
        self._repr = _signature(definition, shape=shape, symmetry=symmetry)

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (FORMAT, asdict(self.definition), self.block_shape, self.is_symmetric)


def wrap(definition: Definition, shape: tuple[int, ...] | None, symmetry: bool) -> Any:
    """The UFL element, blocked if it has a shape."""
    if shape is None:
        return BernsteinElement(definition)
    return BlockedBernsteinElement(definition, shape, symmetry)


def restore(
    version: int, fields: dict[str, Any], shape: tuple[int, ...] | None, symmetry: bool
) -> Any:
    """Unpickle an element. Stored pickles name this function, so it stays here as it is."""
    if version != FORMAT:
        raise ValueError(
            f"The element was stored in format {version}, and this release of bernstein-forms "
            f"reads format {FORMAT}. Upgrade bernstein-forms."
        )
    return wrap(Definition(**fields), shape, symmetry)


def definition_of(ufl_element: Any) -> Definition | None:
    """The definition of one of our elements, blocked or not, and None for any other element."""
    if isinstance(ufl_element, _BlockedElement):
        ufl_element = ufl_element.sub_elements[0]
    return ufl_element.definition if isinstance(ufl_element, BernsteinElement) else None


def _signature(definition: Definition, **blocks: object) -> str:
    """The call that makes the element, less the arguments that have their default values."""
    arguments = asdict(definition) | blocks
    words = [repr(arguments.pop(name)) for name in ("family", "cell", "degree")]
    if definition.family == "DG":
        del arguments["discontinuous"]
    defaults = ("bernstein", "float64", False)
    words += [f"{name}={value!r}" for name, value in arguments.items() if value not in defaults]
    return f"bernstein_forms.element({', '.join(words)})"
