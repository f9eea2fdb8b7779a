"""A form on its spaces, ready for the kernels and for FFCx."""

from collections.abc import Callable
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
import ufl
from dolfinx import fem

from ...fem.compiling import Compiler
from ...fem.dofs import parts
from ...fem.geometry import mesh_of
from ...fem.parallel import collectively
from ...fem.private import identity
from ...fem.types import SCALAR, AnyForm, Array
from ..analysis.fields import Layout
from ..analysis.routing import subdomain_data
from ..generation.jit import cache_folder
from .inputs import Inputs
from .integral import BilinearIntegral
from .regions import check_subdomains, regions
from .remembered import analysed

Integral = TypeVar("Integral")


class SplitForm(Generic[Integral]):
    """A form as a sum of integrals for the kernels and a rest. Collective.

    Attributes:
        form: The form as given: UFL's, a zero one, or one that DOLFINx has compiled.
        layouts: The layout of each argument's space.
        integrals: The terms for the kernels.
        rest: The terms for FFCx, or None.
        obstacle: Why there is a rest.
        sheets: The subdomains of dS on which the kernels have taken a term.
    """

    def __init__(
        self,
        form: AnyForm,
        layouts: tuple[Layout, ...],
        compiler: Compiler,
        make: Callable[..., Integral],
    ) -> None:
        self.form, self.layouts, self.compiler = form, layouts, compiler
        self.mesh = layouts[0].mesh if layouts else mesh_of(form.ufl_domains()[0])
        self.integrals: list[Integral] = []
        self.rest, self.obstacle, self.sheets = None, "", list[int | str]()
        if isinstance(form, fem.Form):
            self.rest, self.obstacle = form, "it was compiled by dolfinx.fem.form"
        elif isinstance(form, ufl.Form):
            with collectively(self.mesh.comm):
                fast, slow, self.sheets = analysed(form, layouts, self.mesh, cache_folder(compiler))
            for integral in form.integrals():
                kind, domain = integral.integral_type(), integral.ufl_domain()
                check_subdomains(integral, subdomain_data(form, kind, domain))
            for term in fast:
                data = subdomain_data(form, term.kind, self.mesh.ufl_domain())
                found = regions(self.mesh, term.kind, term.subdomains, data, term.rule, term.side)
                for rule, cells in found:
                    self.integrals.append(make(layouts, term.pointwise, rule, cells, compiler))
            if slow:
                self.rest = ufl.Form([term.integral for term in slow])
                self.obstacle = slow[0].reason


class BilinearForm(SplitForm[BilinearIntegral]):
    """A form with a test and a trial function.

    Attributes:
        test: The layout of the test space.
        trial: The layout of the trial space.
        is_square: Whether the two spaces are the same.
    """

    def __init__(self, form: AnyForm, test: Layout, trial: Layout, compiler: Compiler) -> None:
        super().__init__(form, (test, trial), compiler, BilinearIntegral)
        self.test, self.trial = test, trial
        self.is_square = identity(test.space) is identity(trial.space)
        self._rest_inputs: Inputs | None = None
        if isinstance(self.rest, ufl.Form):
            self._check_ffcx_is_right()
            expanded = ufl.algorithms.expand_derivatives(self.rest)
            self._rest_inputs = Inputs(ufl.domain.extract_domains(self.rest), expanded)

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

    def prepare(self, transpose: bool = False) -> None:
        """Compile the actions of the integrals. Collective."""
        for integral in self.integrals:
            integral.prepare(transpose)

    def act(self, x: Array, y: Array, transpose: bool = False) -> None:
        """y += A x without the rest, for local arrays with ghosts. Collective the first time."""
        self.prepare(transpose)
        if x.any():  # A step may be for other fields only.
            for integral in self.integrals:
                integral.act(x, y, transpose)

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


def argument_spaces(form: AnyForm) -> list[fem.FunctionSpace]:
    """The spaces of the test and the trial function, as far as a UFL form has them."""
    if not isinstance(form, ufl.Form | ufl.ZeroBaseForm):
        raise TypeError(
            f"Expected a UFL form, got {type(form).__name__}. Pass it without dolfinx.fem.form."
        )
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    for V in spaces:
        if not isinstance(V, fem.FunctionSpace) or len(V.component()):
            raise ValueError("Test and trial functions need spaces of their own, not subspaces.")
        if V.mesh.geometry.x.dtype != np.finfo(SCALAR).dtype:
            raise ValueError("The mesh and PETSc must both be in double precision, or in single.")
    return spaces
