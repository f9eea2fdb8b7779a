"""NGSolve on one point of a band diagram, in a process of its own.

The arguments are a case as a JSON object, and the name of one of the METHODS.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import ngsolve as ng
import numpy as np
import scipy.linalg
import scipy.sparse.linalg

from ngsolve_solvers import by_group, create_mesh
from problem import ANGLES, BANDS, CRYSTAL_PERMITTIVITY
from timing import peak_memory

ACCURACY = 1e-8
"""That of the eigenvalues. Ours have it too."""
SHIFT, SPARE = 10.5, 2
"""The shift is amid the wanted values, which keeps the gradients away.
Our side gets no such hint."""


def periodic(space: Any) -> Any:
    return ng.Periodic(space, phase=np.exp(1j * np.array(ANGLES)).tolist())


def with_interiors(a: Any, inverse: Any) -> Any:
    """The inverse of a whole form, from one of its condensed matrix."""
    one = ng.IdentityMatrix()
    outer = (one + a.harmonic_extension) @ inverse @ (one + a.harmonic_extension_trans)
    return outer + a.inner_solve


def factors(form: Any) -> Any:
    """Static condensation and UMFPACK. NGSolve's sparse Cholesky takes no Hermitian matrix."""
    a = ng.BilinearForm(form, condense=True).Assemble()
    return with_interiors(a, a.mat.Inverse(a.space.FreeDofs(True), inverse="umfpack")), a


def arnoldi(space: Any, stiffness: Any, mass: Any, epsilon: Any) -> Any:
    """Shift and invert. ARPACK stops as soon as it may, which NGSolve's ArnoldiSolver cannot."""
    m, (inverse, _) = ng.BilinearForm(mass).Assemble(), factors(stiffness - SHIFT * mass)
    x, y = m.mat.CreateColVector(), m.mat.CreateColVector()

    def apply(values: Any) -> Any:
        x.FV().NumPy()[:] = values
        y.data = (inverse @ m.mat) * x
        return y.FV().NumPy().copy()

    operator = scipy.sparse.linalg.LinearOperator((len(x),) * 2, apply, dtype=complex)
    found = scipy.sparse.linalg.eigs(operator, BANDS + 1, tol=ACCURACY**0.5)[0]
    return SHIFT + 1 / found.real


def lobpcg(space: Any, stiffness: Any, mass: Any, epsilon: Any) -> Any:
    """NGSolve's LOBPCG, with BDDC and the gradients projected out, and with a stopping test."""
    a, m = (ng.BilinearForm(form).Assemble().mat for form in (stiffness, mass))
    shifted = ng.BilinearForm(stiffness + SHIFT * mass, condense=True)
    bddc = ng.Preconditioner(shifted, "bddc", inverse="umfpack")
    shifted.Assemble()
    potentials = periodic(ng.H1(space.mesh, order=space.globalorder, complex=True))
    p, q = potentials.TnT()
    gradient = ng.comp.ConvertOperator(potentials, space, trial_proxy=ng.grad(p))
    moments = ng.BilinearForm(epsilon * space.TrialFunction() * ng.grad(q) * ng.dx).Assemble().mat
    poisson, _ = factors(epsilon * ng.grad(p) * ng.grad(q) * ng.dx)
    step = (ng.IdentityMatrix() - gradient @ poisson @ moments) @ with_interiors(shifted, bddc.mat)
    count = BANDS + SPARE
    basis, new = (ng.MultiVector(a.CreateColVector(), size) for size in (3 * count, count))
    for start in range(0, 3 * count, count):
        for vector in new:
            vector.SetRandom()
        basis[start : start + count] = step * new
    values = np.full(count, np.inf)
    while True:
        basis.Orthogonalize(m)
        last, (values, axes) = values, scipy.linalg.eigh(ng.InnerProduct(basis, a * basis).NumPy())
        values = values[:count]
        if np.abs(last - values)[:BANDS].max() < ACCURACY * values[0]:
            return values
        new[:] = basis * ng.Matrix(axes[:, :count])
        basis[count : 2 * count] = basis[0:count]
        basis[0:count] = new
        new[:] = a * basis[0:count] - (m * basis[0:count]).Scale(ng.Vector(values + 0j))
        basis[2 * count : 3 * count] = step * new


METHODS: dict[str, Callable[..., Any]] = {"arnoldi": arnoldi, "lobpcg": lobpcg}


def solve(case: dict[str, Any], method: str) -> dict[str, Any]:
    imports, mesh, start = peak_memory(), create_mesh(case), time.perf_counter()
    space = periodic(ng.HCurl(mesh, order=case["degree"], type1=True, complex=True))
    (u, v), epsilon = space.TnT(), by_group(mesh, CRYSTAL_PERMITTIVITY)
    values = METHODS[method](
        space, ng.curl(u) * ng.curl(v) * ng.dx, epsilon * u * v * ng.dx, epsilon
    )
    return {
        "values": np.sort(values)[:BANDS].tolist(),
        "seconds": time.perf_counter() - start,
        "GB": (peak_memory() - imports) / 1e9,
    }


if __name__ == "__main__":
    ng.SetNumThreads(1)
    ng.SetHeapSize(10**8)
    print(json.dumps(solve(json.loads(sys.argv[1]), sys.argv[2])))
