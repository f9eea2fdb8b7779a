"""The equation of a system tested with its closed fields. For gradients, that is Gauss's law."""

from typing import Any

from ...fem.types import Array
from ...kernels.subfields import Subfield
from ...preconditioning.inspection.survey import Survey
from ..systems.system import FormSystem
from .fields import ClosedSolver


class Laws:
    """Those of the fields that a `survey` of the system names. All methods are collective."""

    def __init__(self, system: FormSystem, method: str, sight: float) -> None:
        self.system, self.survey = system, Survey(system.coefficients(), method, sight)
        self._version, self.known_leaks = -1, dict[Subfield, Any]()
        self._solvers: dict[Subfield, ClosedSolver] = {}

    def update(self) -> bool:
        """Follow the system, and tell whether it has changed."""
        if is_new := self._version != (system := self.system).version:
            self.survey.update(system.structure(), system.constraints, system.times)
            self._version = system.version
        return is_new

    def solver(self, field: Subfield) -> ClosedSolver:
        """That of one field."""
        if field not in self._solvers:
            self._solvers[field] = ClosedSolver(field.closed, self.survey.is_direct)
        return self._solvers[field]

    def in_range(self, load: Array, also: Any = ()) -> Array:
        """A load less its moments on the closed fields without mass, which no method can reduce.

        It `also` loses all its moments in some fields. Entries past the system's stay as they are.
        """
        for field in dict.fromkeys([*self.survey.massless, *also]):
            z = self.solver(field).answer(load[field.places], field.is_massless | (field in also))
            load = load.copy()
            load[field.places] -= field.closed.times(z)
        return load
