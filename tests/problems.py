"""Linear problems that the solver tests share, and DOLFINx's solutions of them."""

import os

from petsc4py import PETSc

import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from ufl import curl, div, dx, grad, inner, sym

import bernstein_forms as bf
from cases import CELLS
from meshes import boundary, largest, random_function

IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
DERIVATIVES = {"P": grad, "DG": grad, "N1curl": curl, "N2curl": curl, "RT": div, "BDM": div}
SEEDS = range(*map(int, os.environ.get("BERNSTEIN_FORMS_SEEDS", "0:40").split(":")))
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def constant(mesh, value):
    return fem.Constant(mesh, PETSc.ScalarType(value))


def riesz(mesh, family, degree, beta=1):
    """(du, dv) + β (u, v) with rough data, and non-zero values on a part of the boundary."""
    V = bf.functionspace(mesh, (family, degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    d = DERIVATIVES[family]
    a = (inner(d(u), d(v)) + beta * inner(u, v)) * dx
    f = random_function(fem.functionspace(mesh, ("DG", 0, V.value_shape or None)))
    bcs = [] if family == "DG" else [bf.dirichletbc(V, f, boundary(mesh)[::2])]
    return a, inner(f, v) * dx, bcs


def mixed_poisson(mesh, family, degree, sign=1, order=1, scale=1):
    cell = CELLS[mesh.topology.dim]
    parts = [bf.element(family, cell, degree), bf.element("DG", cell, degree - 1)]
    W = bf.functionspace(mesh, basix.ufl.mixed_element(parts[::order]))
    (sigma, u), (tau, v) = ufl.TrialFunctions(W)[::order], ufl.TestFunctions(W)[::order]
    K = constant(mesh, scale) * (1 + ufl.SpatialCoordinate(mesh)[0])
    a = (inner(K * sigma, tau) + inner(u, div(tau)) + sign * inner(div(sigma), v)) * dx
    f = random_function(fem.functionspace(mesh, ("DG", 0)))
    bc = bf.dirichletbc(W.sub(order < 0), np.ones(mesh.topology.dim), boundary(mesh)[::2])
    return a, inner(f, v) * dx, [bc]


def dolfinx_solution(a, L, bcs):
    options = {"petsc_options": DIRECT}
    problem = dolfinx.fem.petsc.LinearProblem(a, L, bcs=bcs, petsc_options_prefix="x_", **options)
    return problem.solve()


def assert_solves(problem, a, L, bcs):
    wanted = dolfinx_solution(a, L, bcs).x.array
    assert largest(problem.solve().x.array - wanted) < 1e-7 * largest(wanted)


def relative_error(found, expected):
    return bf.error_norm(found - expected) / bf.error_norm(expected)


def hooke(u, v, young, poisson):
    strains = inner(sym(grad(u)), sym(grad(v)))
    return young / (1 + poisson) * (strains + poisson / (1 - 2 * poisson) * inner(div(u), div(v)))


def held(V, axis=0):
    """Zero on the side of the mesh where a coordinate is 0."""
    side = locate_entities_boundary(V.mesh, V.mesh.topology.dim - 1, lambda x: x[axis] == 0)
    return [bf.dirichletbc(V, 0, side)]


def iterations(*problem):
    solver = bf.LinearProblem(*problem, petsc_options={"ksp_rtol": 1e-8})
    solver.solve()
    assert solver.method == "iterative"
    return solver.solver.getIterationNumber()


def arguments(mesh, *element):
    V = bf.functionspace(mesh, element)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def by_cell(mesh, function):
    """A coefficient that is constant on each cell."""
    c = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    c.interpolate(function)
    return c


def along(w, n):
    """The part of a vector in the plane that has the normal n."""
    return w - ufl.dot(w, n) * n


class Fields:
    """Some fields as "blocks", as the "parts" of a MixedFunctionSpace, or as a "mixed" element.

    Attributes:
        spaces: A space of its own for each.
        places: The spaces or subspaces for their conditions.
    """

    def __init__(self, mesh, elements, kind):
        self.kind = kind
        self.spaces = self.places = [bf.functionspace(mesh, element) for element in elements]
        W = ufl.MixedFunctionSpace(*self.spaces)
        if kind == "mixed":
            W = fem.functionspace(
                mesh, basix.ufl.mixed_element([V.ufl_element() for V in self.spaces])
            )
            self.places = [W.sub(i) for i in range(len(elements))]
        self.W, self.u, self.v = W, ufl.TrialFunctions(W), ufl.TestFunctions(W)
        if kind == "blocks":
            self.u, self.v = ([*map(f, self.spaces)] for f in (ufl.TrialFunction, ufl.TestFunction))

    def forms(self, terms, exact):
        """a, and the load of some fields, from a function that gives the integrands by block."""
        a, L = (terms(u, self.v) for u in (self.u, exact))
        if self.kind != "blocks":
            return self.form(a), self.form(L)
        indices = range(len(self.spaces))
        return self.form(a), [sum(L[i, j] for j in indices if (i, j) in L) * dx for i in indices]

    def form(self, terms):
        """A form from its integrands by block."""
        if self.kind != "blocks":
            return sum(terms.values()) * dx
        indices = range(len(self.spaces))
        return [[terms[i, j] * dx if (i, j) in terms else None for j in indices] for i in indices]

    def split(self, solution):
        return ufl.split(solution) if self.kind == "mixed" else solution
