"""The forms of an eigenvalue problem, as blocks on the same spaces."""

from collections.abc import Sequence
from typing import Any

import ufl
from dolfinx import fem

from ...fem.compiling import Compiler
from ...fem.periodic.spaces import Condition
from ...fem.types import IS_COMPLEX, SCALAR, Blocks
from ...kernels.execution.blocks import BlockForm, as_grid, is_empty, zero_integrand
from ..errors import NotFinite
from ..systems.system import FormSystem

Terms = dict[tuple[int, int], ufl.Form]


class Forms:
    """A, M and C. Each may lack some of the spaces, as M lacks the pressure of a flow. Collective.

    Attributes:
        is_blocked: Whether they came as blocks.
        a, m: Their systems.
        c: That of the damping, if there is any.
        shifted: That of A + i √σ C - σ M.
    """

    def __init__(self, a: Blocks, m: Blocks, damping: Blocks, bcs: list[Condition]) -> None:
        given = {"a": _terms(a), "m": _terms(m), "damping": _terms(damping)}
        if not (given["a"] and given["m"]):
            raise ValueError("a or m is zero, so there are no modes.")
        self._arguments = _arguments(list(given.values()))
        if given["damping"] and not IS_COMPLEX:
            raise ValueError("With damping the problem is complex. Use DOLFINx's complex build.")
        self.is_blocked = isinstance(a, Sequence) or len(self._arguments) > 1
        systems = {name: self._system(terms) for name, terms in given.items() if terms}
        for name, system in systems.items():
            system.update(bcs)
            if not system.form.is_finite():
                raise NotFinite(name)
        self.a, self.m, self.c = systems["a"], systems["m"], systems.get("damping")
        pairs = self.a.coefficients().pairs()
        if not (self.a.form.obstacle or any(x.derivative or y.derivative for x, y in pairs)):
            raise ValueError("eigenmodes needs a term with a derivative in a. Are a and m swapped?")
        self._factors = [fem.Constant(self.a.coefficients().mesh, SCALAR.type(0)) for _ in range(2)]
        total = dict(given["a"])
        for factor, name in zip(self._factors, ("m", "damping"), strict=True):
            total |= {place: total.get(place, 0) + factor * b for place, b in given[name].items()}
        self.shifted = self._system(total)

    def set_shift(self, shift: Any) -> None:
        """Choose σ."""
        self._factors[0].value = -shift
        if self.c:
            self._factors[1].value = 1j * complex(shift) ** 0.5
        self.shifted.update(self.a.bcs)

    def _system(self, terms: Terms) -> FormSystem:
        rows = range(len(self._arguments))
        grid = [[terms.get((i, j)) for j in rows] for i in rows]
        for i, (v, u) in enumerate(self._arguments):
            if (i, i) not in terms:
                grid[i][i] = zero_integrand(v, u) * ufl.dx(v.ufl_function_space().mesh)
        return FormSystem(BlockForm(grid if len(rows) > 1 else grid[0][0], Compiler()))


def _terms(form: Blocks) -> Terms:
    """The blocks that are not empty. On a `MixedFunctionSpace`, the arguments have the place."""
    terms = {}
    for i, row in enumerate(as_grid(form)):
        for j, block in enumerate(row):
            if is_empty(block) or isinstance(block, ufl.ZeroBaseForm):
                continue
            if not (isinstance(block, ufl.Form) and len(block.arguments()) == 2):
                raise TypeError("eigenmodes needs bilinear UFL forms for a, m and any damping.")
            v, u = block.arguments()
            terms[(i, j) if v.part() is None else (v.part(), u.part())] = block
    return terms


def _arguments(forms: list[Terms]) -> list[tuple[ufl.Argument, ufl.Argument]]:
    """The test and the trial function of each space."""
    found = dict[tuple[int, int], set[ufl.Argument]]()
    for place, block in (item for terms in forms for item in terms.items()):
        for side, argument in enumerate(block.arguments()):
            found.setdefault((place[side], side), set()).add(argument)
    pairs = [[*found.get((i, 0), ()), *found.get((i, 1), ())] for i in range(max(found)[0] + 1)]
    for pair in pairs:
        spaces = [argument.ufl_function_space() for argument in pair]
        if [argument.number() for argument in pair] != [0, 1] or spaces[0] != spaces[1]:
            raise ValueError("a, m and any damping must have the same test and trial spaces.")
    return [(v, u) for v, u in pairs]
