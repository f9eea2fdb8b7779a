"""Consistent families of extension operators and the decomposition they give: section 4."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from .extension import barycentric_extension
from .form import Form, from_terms, linear_combination, normal_terms
from .indices import Face, faces
from .space import Space, span_of, sparse_coordinates
from .spanning import spanning_set

Extension = Callable[[Space, Form], Form]
"""A family E_(f,h): takes the space on h and a form on a face f, and gives a form on h."""


@dataclass(frozen=True)
class Counterexample:
    """A form on f for which E_(f,h) fails: on g, `left` should equal `right`.

    `right` is None if the fault is that `left` lies outside the space.
    """

    reason: str
    f: Face
    g: Face
    h: Face
    form: Form
    left: Form
    right: Form | None


def check_consistency(space: Space, extension: Extension) -> Counterexample | None:
    """Check a family of extension operators on all faces. None means that it is consistent.

    On the spanning set of each face f, each E_(f,h) must map into the space, respect the
    linear relations, invert the trace, and satisfy tr_g E_(f,h) = E_(f∩g,g) tr_(f∩g) (4.4).
    The operators are taken to be linear beyond that.
    """
    for h in faces(space.simplex, space.k):
        for f in faces(h, space.k):
            for counterexample in _faults(space.on(h), f, extension):
                return counterexample
    return None


def decompose(
    space: Space, form: Form, extension: Extension = barycentric_extension
) -> dict[Face, Form]:
    """The non-zero components E_f μ_f of a form, which add up to it (Theorem 4.3).

    The trace of a component on its face f is μ_f, which has no trace on the boundary of f.
    """
    sparse_coordinates(space, form)
    components, rest = {}, form
    for face in faces(space.simplex, space.k):
        if trace := rest.trace(face):
            if any(trace.trace(g) for g in faces(face, space.k) if g != face):
                raise ValueError(
                    f"The extension is not consistent: a trace is left on the boundary of {face}. "
                    "check_consistency gives a counterexample."
                )
            components[face] = trace if face == space.simplex else extension(space, trace)
            rest -= components[face]
    return components


def _faults(space: Space, f: Face, extension: Extension) -> Iterator[Counterexample]:
    h, k = space.simplex, space.k
    forms = spanning_set(space.family, f, k, space.r)
    images = [extension(space, form) for form in forms]
    span = span_of(forms, space.r)
    for form, image in zip(forms, images, strict=True):
        if not isinstance(image, Form):
            raise TypeError(f"An extension must return a Form, got {image!r}.")
        if image not in space:
            yield Counterexample("the image is not in the space", f, h, h, form, image, None)
    for form, image in zip(forms, images, strict=True):
        weights = span.coordinates(normal_terms(form, space.r) or {}) or {}
        other = linear_combination(h, k, ((c, images[i]) for i, c in weights.items()))
        if image != other:
            reason = "not well defined: two ways to write the form have different images"
            yield Counterexample(reason, f, h, h, form, image, other)
        if image.trace(f) != form:
            reason = "not a right inverse of the trace"
            yield Counterexample(reason, f, f, h, form, image.trace(f), form)
    for g in faces(h, k):
        common = tuple(vertex for vertex in f if vertex in g)
        on_g = space.on(g)
        for form, image in zip(forms, images, strict=True):
            left = image.trace(g)
            right = extension(on_g, form.trace(common)) if len(common) > k else from_terms(g, k, ())
            if left != right:
                reason = "extension and trace do not commute"
                yield Counterexample(reason, f, g, h, form, left, right)
