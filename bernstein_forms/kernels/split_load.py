"""The right-hand side that goes with a `SplitOperator`, and the fields that it leads to."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from ..fem.dofs import largest_nearby
from ..fem.parallel import on_any_rank
from ..fem.types import NOISE, NOISE_MARGIN, Array
from ..fem.vectors import norm, ratios_by_label
from .restriction import TRIAL
from .splitting import Pair, SplitOperator

CANCELLED = 1e4
"""Where its terms are so many times w + Z φ, that sum has too few digits left to check ten."""


class SplitLoad:
    """A load and a lift of boundary values, for the unknowns y of an operator. Collective.

    Attributes:
        b: The right-hand side. A moment of the load that is only round-off counts as zero, since
            over a tiny mass term it would give a large field.
    """

    def __init__(
        self, operator: SplitOperator, load: Pair, lift: Pair, pivots: Array, state: Array | None
    ) -> None:
        """`pivots` has the rough size of the diagonal in the rows of w.

        The load may be a nonlinear residual at some `state`. A large source in it would hide what
        the mass term makes of that state, so that part is computed apart. And the rows of w have
        the round-off of the terms with a derivative, which counts as zero too.
        """
        self._operator, self._lift, self._pivots, self._state = operator, lift, pivots, state
        self._comm, size = operator.forms.form.comm, operator.size
        self.b, terms = operator.tested(load), operator.bounds(load)
        of_state = 0 * self.b if state is None else operator.moments(state)
        is_sourceless, is_balanced = (np.abs(self.b - x) <= NOISE * terms for x in (of_state, 0))
        is_noise = (is_sourceless | is_balanced) & (np.arange(len(terms)) >= size)
        self.b[is_noise] = (of_state * is_sourceless)[is_noise]
        self._own_terms = terms * ~is_noise
        if on_any_rank(self._comm, np.any(lift)):
            self.b -= operator.tested(operator.on_pair(lift))
        self._noise = np.zeros(len(terms))
        if state is not None:
            for field in operator.slices:
                nearby = largest_nearby(field.space, np.abs(state[field.places]))
                self._noise[field.places] = NOISE * pivots[field.places] * nearby
        self.b = self.above_noise(self.b)
        self._is_loaded = on_any_rank(self._comm, load.w.any())

    def above_noise(self, load: Array) -> Array:
        """A load without the rows of w that are within the round-off of the state's residual."""
        return load * (np.abs(load) > self._noise)

    def share_of_noise(self, load: Array) -> float:
        """How much of a load on w that round-off is, in the row where it is least."""
        rows = np.flatnonzero(load)
        shares = self._noise[rows] / np.abs(load[rows])
        return float(self._comm.allreduce(shares.min(initial=np.inf), MPI.MIN))

    def field(self, y: Array) -> Array:
        """w + z, with the lift."""
        return np.add(*self._pair(y))

    def net_terms(self, y: Array) -> Array:
        """Roughly the size of each row's terms in its own field, once w and z have cancelled."""
        w, z = self._pair(y)
        return self._operator.terms(self._pivots * np.abs([w, w + z]).min(axis=0), np.abs(w + z))

    def all_terms(self, y: Array) -> Array:
        """The same before that, and with those of the load. They give the row's round-off."""
        w, z = np.abs(self._pair(y))
        return self._operator.terms(self._pivots * w, w + z) + self._own_terms

    def merged(self, y: Array, ratio: Callable[[Array, Array], float]) -> Array | None:
        """y with z moved into w, if the terms of w + Z φ cancel by the `ratio` of two loads and z
        is nowhere much larger than w. Corrections could not get below those terms' round-off."""
        operator, (w, z) = self._operator, self._operator.pair(y)
        terms, net = (operator.terms(0, x) for x in (operator.closed_terms(y), np.abs(w + z)))
        share = ratios_by_label(self._comm, z, w, operator.fields[: len(w)])
        if ratio(terms, net) > CANCELLED and share <= NOISE_MARGIN:
            return np.pad(w + z, (0, len(y) - len(w))) * ~operator.fixed
        return None

    def derivative_errors(self, y: Array, least: float) -> list[tuple[str, float]]:
        """The relative error that adding z to w gives each grad, curl or div that a load drives.

        One that answers less than the share `least` of the load is zero, and has no such error.
        After a state, it is held against the derivative of the next one.
        """
        if not self._is_loaded:
            return []
        (w, z), operator, found = self._pair(y), self._operator, []
        stiff = operator.forms.times((), w) - operator.forms.times((TRIAL,), w)
        loads = operator.tested(Pair(stiff, 0 * z))[: len(w)], self.b[: len(w)]
        for field in operator.slices:
            part, whole = (norm(self._comm, (r / self._pivots**0.5)[field.places]) for r in loads)
            if part > least * whole:
                after = w if self._state is None else operator.whole(self._state) - w
                size = field.derivative_norm(after)
                error = field.derivative_norm((w + z) - w) / (size or np.inf)
                found.append((field.definition.proxy or "gradient", error))
        return found

    def _pair(self, y: Array) -> Pair:
        return Pair(*np.add(self._operator.pair(y), self._lift))
