"""Exact polynomial differential forms on simplices of any dimension.

Section, equation and theorem numbers refer to D. N. Arnold, R. S. Falk and R. Winther,
"Geometric decompositions and local bases for spaces of finite element differential forms"
(2008). The names in `__all__` are public; the modules behind them are not.

In the order of the paper:

- `indices` has faces and multi-indices, and `form` the forms and their algebra (sections 2, 3).
- `decomposition` has consistent extensions, and `triangulation` the spaces on a mesh (section 4).
- `dual` has the degrees of freedom (section 5).
- `barycentric` has the Whitney forms and the forms ψ, and `spanning` the sets of Theorem 6.1.
- `extension` has the extension operators (sections 7, 8).
- `space` has the bases (section 9), and `matrices` their mass and derivative matrices.

Behind those, `terms` stores a form, `notation` prints it, `linalg` solves exactly, and
`subdivision` gives the Bernstein coefficients on the halves of a simplex.
"""

from .barycentric import barycentric_coordinates, psi_form, whitney_form
from .decomposition import Counterexample, check_consistency, decompose
from .dual import Moment, degrees_of_freedom, dual_extension
from .extension import barycentric_extension, vanishes_to_order
from .form import Form
from .linalg import Matrix
from .matrices import derivative_matrix, inclusion_matrix, mass_matrix, renumbering_matrix
from .space import Space, basis
from .spanning import barycentric_basis, dimension, spanning_set
from .triangulation import GlobalSpace

__all__ = [
    "Counterexample",
    "Form",
    "GlobalSpace",
    "Matrix",
    "Moment",
    "Space",
    "barycentric_basis",
    "barycentric_coordinates",
    "barycentric_extension",
    "basis",
    "check_consistency",
    "decompose",
    "degrees_of_freedom",
    "derivative_matrix",
    "dimension",
    "dual_extension",
    "inclusion_matrix",
    "mass_matrix",
    "psi_form",
    "renumbering_matrix",
    "spanning_set",
    "vanishes_to_order",
    "whitney_form",
]
