"""The bases as Basix and UFL elements."""

from .factory import element

__all__ = ["element"]
