"""A basis by face, as text, LaTeX or JSON."""

import json
from typing import Any

from ..elements.definition import CELLS, FAMILIES, natural_form_degree
from ..elements.naming import cell_name, family_name
from ..exterior import Form, Space
from ..exterior.indices import whole_number

FORMATS = ("text", "latex", "json")


def basis_table(
    family: str,
    cell: Any,
    degree: int,
    *,
    form_degree: int | None = None,
    scaling: str = "bernstein",
    format: str = "text",
) -> str:
    """The basis forms of each face, as the paper writes them.

    Args:
        family: A family of `element`, or "P" or "P-" with `form_degree`.
        cell: The name of a cell, or any dimension n.
        degree: The degree, as for `element`.
        form_degree: k, for the families "P" and "P-".
        scaling: "bernstein" or "monomial".
        format: "text", "latex" (a `tabular`) or "json".
    """
    if format not in FORMATS:
        raise ValueError(f"Unknown format {format!r}. Choose from {', '.join(FORMATS)}.")
    space, _ = named_space(family, cell, degree, form_degree, scaling)
    return {"text": _text, "latex": _latex, "json": _json}[format](space)


def named_space(
    family: str, cell: Any, degree: int, form_degree: int | None, scaling: str
) -> tuple[Space, str | None]:
    """The space with a name of Basix's or the paper's, and the derivative that the name implies."""
    is_number = isinstance(cell, int | float) and not hasattr(cell, "name")
    n = whole_number("The dimension n", cell) if is_number else CELLS[cell_name(cell)]
    name, broken = family_name(family, n)
    if name == "P-" and form_degree is None:
        raise ValueError(f'"P-" needs a form degree, from 0 to {n}.')
    if name in ("P", "P-") and form_degree is not None:
        return Space(name, n, form_degree, degree, scaling=scaling), None
    paper, derivative = FAMILIES["DG" if broken and name == "P" else name]
    k = natural_form_degree(derivative, n)
    if form_degree not in (None, k):
        raise ValueError(f'"{name}" has form degree {k}, got {form_degree}. Use "P" or "P-".')
    return Space(paper, n, k, degree, scaling=scaling), derivative


def latex_name(space: Space) -> str:
    """The paper's symbol for a space."""
    minus = "^-" if space.family == "P-" else ""
    return rf"\mathcal{{P}}_{{{space.r}}}{minus}\Lambda^{{{space.k}}}"


def _text(space: Space) -> str:
    lines = [f"{space}: dimension {space.dim}, {space.scaling} scaling"]
    for face, forms in space.basis.items():
        lines += ["", f"face {list(face)}", *(f"  {form}" for form in forms)]
    return "\n".join(lines)


def _latex(space: Space) -> str:
    lines = [r"\begin{tabular}{ll}", rf"Face & ${latex_name(space)}$, $n = {space.n}$ \\"]
    for face, forms in space.basis.items():
        label = f"$[{', '.join(f'x_{{{vertex}}}' for vertex in face)}]$"
        lines.append(r"\hline")
        lines += [rf"{'' if i else label} & ${form.latex()}$ \\" for i, form in enumerate(forms)]
    return "\n".join([*lines, r"\end{tabular}"])


def _json(space: Space) -> str:
    def entry(form: Form) -> dict[str, Any]:
        terms = [
            {"coefficient": str(c), "alpha": a, "sigma": s} for (a, s), c in form.terms.items()
        ]
        return {"text": str(form), "latex": form.latex(), "terms": terms}

    faces = [{"face": face, "forms": [*map(entry, forms)]} for face, forms in space.basis.items()]
    names = ("family", "n", "k", "r", "scaling", "dim")
    return json.dumps({name: getattr(space, name) for name in names} | {"faces": faces})
