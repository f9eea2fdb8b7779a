"""What PETSc's KSP lacks, or offers only by a detour."""

from contextlib import suppress
from functools import partial

from petsc4py import PETSc

import numpy as np
from dolfinx import fem

from .options import default_options
from .types import EPSILON, NOISE_MARGIN
from .vectors import product, random_vector, read, round_off, write

IS_OURS = "bernstein_forms.is_ours"
"""The attribute of a KSP that tells whether its preconditioner is ours."""
WEIGHTS = "bernstein_forms.weights"
"""The attribute of a matrix that has the factors by which its rows differ from the problem's."""


class RoundOff:
    """A convergence test that ends a solve whose residual is as small as round-off lets it be.

    Past that point, CG on a singular matrix would blow up. A step that gains little only prompts a
    measurement, and that at most once while the count of steps doubles.
    """

    _last = _noise = 0.0

    def __call__(self, ksp: PETSc.KSP, step: int, size: float) -> int:
        if step == 0:
            # GMRES often gains little at first, and it cannot blow up.
            self._noise, self._due = 0.0, 16 if ksp.getType() == "gmres" else 1
        elif step >= self._due and size > 0.9 * self._last and ksp.getAttr(IS_OURS):
            self._noise, self._due = self._measure(ksp), 2 * step
        self._last = size
        is_noise = 0 < size <= NOISE_MARGIN * self._noise
        return int(ksp.ConvergedReason.CONVERGED_RTOL) if is_noise else 0

    @staticmethod
    def _measure(ksp: PETSc.KSP) -> float:
        """The round-off in b - A x, in the norm of the method."""
        matrix, norms = ksp.getOperators()[0], PETSc.KSP.NormType
        if ksp.getNormType() not in (norms.NATURAL, norms.UNPRECONDITIONED):
            return 0
        x, noise = matrix.createVecs()
        b, so_far = read(ksp.getRhs()), read(ksp.buildSolution(x))
        errors = round_off(partial(product, matrix), so_far)
        signs = np.sign(random_vector(len(b)))
        write(noise, errors + NOISE_MARGIN * EPSILON * signs * b)
        size = noise.norm()
        if ksp.getNormType() == norms.NATURAL:
            ksp.getPC().apply(noise, x)
            size = abs(x.dot(noise)) ** 0.5
        x.destroy()
        noise.destroy()
        return float(size)


class WatchedKSP(PETSc.KSP):
    """A KSP that notices when the user sets its type, even to the one that it has.

    Its solves are those of the problem, also if the rows of its matrix have `WEIGHTS`.
    """

    users_type = ""

    def setType(self, ksp_type: str) -> None:
        self.users_type = ksp_type
        set_type(self, ksp_type)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if (weights := self.getOperators()[0].getAttr(WEIGHTS)) is None:
            super().solve(b, x)
        else:
            super().solve(load := write(b.duplicate(), weights * read(b)), x)
            load.destroy()

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        super().solveTranspose(b, x)
        if (weights := self.getOperators()[0].getAttr(WEIGHTS)) is not None:
            write(x, weights * read(x))


def set_type(ksp: PETSc.KSP, ksp_type: str) -> None:
    """Most methods refuse the norm that we set for CG, even when asked which norm they have."""
    PETSc.KSP.setType(ksp, ksp_type)
    with suppress(PETSc.Error):
        if ksp_type == "cg" or ksp.getNormType() != PETSc.KSP.NormType.NATURAL:
            return
    ksp.setNormType(PETSc.KSP.NormType.DEFAULT)


def orthogonalise_stably(ksp: PETSc.KSP) -> None:
    """Near a resonance, classical Gram-Schmidt stalls. Only an option makes PETSc leave it."""
    prefix = ksp.getOptionsPrefix()
    ksp.setOptionsPrefix(own := "bernstein_gmres_")
    with default_options(own, {"ksp_gmres_modifiedgramschmidt": True}):
        ksp.setFromOptions()
    ksp.setOptionsPrefix(prefix)


def name_of(solver: PETSc.Object) -> str:
    """The name of the converged reason of a KSP, a SNES or an EPS."""
    reason, names = solver.getConvergedReason(), vars(solver.ConvergedReason)
    return next((name for name, code in names.items() if code == reason), f"reason {reason}")


def name_splits(pc: PETSc.PC, matrix: PETSc.Mat | None, functions: list[fem.Function]) -> None:
    """Give a field split the blocks of a nest, under the names that DOLFINx gives them."""
    if matrix is not None and matrix.getType() == "nest":
        names = [f"{u.name}_" * (u.name != "f") + str(i) for i, u in enumerate(functions)]
        pc.setFieldSplitIS(*zip(names, matrix.getNestISs()[0], strict=True))
