"""What ends a search for modes early arrives as itself, on all ranks."""

import gc
import logging
import signal
import weakref

from petsc4py import PETSc

import numpy as np
import pytest
from ufl import dx, grad, inner

import bernstein_forms as bf
from bernstein_forms.solvers.errors import Failure
from bernstein_forms.solvers.modes import davidson
from bernstein_forms.solvers.modes.pencil import Pencil
from meshes import WORLD, boundary, shuffled
from problems import arguments

pytestmark = [pytest.mark.parallel, pytest.mark.complex, pytest.mark.filterwarnings("error")]


def lowest(**options):
    V, u, v = arguments(mesh := shuffled(2, 6), "P", 4)
    a, m, wall = (
        inner(grad(u), grad(v)) * dx,
        inner(u, v) * dx,
        bf.dirichletbc(V, 0, boundary(mesh)),
    )
    return bf.eigenmodes(a, m, [wall], count=1, petsc_options=options)[0][0] / np.pi**2


def at_step(monkeypatch, step, act):
    """Call a function in one step on the full space, and give a list with that pencil."""
    show, pencils = Pencil.show_progress, []

    def shown(pencil):
        if pencil.definition.degree == 4 and pencil._count == step and not pencils:
            pencils.append(weakref.ref(pencil))
            act()
        show(pencil)

    monkeypatch.setattr(Pencil, "show_progress", shown)
    return pencils


@pytest.fixture(params=["Arnoldi", "Davidson"])
def method(request, monkeypatch):
    if request.param == "Davidson":
        monkeypatch.setitem(davidson.MAX_DIRECT, 2, 400)
    return request.param


def test_ctrl_c_on_one_rank_stops_all(method, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    at_step(monkeypatch, 3, lambda: WORLD.rank or signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        lowest()
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert lowest() == pytest.approx(2)


@pytest.mark.parametrize("kind", [KeyboardInterrupt, MemoryError])
def test_an_error_in_a_step_keeps_its_type_and_frees_the_factors(kind, method, monkeypatch):
    def fail():
        raise kind("in a step")

    pencils = at_step(monkeypatch, 3, fail)
    with pytest.raises(kind, match="in a step"):
        lowest()
    gc.collect()
    assert pencils[0]() is None


def test_a_failure_inside_davidsons_method_is_not_the_end(monkeypatch, caplog):
    def fail():
        raise Failure("in a step")

    monkeypatch.setitem(davidson.MAX_DIRECT, 2, 400)
    at_step(monkeypatch, 3, fail)
    with caplog.at_level(logging.INFO, "bernstein_forms"):
        assert lowest() == pytest.approx(2)
    assert "Turning to Arnoldi's method: in a step" in caplog.text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"eps_type": "other"}, "Unknown EPS type"),
        ({"eps_type": "lobpcg"}, "cannot be used"),
        ({"eps_max_it": 1, "eps_ncv": 3}, "DIVERGED_ITS"),
    ],
)
def test_slepc_says_why_it_fails(options, words):
    with pytest.raises(PETSc.Error) as caught:
        lowest(**options)
    assert words in str(caught.value)


@pytest.mark.parametrize("options", [{"eps_type": "arnoldi"}, {"eps_ncv": 30, "eps_tol": 1e-12}])
def test_options_that_are_followed(options):
    assert lowest(**options) == pytest.approx(2)
