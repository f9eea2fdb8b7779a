"""The numbers that this build of PETSc computes with, and their round-off."""

from petsc4py import PETSc

import numpy as np

SCALAR = np.dtype(PETSc.ScalarType)
INDEX = np.dtype(PETSc.IntType)
IS_COMPLEX = SCALAR.kind == "c"

EPSILON = float(np.finfo(SCALAR).eps)
NOISE = 500 * EPSILON
"""A sum that is so small beside its terms may be nothing but their round-off."""
NOISE_MARGIN = 30
"""A value that is at most so many times a sample of its round-off may be round-off itself."""
