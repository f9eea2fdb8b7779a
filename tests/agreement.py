"""Comparing what the kernels compute with FFCx on the same space."""

from petsc4py import PETSc

import dolfinx.fem.petsc
import numpy as np
import pytest
from dolfinx import fem

import bernstein_forms as bf
from meshes import integral

PHASE = 1 + 0.5j if np.issubdtype(PETSc.ScalarType, np.complexfloating) else 1.5
FAST = {"sum-factorised", "dense tables"}


def reference_vector(L, **keywords):
    compiled = fem.form(L)
    vector = dolfinx.fem.petsc.assemble_vector(compiled, **keywords)
    for part in vector.getNestSubVecs() if vector.type == "nest" else [vector]:
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector


def reference_matrix(a, bcs=(), diag=1.0):
    form = fem.form(a)
    matrix = dolfinx.fem.petsc.assemble_matrix(form, list(bcs), diag)
    matrix.assemble()
    return matrix


def assert_same_action(matrix, expected, methods=("mult",)):
    for method in methods:
        x, wanted = expected.createVecs()[:: 1 if method == "mult" else -1]
        rng = np.random.default_rng(x.comm.rank)
        x.array[:] = rng.normal(size=x.local_size) + PHASE * rng.normal(size=x.local_size)
        found = wanted.duplicate()
        getattr(expected, method)(x, wanted)
        getattr(matrix, method)(x, found)
        assert (found - wanted).norm() < 1e-11 * wanted.norm()


def assert_agrees(form, bcs=(), routes=FAST, transpose=False):
    """For a form with two arguments, one or none."""
    assert {route.route for route in bf.routes(form)} <= routes
    if len(form.arguments()) == 2:
        _assert_same_matrix(form, bcs, transpose)
    elif form.arguments():
        expected = reference_vector(form)
        assert (bf.assemble_vector(form) - expected).norm() < 1e-11 * expected.norm()
    else:
        assert bf.integrate(form) == pytest.approx(integral(form), rel=1e-11)


def _assert_same_matrix(a, bcs, transpose):
    expected, free = reference_matrix(a, bcs), bf.operator(a, bcs)
    assert_same_action(
        free, expected, ["mult", "multTranspose", "multHermitian"][: 1 + 2 * transpose]
    )
    difference = bf.assemble_matrix(a, bcs)
    difference.axpy(-1, expected, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    assert difference.norm() < 1e-11 * expected.norm()
    if a.arguments()[0].ufl_function_space() is a.arguments()[1].ufl_function_space():
        diagonal = expected.getDiagonal()
        assert (free.getDiagonal() - diagonal).norm() <= 1e-11 * diagonal.norm()
