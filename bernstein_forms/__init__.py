"""Bernstein bases of finite element differential forms for FEniCSx.

Each name loads its layer on first use, so importing the package neither imports DOLFINx nor
starts MPI.
"""

from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from . import exterior
from .exterior import basis

if TYPE_CHECKING:
    from .adaptivity.indicators import error_indicators
    from .adaptivity.marking import mark
    from .adaptivity.refinement import refine
    from .data.boundary import dirichletbc
    from .data.bounding import approximate, bounds
    from .data.interpolation import interpolate
    from .data.output import to_lagrange
    from .data.periodic import periodicbc
    from .display.basis_plots import plot_basis
    from .display.basis_tables import basis_table
    from .display.convergence import ConvergenceStudy, error_norm
    from .display.slices import plot_slice
    from .elements import element
    from .elements.tables import FORM_COMPILER_OPTIONS
    from .fem.derivatives import exterior_derivative, inclusion
    from .fem.spaces import domain_points, functionspace
    from .kernels.assembly import assemble_matrix
    from .kernels.execution.blocks import routes
    from .kernels.matrix_free import operator
    from .kernels.vectors import assemble_vector, integrate
    from .preconditioning.plans import preconditioner
    from .reading.mesh_data import read_mesh, read_mesh_data
    from .solvers.closed.harmonic import harmonic_forms
    from .solvers.problems.eigenmodes import eigenmodes
    from .solvers.problems.linear import LinearProblem
    from .solvers.problems.nonlinear import NonlinearProblem

__version__ = "0.3.0"

# Type checkers take only a literal list.
__all__ = [
    "FORM_COMPILER_OPTIONS", "ConvergenceStudy", "LinearProblem", "NonlinearProblem", "approximate",
    "assemble_matrix", "assemble_vector", "basis", "basis_table", "bounds", "dirichletbc",
    "domain_points", "eigenmodes", "element", "error_indicators", "error_norm", "exterior",
    "exterior_derivative", "functionspace", "harmonic_forms", "inclusion", "integrate",
    "interpolate", "mark", "operator", "periodicbc", "plot_basis", "plot_slice", "preconditioner",
    "read_mesh", "read_mesh_data", "refine", "routes", "to_lagrange",
]  # fmt: skip
_MODULES = {
    "adaptivity.indicators": ("error_indicators",),
    "adaptivity.marking": ("mark",),
    "adaptivity.refinement": ("refine",),
    "data.boundary": ("dirichletbc",),
    "data.bounding": ("approximate", "bounds"),
    "data.interpolation": ("interpolate",),
    "data.output": ("to_lagrange",),
    "data.periodic": ("periodicbc",),
    "display.basis_plots": ("plot_basis",),
    "display.basis_tables": ("basis_table",),
    "display.convergence": ("ConvergenceStudy", "error_norm"),
    "display.slices": ("plot_slice",),
    "elements": ("element",),
    "elements.tables": ("FORM_COMPILER_OPTIONS",),
    "fem.derivatives": ("exterior_derivative", "inclusion"),
    "fem.spaces": ("domain_points", "functionspace"),
    "kernels.assembly": ("assemble_matrix",),
    "kernels.execution.blocks": ("routes",),
    "kernels.matrix_free": ("operator",),
    "kernels.vectors": ("assemble_vector", "integrate"),
    "preconditioning.plans": ("preconditioner",),
    "reading.mesh_data": ("read_mesh", "read_mesh_data"),
    "solvers.closed.harmonic": ("harmonic_forms",),
    "solvers.problems.eigenmodes": ("eigenmodes",),
    "solvers.problems.linear": ("LinearProblem",),
    "solvers.problems.nonlinear": ("NonlinearProblem",),
}
_WITHOUT_DOLFINX = ("elements", "display.basis_")
_OPTIONAL = {"slepc4py": "SLEPc with slepc4py", "matplotlib": "Matplotlib"}


def __getattr__(name: str) -> Any:
    module = next((module for module, names in _MODULES.items() if name in names), None)
    if module is None:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        globals()[name] = getattr(import_module(f".{module}", __name__), name)
    except ModuleNotFoundError as error:
        library = str(error.name).partition(".")[0]
        if library in _OPTIONAL:
            return _unavailable(name, library)
        if library not in ("dolfinx", "mpi4py", "petsc4py"):
            raise
        raise ModuleNotFoundError(
            f"bernstein_forms.{name} needs DOLFINx 0.11, and {library} is missing. Install it, "
            "for instance from conda-forge with the environment.yml of bernstein-forms.",
            name=library,
        ) from error
    return globals()[name]


def _unavailable(name: str, library: str) -> Callable[..., Any]:
    """A function that raises when it is called, so that `help` and `import *` still work."""
    message = f"bernstein_forms.{name} needs {_OPTIONAL[library]}, which is not installed."

    def refuse(*_: Any, **__: Any) -> Any:
        raise ModuleNotFoundError(message, name=library)

    refuse.__name__, refuse.__doc__ = name, message
    return refuse


def __dir__() -> list[str]:
    if find_spec("dolfinx"):
        return __all__
    usable = (names for module, names in _MODULES.items() if module.startswith(_WITHOUT_DOLFINX))
    return ["basis", "exterior", *(name for names in usable for name in names)]
