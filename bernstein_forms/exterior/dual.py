"""Degrees of freedom and the dual extension: section 5."""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

from .form import Form, linear_combination
from .indices import Face, faces
from .linalg import Span
from .space import Space, sparse_coordinates
from .spanning import barycentric_basis


@dataclass(frozen=True)
class Moment:
    """The degree of freedom ω ↦ ∫_f tr_f ω ∧ η, where f is the simplex of η."""

    eta: Form

    def __call__(self, form: Form) -> Fraction:
        return form.trace(self.eta.simplex).wedge(self.eta).integrate()


def degrees_of_freedom(space: Space) -> dict[Face, tuple[Moment, ...]]:
    """A basis of the moments W(T, f) of Theorem 5.1, for each face that has any."""
    found = {face: moment_forms(space, face) for face in faces(space.simplex, space.k)}
    return {face: tuple(map(Moment, etas)) for face, etas in found.items() if etas}


def moment_forms(space: Space, face: Face) -> tuple[Form, ...]:
    """A basis of the forms η on a face. They come from the other family."""
    k = len(face) - 1 - space.k
    if space.family == "P-":
        family, r = "P", space.r - k - 1
    elif k == 0:
        family, r = "P", space.r  # P_r^- Λ^0, also for r = 0.
    else:
        family, r = "P-", space.r - k
    return barycentric_basis(family, face, k, r) if k >= 0 and r >= (family == "P-") else ()


def dual_extension(space: Space, form: Form) -> Form:
    """F_(f,h): the form in `space` with the same moments on the form's face, and no others."""
    check_extensible(space, form)
    values = _moments(space, form, lambda face: set(face) <= set(form.simplex))
    weights = _moment_span(space).coordinates(values)
    assert weights is not None  # Theorem 5.1
    forms = space.forms
    return linear_combination(space.simplex, space.k, ((c, forms[i]) for i, c in weights.items()))


def check_extensible(space: Space, form: Form) -> None:
    """Refuse a form that is not in the trace of the space on one of its faces."""
    if not set(form.simplex) <= set(space.simplex):
        raise ValueError(f"The form lives on {form.simplex}, which is no face of {space.simplex}.")
    sparse_coordinates(space.on(form.simplex), form)


def _moments(
    space: Space, form: Form, wanted: Callable[[Face], bool]
) -> dict[tuple[int, int], Fraction]:
    # Keys decrease with the dimension of the face, so that elimination goes face by face.
    values = {
        (-f, i): moment(form)
        for f, (face, moments) in enumerate(_cached_moments(space).items())
        if wanted(face)
        for i, moment in enumerate(moments)
    }
    return {key: value for key, value in values.items() if value}


_cached_moments = lru_cache(maxsize=256)(degrees_of_freedom)


@lru_cache(maxsize=256)
def _moment_span(space: Space) -> Span:
    # A basis form has no trace on faces that do not contain its own.
    pairs = ((form, set(face)) for face, forms in space.basis.items() for form in forms)
    return Span(_moments(space, form, face.issubset) for form, face in pairs)
