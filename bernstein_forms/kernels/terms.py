"""A bilinear form on a pair of spaces, ready for the kernels and for FFCx."""

from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem

from ..fem.compiling import Compiler
from ..fem.dofs import parts
from ..fem.geometry import num_owned_cells
from ..fem.parallel import collectively
from ..fem.private import identity
from .action import Action
from .fields import Layout
from .inputs import Inputs
from .integral import CellIntegral
from .jit import SCALAR
from .routing import Routing


class SplitForm:
    """A bilinear form as a sum of cell integrals for the kernels and a rest. Collective.

    Attributes:
        form: The form as given: UFL's, a zero one, or one that DOLFINx has compiled.
        test: The layout of the test space.
        trial: The layout of the trial space.
        is_square: Whether the two spaces are the same.
        integrals: The terms for the kernels.
        rest: The terms for FFCx, or None.
        obstacle: Why there is a rest.
    """

    def __init__(self, form: Any, test: Layout, trial: Layout, compiler: Compiler) -> None:
        self.form, self.test, self.trial, self.compiler = form, test, trial, compiler
        self.mesh, self.is_square = test.space.mesh, identity(test.space) is identity(trial.space)
        self.integrals: list[CellIntegral] = []
        self.rest, self.obstacle = None, ""
        self._rest_inputs: Inputs | None = None
        self._actions: dict[bool, list[Action]] = {}
        if isinstance(form, fem.Form):
            self.rest, self.obstacle = form, "it was compiled by dolfinx.fem.form"
        elif isinstance(form, ufl.Form):
            self._split(Routing(form, test, trial))

    @cached_property
    def compiled_rest(self) -> fem.Form:
        """The rest for DOLFINx's assemblers, as a zero form if there is none. Collective."""
        arguments = ufl.TestFunction(self.test.space), ufl.TrialFunction(self.trial.space)
        rest = ufl.ZeroBaseForm(arguments) if self.rest is None else self.rest
        return self.compiler.form(rest, SCALAR)

    def update(self) -> bool:
        """Evaluate the coefficients and the geometry. Whether they changed on this rank."""
        changes = [integral.update() for integral in self.integrals]
        if self.rest is not None:
            changes.append(self._rest_inputs is None or self._rest_inputs.have_changed())
        return any(changes)

    def actions(self, transpose: bool = False) -> list[Action]:
        """The compiled kernels of the integrals. Collective."""
        if transpose not in self._actions:
            with collectively(self.mesh.comm):
                self._actions[transpose] = [Action(term, transpose) for term in self.integrals]
        return self._actions[transpose]

    def _split(self, routing: Routing) -> None:
        for term in routing.fast:
            cells = self._cells(term.integral.subdomain_id(), routing.subdomain_data("cell"))
            self.integrals.append(
                CellIntegral(self.test, self.trial, term.pointwise, term.rule, cells, self.compiler)
            )
        if routing.slow:
            self._check_ffcx_is_right()
            self.rest = ufl.Form([term.integral for term in routing.slow])
            self.obstacle = routing.slow[0].reason
            expanded = ufl.algorithms.expand_derivatives(self.rest)
            self._rest_inputs = Inputs(ufl.domain.extract_domains(self.rest), expanded)

    def _cells(self, tags: tuple[Any, ...], data: Any) -> npt.NDArray[np.int32]:
        """The owned cells of some subdomains, sorted. A cell in two of them comes twice."""
        numbers = [tag for tag in tags if tag != "otherwise"]
        if numbers and data is None:
            raise ValueError(f"dx({numbers[0]}) needs a measure with subdomain_data.")
        found = fem.forms.get_integration_domains(fem.IntegralType.cell, data, numbers)
        pieces = [np.zeros(0, np.int32), *(cells for tag, cells in found if tag in numbers)]
        pieces += [np.arange(num_owned_cells(self.mesh))] * ("otherwise" in tags)
        cells = np.sort(np.concatenate(pieces)).astype(np.int32)
        with collectively(self.mesh.comm):
            if cells.size and not 0 <= cells[0] <= cells[-1] < num_owned_cells(self.mesh):
                raise ValueError("subdomain_data lists cells that this rank does not own.")
        return cells

    def _check_ffcx_is_right(self) -> None:
        """DOLFINx 0.11 misplaces a DOF transformation that ends past the number of rows."""
        offset = 0
        for part in parts(self.trial.space.ufl_element()):
            widest = max([0, *(counts[0] for counts in part.num_entity_dofs[1:-1])])
            turns = widest and not part.basix_element.dof_transformations_are_permutations
            if offset and turns and offset + widest > self.test.size:
                raise ValueError(
                    "Some terms go through FFCx, and DOLFINx 0.11 assembles this rectangular form "
                    "wrongly. Put the vector element first in the mixed trial space."
                )
            offset += part.dim
