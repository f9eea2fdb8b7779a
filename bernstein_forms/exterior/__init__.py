"""Exact polynomial differential forms on simplices of any dimension.

Section, equation and theorem numbers refer to D. N. Arnold, R. S. Falk and R. Winther,
"Geometric decompositions and local bases for spaces of finite element differential forms"
(2008). The names in `__all__` are public; the modules behind them are not.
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
