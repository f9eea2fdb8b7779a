"""The harmonic fields: the closed ones that are orthogonal to all exact ones."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem

from ...fem.closed import ClosedBasis, closed_basis, common_kernel, free_potentials, rigid_motions
from ...fem.cohomology import FIXED
from ...fem.compiling import Compiler
from ...fem.dofs import (
    conditions_at,
    constrained,
    dirichlet,
    num_local,
    num_owned,
    require_definition,
    set_owned,
    shared_marks,
)
from ...fem.matrices import columns_of, zero_matrix
from ...fem.parallel import collectively, summed
from ...fem.periodic.spaces import Condition, carried_over, ties_of
from ...fem.private import constrains, dofs_by_cell
from ...fem.spaces import functionspace, space_of
from ...fem.types import Array
from ...fem.vectors import read
from ...kernels.conditions import checked_conditions
from ...kernels.masses import ClosedMass
from ...kernels.restriction import BOTH, ClosedOperator
from ...kernels.vectors import assemble_vector
from .fields import ClosedSolver

EXACT = 1e-7
"""A closed field that keeps less of its norm was exact. Others keep about the root of h/L."""


def harmonic_forms(
    V: fem.FunctionSpace, bcs: Iterable[Condition] | None = None
) -> list[fem.Function]:
    """An L2-orthonormal basis of the harmonic fields, as many as the Betti number. Collective.

    Their grad, curl or div is zero, and they are orthogonal to the derivatives of the space before
    V. Without conditions they are the constants in H1, and in 3D they circle the tunnels in H(curl)
    and leave the voids in H(div). Walls all around swap the last two.

    Args:
        V: A space with one of our elements.
        bcs: Its Dirichlet and periodic conditions. The fields vanish where those prescribe values.
            "DG" has none of its own, and takes those of the space before it.
    """
    definition = require_definition(V, "harmonic_forms")
    with collectively(V.mesh.comm):
        bcs = checked_conditions(bcs)
        if definition.discontinuous and definition.family != "DG":
            raise ValueError('harmonic_forms needs a conforming element, or "DG".')
        if not (definition.discontinuous or all(constrains(bc, V) for bc in bcs)):
            raise ValueError("A condition belongs to another space than V.")
        if definition.proxy and V.dofmap.bs > 1:
            raise ValueError("harmonic_forms takes vector elements without a shape.")
    fields = harmonic_fields(V, bcs)
    functions = [fem.Function(V) for _ in fields]
    for function, field in zip(functions, fields, strict=True):
        set_owned(function, ties_of(V, bcs).expand(field))
    return functions


def harmonic_fields(V: fem.FunctionSpace, bcs: list[Condition]) -> list[Array]:
    """The same as owned coefficients, with zero at the periodic images."""
    definition, comm = require_definition(V, "A harmonic field"), V.mesh.comm
    fixed = constrained(V, bcs)[: num_owned(V)] | ties_of(V, bcs).is_image
    if definition.proxy:  # The lowest order tells at little cost whether there are any.
        W, own = _lowest_order(V, definition.proxy, [bc for bc in bcs if constrains(bc, V)])
        levels = FIXED + ~(constrained(W, own)[: num_owned(W)] | ties_of(W, own).is_image)
        potentials = space_of(V.mesh, replace(definition.potential, degree=1))
        if not closed_basis(W, potentials, levels, own).others.size[1]:
            return []
    product = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    mass = ClosedMass(ClosedOperator(product, BOTH, Compiler()))
    mass.measure(bcs, fixed)
    mass.find_basis(None if definition.proxy else rigid_motions(V, fixed, False, bcs))
    closed, d = columns_of(mass.basis.others), mass.basis.derivative
    if definition.discontinuous:
        closed = _without_outflow(V, closed, bcs)
    elif d:
        mass.find_basis(ClosedBasis(zero_matrix(comm, len(fixed), 0), d, free_potentials(d, fixed)))
    solver, found, loads = ClosedSolver(mass, is_direct=False), list[Array](), list[Array]()
    for z in closed:
        before = summed(comm, np.vdot(z, load := mass.times(z))).real
        z = z - solver.answer(load) if d else z
        for field, load in 2 * [*zip(found, loads, strict=True)]:
            z = z - summed(comm, np.vdot(load, z)) * field
        if (after := summed(comm, np.vdot(z, load := mass.times(z))).real) > EXACT**2 * before:
            found.append(z / after**0.5)
            loads.append(load / after**0.5)
    return found


def _without_outflow(
    V: fem.FunctionSpace, constants: list[Array], bcs: list[Condition]
) -> list[Array]:
    """The sums of some constants in "DG" that are orthogonal to the divergence of every flux."""
    W, own = _lowest_order(V, "div", bcs)
    p, v, loads = fem.Function(V), ufl.TestFunction(W), []
    # The constants have about unit norm, and the Whitney forms a unit flux.
    flux = ufl.inner(p, ufl.div(v) if W.value_shape else v.dx(0)) * ufl.dx
    for constant in constants:
        set_owned(p, constant)
        load = read(assemble_vector(flux))
        loads.append(ties_of(W, own).fold(load) * ~constrained(W, own)[: len(load)])
    return list(common_kernel(V.mesh.comm, np.transpose(loads), 1) @ constants) if loads else []


def _lowest_order(
    V: fem.FunctionSpace, proxy: str, bcs: list[Condition]
) -> tuple[fem.FunctionSpace, list[Condition]]:
    """The Whitney forms of some kind, and conditions that hold the entities which `bcs` hold."""
    n = V.mesh.topology.dim
    W = functionspace(V.mesh, ("P" if n == 1 else "N1curl" if proxy == "curl" else "RT", 1))
    dim, marks = 1 if proxy == "curl" else n - 1, np.zeros(num_local(W), bool)
    for bc in dirichlet(bcs):
        dofs, layout = dofs_by_cell(bc)
        for i, own in enumerate(W.dofmap.list.T):
            if on_entity := layout.entity_dofs(dim, i):
                marks[own[np.isin(dofs[:, on_entity[0]], bc.dof_indices()[0])]] = True
    walls = conditions_at(W, shared_marks(W, marks)[: num_owned(W)])
    return W, [*walls, *carried_over(bcs, W)]
