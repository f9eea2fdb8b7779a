"""Materials that meet inside a cell, where no estimate by polynomials can be trusted.

The solution has a kink there, of which one degree more may show nothing. And the norm has only the
mean of each coefficient on a cell, which a high contrast makes meaningless.
"""

from collections.abc import Iterator
from itertools import product
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl import classes as node
from ufl.algorithms.analysis import extract_type

from ..elements.definition import simplex_cell
from ..fem.geometry import diameter, nodes_of
from ..fem.parallel import OutOfReach, on_any_rank, summed
from ..fem.types import SCALAR, Array, Expr, Indices, Mask
from ..kernels.analysis.quadrature import Rule
from ..kernels.analysis.routing import subdomain_data, tags_of
from ..kernels.execution.regions import regions
from ..kernels.sampling import sampler
from ..preconditioning.inspection.averaging import MASSLESS
from .residual import Residual

INSET = 1e-4
"""Points stay so far inside a cell, so that a jump on its boundary does not count."""
FACET_INSET, SMALL = 0.02, 1e-3
"""A condition picks out a side with a tolerance, which is no jump. So points stay further inside a
facet, and one below this share of the mesh does not count. That allows about 1e-5 of its size."""
STEP = 1 / 3
"""Two branches that meet differ somewhere by less than this share of their largest difference."""
MAX_HIDDEN = 2
"""So many times larger the estimate may be with harmonic means in place of the means."""
REMEDY = "Let the mesh follow the materials, or interpolate the coefficient into DG 0"
ON_FACETS = "a facet. Let the mesh follow it, and choose the facets by their tags"


def check_conditionals(residual: Residual) -> None:
    """Refuse coefficients with a `conditional` that jumps inside a cell or a facet. Collective.

    It may do so between the points of any rule, so these points reach almost to the vertices.
    """
    mesh = residual.mesh
    for term, data in _terms(residual):
        probes = [_probe(switch) for switch in _switches(term, residual)]
        for probe, (points, cells) in product(probes, _places(term, data, mesh) if probes else ()):
            sides, squares = np.abs(sampler(probe, points, mesh, SCALAR)(cells)).T
            if on_any_rank(mesh.comm, _jumps(sides, squares).any()):
                where = f"a cell. {REMEDY}" if term.integral_type() == "cell" else ON_FACETS
                raise OutOfReach(f"a conditional in a coefficient jumps inside {where}")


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


def _terms(residual: Residual) -> Iterator[tuple[ufl.Integral, Any]]:
    """Those of the derivative of F that may have a conditional, with their measures' tags."""
    forms = (block.form for block in residual.jacobian.form.blocks.values())
    for form in (form for form in forms if extract_type(form, node.Conditional)):
        for term in ufl.algorithms.expand_derivatives(form).integrals():
            yield term, subdomain_data(form, term.integral_type(), term.ufl_domain())


def _switches(term: ufl.Integral, residual: Residual) -> Iterator[Expr]:
    """The conditionals that neither u nor a facet's normal switches."""
    for part in ufl.corealg.traversal.unique_pre_traversal(term.integrand()):
        if isinstance(part, node.Conditional):
            inputs = extract_type(part.ufl_operands[0], (fem.Function, node.GeometricFacetQuantity))
            if all(isinstance(f, fem.Function) and f not in residual.functions for f in inputs):
                yield part


def _probe(switch: Expr) -> Expr:
    """The branch taken and the squared gap between the two, as one cell sees them."""
    condition, *branches = switch.ufl_operands
    gap = branches[0] - branches[1]
    is_known = not extract_type(gap, (ufl.Argument, node.GeometricFacetQuantity))
    square = ufl.inner(gap, gap) if is_known and not gap.ufl_free_indices else 1
    probe = ufl.as_vector([ufl.conditional(condition, 1, 0), square])
    return ufl.replace(probe, {e: e.ufl_operands[0] for e in extract_type(probe, node.Restricted)})


def _places(term: ufl.Integral, data: Any, mesh: Mesh) -> Iterator[tuple[Array, Indices]]:
    """Points of the reference cell, and the owned cells in which the term covers them."""
    on_facets = term.integral_type() != "cell"
    cell = simplex_cell(mesh.topology.dim - on_facets)
    points = basix.create_lattice(cell, 4, basix.LatticeType.equispaced, True)
    points += (FACET_INSET if on_facets else INSET) * (points.mean(axis=0) - points)
    least = SMALL * diameter(mesh)
    tags, rule = tags_of(term) or ("otherwise",), Rule(points, np.ones(len(points)))
    for own, cells in regions(mesh, term.integral_type(), tags, data, rule):
        if own.facet is not None:
            cells = cells[_shortest_edges(mesh, cells, own.facet) > least]
        yield own.points, cells


def _shortest_edges(mesh: Mesh, cells: Indices, facet: int) -> Array:
    """Those of one facet of each cell."""
    vertices = basix.topology(mesh.basix_cell())[-2][facet]
    corners = nodes_of(mesh, cells)[:, vertices]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(axis=1)


def _jumps(sides: Array, squares: Array) -> Mask:
    """From the branch taken and the squared gap between the two, with axes (point, cell)."""
    is_cut = sides.min(axis=0) < sides.max(axis=0)
    return is_cut & (squares.min(axis=0) > STEP**2 * squares.max(axis=0))
