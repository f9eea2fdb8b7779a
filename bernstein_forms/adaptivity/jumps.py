"""Materials that meet inside a cell, where no estimate by polynomials can be trusted.

The solution has a kink there, of which one degree more may show nothing. And the norm has only the
mean of each coefficient on a cell, which a high contrast makes meaningless.
"""

from collections.abc import Iterator

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as node
from ufl.algorithms.analysis import extract_type

from ..fem.aliases import Array, Expr, Indices, Mask
from ..fem.geometry import num_owned_cells
from ..fem.parallel import OutOfReach, on_any_rank, summed
from ..fem.scalars import SCALAR
from ..kernels.analysis.routing import subdomain_data, tags_of
from ..kernels.sampling import sampler
from ..preconditioning.inspection.averaging import MASSLESS
from .residual import Residual

INSET = 1e-4
"""Points stay so far inside a cell, so that a jump on its boundary does not count."""
STEP = 1 / 3
"""Two branches that meet differ somewhere by less than this share of their largest difference."""
MAX_HIDDEN = 2
"""So many times larger the estimate may be with harmonic means in place of the means."""
REMEDY = "Let the mesh follow the materials, or interpolate the coefficient into DG 0"


def check_conditionals(residual: Residual) -> None:
    """Refuse coefficients with a `conditional` that jumps in a cell, by however little. Collective.

    It may do so between the points of any rule, so these points reach almost to the vertices.
    """
    mesh = residual.mesh
    points = basix.create_lattice(mesh.basix_cell(), 4, basix.LatticeType.equispaced, True)
    points += INSET * (points.mean(axis=0) - points)
    for switch, cells in _conditionals(residual):
        condition, *branches = switch.ufl_operands
        gap = branches[0] - branches[1]
        gap = 1 if extract_type(gap, ufl.Argument) or gap.ufl_free_indices else ufl.inner(gap, gap)
        probe = ufl.as_vector([ufl.conditional(condition, 1, 0), gap])
        sides, squares = np.abs(sampler(probe, points, mesh, SCALAR)(cells)).T
        if on_any_rank(mesh.comm, _jumps(sides, squares).any()):
            raise OutOfReach(f"a conditional in a coefficient jumps inside a cell. {REMEDY}")


def check_means(residual: Residual, squares: Array) -> None:
    """Refuse an estimate that lies where the means hide the soft parts of cells. Collective.

    That finds the steep coefficients of any other kind. Parts in series conduct as their harmonic
    mean does, so the error may be as large as that mean would make it.
    """
    coefficients, hidden = residual.coefficients, np.ones(len(squares))
    for i, field in enumerate(coefficients.fields):
        sizes = [coefficients.mean_sizes(i, derivative) for derivative in (False, True)]
        for derivative, (mean, harmonic) in enumerate(sizes):
            # The other term stands in for this one, but (du, dv) cannot on the fields with du = 0.
            is_alone = field.definition.proxy and not derivative
            other = sizes[not derivative][0] * (MASSLESS if is_alone else 1)
            with np.errstate(divide="ignore", invalid="ignore"):
                hidden = np.fmax(hidden, (mean + other) / (harmonic + other))
    hidden = hidden.clip(max=1 / MASSLESS)
    seen, feared = summed(residual.mesh.comm, [squares.sum(), squares @ hidden])
    if feared > MAX_HIDDEN**2 * seen:
        raise OutOfReach(f"a coefficient jumps or varies too steeply inside cells. {REMEDY}")


def _conditionals(residual: Residual) -> Iterator[tuple[Expr, Indices]]:
    """Those in the derivative of F that u does not switch, with the owned cells of their terms."""
    blocks = residual.jacobian.form.blocks.values()
    forms = (block.form for block in blocks)
    for form in (form for form in forms if extract_type(form, node.Conditional)):
        for term in ufl.algorithms.expand_derivatives(form).integrals_by_type("cell"):
            cells = _cells_of(term, form, num_owned_cells(residual.mesh))
            for part in ufl.corealg.traversal.unique_pre_traversal(term.integrand()):
                if isinstance(part, node.Conditional) and _is_given(part.ufl_operands[0], residual):
                    yield part, cells


def _is_given(condition: Expr, residual: Residual) -> bool:
    fields = extract_type(condition, fem.Function)
    return not any(field is u for field in fields for u in residual.functions)


def _cells_of(term: ufl.Integral, form: ufl.Form, owned: int) -> Indices:
    if not (tags := tags_of(term)):
        return np.arange(owned, dtype=np.int32)
    data = subdomain_data(form, "cell", term.ufl_domain())
    found = fem.forms.get_integration_domains(fem.IntegralType.cell, data, tags)
    return np.concatenate([np.zeros(0, np.int32), *(part for tag, part in found if tag in tags)])


def _jumps(sides: Array, squares: Array) -> Mask:
    """From the branch taken and the squared gap between the two, with axes (point, cell)."""
    is_cut = sides.min(axis=0) < sides.max(axis=0)
    return is_cut & (squares.min(axis=0) > STEP**2 * squares.max(axis=0))
