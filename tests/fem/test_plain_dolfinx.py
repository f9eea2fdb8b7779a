"""With no option, DOLFINx is as exact with our elements as with Basix's."""

import json
import os
import subprocess
import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from ufl import inner

import bernstein_forms as bf
from meshes import shuffled
from problems import DERIVATIVES, DIRECT

FFCX_DEFAULTS = {"table_atol": 1e-9, "table_rtol": 1e-6}


def error(element, solver=LinearProblem, **of_norm):
    mesh, degree = shuffled(2, 4), element.embedded_superdegree
    V, x = fem.functionspace(mesh, element), ufl.SpatialCoordinate(mesh)
    u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2 * degree)
    exact = ufl.as_vector([ufl.sin(x[1]), ufl.cos(x[0])]) if V.value_shape else ufl.sin(x[0] + x[1])
    d = DERIVATIVES["N1curl" if V.value_shape else "P"]
    a, L = ((inner(d(w), d(v)) + inner(w, v)) * dx for w in (u, exact))
    w = solver(a, L, petsc_options=DIRECT, petsc_options_prefix="plain_").solve()
    return abs(fem.assemble_scalar(fem.form(inner(w - exact, w - exact) * dx, **of_norm))) ** 0.5


@pytest.mark.parametrize(
    ("family", "degree", "scaling"),
    [
        pytest.param("N1curl", 7, "bernstein", marks=pytest.mark.complex),
        pytest.param("P", 10, "bernstein", marks=pytest.mark.slow),
        pytest.param("N2curl", 10, "monomial", marks=pytest.mark.slow),
    ],
)
def test_a_solve(family, degree, scaling):
    ours = error(bf.element(family, "triangle", degree, scaling=scaling))
    assert ours < 5 * error(basix.ufl.element(family, "triangle", degree))


@pytest.mark.slow
def test_at_the_highest_degree_only_the_round_off_of_the_solve_is_left():
    """Our own solver has exact tables. At FFCx's defaults, this basis would be 1e-4 off."""
    element = bf.element("N1curl", "triangle", 15, scaling="monomial")
    assert error(element) < 5 * error(element, bf.LinearProblem) < 2e-8


def test_our_solver_has_exact_tables_for_built_in_elements_too():
    """At FFCx's defaults, Basix's own Bernstein basis is 1e-10 off."""
    variant = basix.LagrangeVariant.bernstein
    element = basix.ufl.element("P", "triangle", 9, lagrange_variant=variant)
    assert error(element, bf.LinearProblem, form_compiler_options=bf.FORM_COMPILER_OPTIONS) < 1e-12


def tabulated(element, **options):
    """How far an Expression's values of the basis are from Basix's, near a vertex."""
    V, points = fem.functionspace(shuffled(2, 1), element), np.array([[0.03, 0.05]])
    values = fem.Expression(ufl.TestFunction(V), points, **options).eval(
        V.mesh, np.zeros(1, np.int32)
    )
    return np.abs(np.sort(values, None) - np.sort(element.tabulate(0, points), None)).max()


def test_expressions_and_elements_that_hold_ours():
    ours = bf.element("DG", "triangle", 9)
    bubble = basix.ufl.element("Bubble", "triangle", 3)
    assert tabulated(ours) < 2e-14
    assert tabulated(basix.ufl.mixed_element([ours, bubble])) < 2e-14
    assert tabulated(basix.ufl.blocked_element(ours, shape=(1,))) < 2e-14


def test_the_users_options_win_and_an_old_cache_serves_nothing(tmp_path):
    """With FFCx's own values, the form has the key under which earlier releases stored it."""
    element, jit = bf.element("DG", "triangle", 9), {"jit_options": {"cache_dir": tmp_path}}
    assert tabulated(element, form_compiler_options=FFCX_DEFAULTS, **jit) > 1e-10
    assert tabulated(element, **jit) < 2e-14
    assert tabulated(element, form_compiler_options=bf.FORM_COMPILER_OPTIONS, **jit) < 2e-14
    assert len(list(tmp_path.glob("*.so"))) == 2


NAMES = """
from mpi4py import MPI
import sys, ufl
from dolfinx import fem, mesh
domain = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)

def name(library, **options):
    v = ufl.TestFunction(library.functionspace(domain, ("P", 2)))
    return fem.form(ufl.inner(1, v) * ufl.dx, form_compiler_options=options).module.__name__

before = name(fem)
import bernstein_forms as bf
print(name(bf) == name(bf, table_atol=1e-9, table_rtol=1e-14), name(fem) == before)
"""


def test_built_in_elements_get_the_same_library_and_a_file_of_options_wins(tmp_path):
    """The same library has the same results and the same speed."""

    def run():
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        return subprocess.check_output([sys.executable, "-c", NAMES], cwd=tmp_path, env=environment)

    assert run() == b"False True\n"
    (tmp_path / "ffcx_options.json").write_text(json.dumps({"table_atol": 1e-9}))
    assert run() == b"True True\n"
