"""The table of elements that all tests share."""

import basix.ufl
import numpy as np

import bernstein_forms as bf

CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}
VECTOR_FAMILIES = ["N1curl", "N2curl", "RT", "BDM"]
FAMILIES = ["P", *VECTOR_FAMILIES, "DG"]

# (family, n, the lowest degree with several DOFs inside the cell)
CASES = [
    ("P", 1, 3),
    ("DG", 1, 2),
    ("P", 2, 4),
    ("N1curl", 2, 3),
    ("N2curl", 2, 3),
    ("RT", 2, 3),
    ("BDM", 2, 3),
    ("DG", 2, 2),
    ("P", 3, 5),
    ("N1curl", 3, 3),
    ("N2curl", 3, 3),
    ("RT", 3, 2),
    ("BDM", 3, 2),
    ("DG", 3, 2),
]
# Basix takes the transformations of these for permutations, which DOLFINx puts in the dofmap.
PERMUTING = [("N2curl", 2, 1), ("N2curl", 3, 1), ("BDM", 2, 1)]


def paper_space(family, n):
    """The family and form degree in the paper."""
    return {
        "P": ("P", 0),
        "N1curl": ("P-", 1),
        "N2curl": ("P", 1),
        "RT": ("P-", n - 1),
        "BDM": ("P", n - 1),
        "DG": ("P", n),
    }[family]


def twins(family, n, degree, **options):
    """Our element, and Basix's own for the same space."""
    return [make(family, CELLS[n], degree, **options) for make in (bf.element, basix.ufl.element)]


def reference_points(n, count=20):
    """Seeded points of the reference simplex, with its vertices."""
    inside = np.random.default_rng(0).dirichlet(np.full(n + 1, 0.7), count)[:, 1:]
    return np.vstack([inside, np.eye(n + 1)[:, 1:]])
