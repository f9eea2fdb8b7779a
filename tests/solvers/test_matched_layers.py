"""Perfectly matched layers of any strength, with no factors, with whole ones and with patches."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from ufl import curl, dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.preconditioning.inspection import materials, phases
from bernstein_forms.preconditioning.stages import hard_cells, patches
from meshes import WORLD, boundary, shuffled
from problems import DIRECT, IS_COMPLEX, arguments, assert_solves, by_cell, constant, relative_error

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.complex,
    pytest.mark.filterwarnings("error"),
    pytest.mark.skipif(not IS_COMPLEX, reason="A matched layer needs complex scalars."),
]


def open_box(size, family, damping, k=4, is_layer=lambda x, i: x[i] > 2 / 3):
    """The forms and the walls, with the stretch 1 + i damping along each axis in its layer."""
    mesh = shuffled(3, size, jitter=0)
    V, u, v = arguments(mesh, family, 3)
    layers = [by_cell(mesh, lambda x, i=i: is_layer(x, i)) for i in range(3)]
    s = [1 + constant(mesh, 1j * damping) * layer for layer in layers]
    medium = ufl.diag(ufl.as_vector([s[i - 1] * s[i - 2] / s[i] for i in range(3)]))
    if family == "P":
        stiffness, mass = inner(medium * grad(u), grad(v)), s[0] * s[1] * s[2] * inner(u, v)
    else:
        stiffness, mass = inner(ufl.inv(medium) * curl(u), curl(v)), inner(medium * u, v)
    a, L = (
        (stiffness - constant(mesh, k * k) * mass) * dx,
        inner(1, v if family == "P" else v[2]) * dx,
    )
    return a, L, [bf.dirichletbc(V, 0, boundary(mesh))]


def assert_quick(problem, forms, most):
    expected = bf.LinearProblem(*forms, petsc_options=DIRECT).solve()
    assert relative_error(problem.solve(), expected) < 1e-7
    assert problem.method == "iterative" and problem.solver.its <= most


def test_the_solution_is_dolfinxs():
    forms = open_box(3, "P", 4)
    assert_solves(bf.LinearProblem(*forms), *forms)


@pytest.mark.parametrize("damping", [1, 4, 30])
def test_only_a_strong_one_gets_factors(damping):
    problem = bf.LinearProblem(*(forms := open_box(3, "N1curl", damping)))
    assert_quick(problem, forms, 60)
    assert ("gets a direct solve" in problem.reason) == (damping > 1)


@pytest.mark.parametrize("family", ["P", "N1curl"])
def test_a_moderate_one_does_not_stall_the_smoother(family):
    problem = bf.LinearProblem(*open_box(8, family, 1.5, 6.28, lambda x, i: abs(x[i] - 0.5) > 0.25))
    problem.solve()
    assert "direct" not in problem.reason + problem.method and problem.solver.its <= 80


@pytest.mark.parametrize("family", ["P", "N1curl"])
@pytest.mark.parametrize(
    "is_layer",
    [lambda x, i: x[i] > 0.8, lambda x, i: (x > 0.8).all(axis=0) * (i == 0)],
    ids=["on three sides", "in a corner, which leaves ranks without a patch"],
)
def test_a_large_one_is_solved_in_patches(family, is_layer, monkeypatch):
    sizes, split = [], hard_cells.Factors.split

    def recorded(factors, rows):
        sizes.extend(map(len, rows))
        split(factors, rows)

    monkeypatch.setattr(hard_cells.Factors, "split", recorded)
    monkeypatch.setattr(materials, "PATCHES", 0)
    monkeypatch.setattr(patches, "SIZE", 200 if family == "P" else 1000)
    a, L, bcs = open_box(5, family, 4, is_layer=is_layer)
    problem = bf.LinearProblem(a, L, bcs)
    assert_quick(problem, (a, L, bcs), 100)
    assert "in patches" in problem.reason and 0 < max(WORLD.allreduce(sizes)) < 4 * patches.SIZE
    pc, x, y = bf.preconditioner(a, bcs), problem.x, problem.b
    Bx, By = x.duplicate(), y.duplicate()
    pc.apply(x, Bx)
    pc.apply(y, By)
    assert y.tDot(Bx) == pytest.approx(x.tDot(By), rel=1e-9)


def test_a_spherical_one_around_a_small_source():
    """Its axes turn within a cell, so the mean of a tensor has phases that span far less."""
    data = bf.read_mesh_data(Path(__file__).parents[2] / "demos" / "meshes" / "sphere.msh")
    (_, E, v), x = arguments(data.mesh, "N1curl", 2), ufl.SpatialCoordinate(data.mesh)
    part = dx(domain=data.mesh, subdomain_data=data.cell_tags, degree=6)
    r, tags = (
        ufl.sqrt(ufl.dot(x, x)),
        [data.physical_groups[name].tag for name in ("sphere", "air", "layer")],
    )
    along, across, radial = 1 + 6j, 1 + 6j * (1 - 1.6 / r), ufl.outer(x, x) / r**2
    medium = across**2 / along * radial + along * (ufl.Identity(3) - radial)
    a = (inner(curl(E), curl(v)) - inner(E, v) / 4) * part(tuple(tags[:2]))
    a += (inner(ufl.inv(medium) * curl(E), curl(v)) - inner(medium * E, v) / 4) * part(tags[2])
    forms = a, inner(1, v[0]) * part(tags[0]), []
    assert_quick(bf.LinearProblem(*forms), forms, 60)


def test_narrowing_keeps_the_sizes_and_the_axes():
    J = np.random.default_rng(0).normal(size=(3, 3))

    def tensors(*degrees):
        values = [1, 5, 20] * np.exp(1j * np.radians(degrees))
        return np.moveaxis(J.T * values[:, None] @ J, 0, 2)

    given, unit = tensors([90, 170, 250], [0, 10, 40], [0, 0, 120]), np.dstack([J.T @ J] * 3)
    assert np.degrees(phases.spans(given, unit))[::2] == pytest.approx([160, 120])
    found = phases.narrowed(given, unit, kept=np.array([False, False, True]))
    assert found == pytest.approx(tensors([140, 170, 200], [0, 10, 40], [0, 0, 120]))
