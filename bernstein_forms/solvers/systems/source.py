"""The right-hand side of one solve."""

from typing import Any, NamedTuple

from ...fem.types import Array
from ...kernels.load import Load
from .system import System


class Source(NamedTuple):
    """The data of one solve. All methods are collective."""

    b: Array
    """The load less A times the boundary values, with zero at the fixed DOFs."""
    load: Load | None = None
    """The form of the load, if it has one."""
    boundary: Any = 0
    """The boundary values, with zero at the other DOFs."""
    state: Array | None = None
    """If b is a nonlinear residual, the u that it is taken at."""
    removed: Any = 0
    """What has been taken out of the form's load, as it is outside the range."""
    may_leak: bool = True
    """Whether a part of it may be there by an error, so that the closed fields should test it."""

    def unlifted(self) -> Array:
        """The load without the boundary values, before periodic images pass their entries on."""
        return self.b if self.load is None else self.load.untied() - self.removed

    def on_closed_fields(self) -> Array:
        """The same without the terms in the grad, curl or div of the test function."""
        return self.b if self.load is None else self.load.on_closed_fields() - self.removed

    def balanced(self, system: System) -> Array:
        """For a residual, about the load that its state has already taken out of it, or else 0."""
        return 0 * self.b if self.state is None else system.times(self.state * ~system.fixed)

    def without(self, part: Array) -> "Source":
        """The source less a load on the values of the test function."""
        return self._replace(b=self.b - part, removed=self.removed + part)
