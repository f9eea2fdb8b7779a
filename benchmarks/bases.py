"""The cost, accuracy and conditioning of the bases and elements."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh

import bernstein_forms as bf
from timing import once, print_table

FAMILIES = ["P", "N1curl", "N2curl", "RT", "BDM", "DG"]


def costs() -> None:
    """First calls in this process, so nothing is cached."""
    ready, element = once(lambda: bf.element("N1curl", "tetrahedron", 8))
    plain = once(lambda: basix.ufl.wrap_element(element.basix_element))[0]
    fresh = [bf.exterior.Space("P-", 3, k, 8, scaling="monomial") for k in (1, 2)]
    rows = [
        ["N1curl 8, ready for UFL", ready],
        ["the same, named by basix.ufl", ready + plain],
        ["the basis of P_10 Λ^1", once(lambda: bf.basis("P", 3, 1, 10))[0]],
        [
            "the exact d of P_8^- Λ^1, with both bases",
            once(lambda: bf.exterior.derivative_matrix(*fresh))[0],
        ],
    ]
    print_table("On a tetrahedron", ["", "seconds"], rows)


def tabulation_error(family: str, n: int, degree: int, dtype: str) -> float:
    """The largest difference between what Basix tabulates and the exact forms."""
    element = bf.element(family, ["triangle", "tetrahedron"][n - 2], degree, dtype=dtype)
    k = {"P": 0, "N1curl": 1, "N2curl": 1, "DG": n}.get(family, n - 1)
    basis = bf.basis("P-" if family in ("N1curl", "RT") else "P", n, k, degree)
    faces = [tuple(face) for row in basix.topology(element.cell_type) for face in row]
    inside = np.random.default_rng(0).dirichlet(np.full(n + 1, 0.5), 50)
    points = np.vstack([inside, np.eye(n + 1)])[:, 1:].astype(dtype)
    exact = np.stack([form.tabulate(points) for face in faces for form in basis.get(face, ())], 1)
    if family in ("RT", "BDM"):
        exact = exact[..., ::-1] * [1, -1, 1][:n]
    return float(np.abs(element.basix_element.tabulate(0, points)[0] - exact).max())


def accuracy() -> None:
    cases = [(2, 10, "float64"), (2, 15, "float64"), (3, 10, "float64"), (3, 12, "float64")]
    cases += [(2, 6, "float32"), (3, 6, "float32")]
    rows = (
        [f"{n}D, {dtype}", r]
        + [
            "" if f == "P" and r > 10 else f"{tabulation_error(f, n, r, dtype):.0e}"
            for f in FAMILIES
        ]
        for n, r, dtype in cases
    )
    print_table("Largest error of the tabulated basis", ["", "degree", *FAMILIES], rows)


def conditioning() -> None:
    def condition(element: ufl.AbstractFiniteElement) -> str:
        points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
        table = element.basix_element.tabulate(0, points)[0]
        mass = np.einsum("q,qic,qjc->ij", weights, table, table, optimize=True)
        return f"{np.linalg.cond(mass):.0e}"

    degrees = [2, 4, 6, 8, 10]
    rows = (
        [family]
        + [
            " / ".join(condition(lib.element(family, "tetrahedron", r)) for lib in (bf, basix.ufl))
            for r in degrees
        ]
        for family in FAMILIES
    )
    print_table(
        "Mass matrix on the reference tetrahedron: ours / built-in", ["degree", *degrees], rows
    )


def p_convergence() -> None:
    domain, degrees = mesh.create_unit_square(MPI.COMM_SELF, 3, 3), [2, 4, 6, 8, 10]
    x = ufl.SpatialCoordinate(domain)
    exact = ufl.as_vector([ufl.sin(3 * x[0] + x[1]), ufl.cos(x[0] - 2 * x[1])])

    def error(V: fem.FunctionSpace, degree: int) -> str:
        u, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(degree=2 * degree + 4)
        a, L = ((ufl.inner(ufl.curl(w), ufl.curl(v)) + ufl.inner(w, v)) * dx for w in (u, exact))
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        problem = dolfinx.fem.petsc.LinearProblem(
            a, L, petsc_options=direct, petsc_options_prefix="p_"
        )
        return f"{bf.error_norm(problem.solve() - exact, quadrature_degree=2 * degree + 4):.0e}"

    rows = (
        [name, *(error(library.functionspace(domain, ("N1curl", r)), r) for r in degrees)]
        for name, library in [("ours", bf), ("built-in", fem)]
    )
    print_table(
        "L2 error of curl-curl + mass in N1curl on 18 triangles", ["degree", *degrees], rows
    )


if __name__ == "__main__":
    costs()
    accuracy()
    conditioning()
    p_convergence()
