"""What an eigenvalue problem asks of its forms."""

from collections.abc import Callable

from mpi4py import MPI

import ufl
from dolfinx import fem

from ...fem.aliases import Action, Array
from ...fem.compiling import Compiler
from ...fem.dofs import require_definition
from ...fem.periodic.spaces import Condition
from ...fem.scalars import IS_COMPLEX
from ...fem.vectors import norm
from ...kernels.execution.blocks import BlockForm
from ..errors import NotFinite
from ..limits import RTOL
from ..systems.system import FormSystem


def common_space(a: ufl.Form, m: ufl.Form, *damping: ufl.Form) -> fem.FunctionSpace:
    """The one space of some bilinear forms, which must be in H1 or H(curl)."""
    forms = [a, m, *damping]
    if not all(isinstance(form, ufl.Form) and len(form.arguments()) == 2 for form in forms):
        raise TypeError("eigenmodes needs bilinear UFL forms for a, m and any damping.")
    V = a.arguments()[0].ufl_function_space()
    if any(u.ufl_function_space() != V for form in forms for u in form.arguments()):
        raise ValueError("a, m and any damping must have one and the same test and trial space.")
    definition = require_definition(V, "eigenmodes")
    if definition.proxy and (definition.proxy != "curl" or definition.discontinuous):
        raise ValueError(f"eigenmodes is for H1 and H(curl), got {V.ufl_element()}.")
    if damping and not IS_COMPLEX:
        raise ValueError(
            "With damping the problem is complex, and this PETSc has real scalars. Use the "
            "complex build of DOLFINx."
        )
    return V


def system_of(
    form: ufl.Form, name: str, derivative: bool | None, bcs: list[Condition]
) -> FormSystem:
    """The system of one form, which an error calls by its `name`. Collective.

    It needs a term in the derivatives if `derivative` is true, and one in the values if false.
    """
    system = FormSystem(BlockForm(form, Compiler()))
    system.update(bcs)
    if not system.form.is_finite():
        raise NotFinite(name)
    pairs = system.coefficients().pairs()
    lacks_term = derivative is not None and all(row.derivative != derivative for row, _ in pairs)
    if lacks_term and not system.form.obstacle:
        term = "(du, dv)" if derivative else "(u, v)"
        raise ValueError(f"eigenmodes needs a term {term} in {name}. Are a and m swapped?")
    return system


def is_mirrored(
    comm: MPI.Comm, times: Action, x: Array, y: Array, mirror: Callable[[Array], Array]
) -> bool:
    """Whether a matrix is the `mirror` of its transpose, as two real vectors show. Collective."""
    there, back = y * times(x), x * mirror(times(y))
    return bool(abs(comm.allreduce((there - back).sum())) <= RTOL * norm(comm, there))
