"""The package is laid out as docs/development.md says."""

import ast
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "bernstein_forms"
FOLDERS = sorted(path.parent for path in PACKAGE.glob("*/**/__init__.py"))


def imported_by(folder):
    for path in folder.rglob("*.py") if folder.is_dir() else [folder.with_suffix(".py")]:
        package = ".".join(path.parent.relative_to(ROOT).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                module = resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{module}.{name.name}" for name in node.names)


def assert_imports_point_down(package, layers):
    for i, layer in enumerate(layers):
        above = tuple(f"{package}.{name}." for name in layers[:i])
        names = imported_by(ROOT.joinpath(*package.split("."), layer))
        assert not [name for name in names if name.startswith(above)], layer


def test_imports_point_down():
    table = (ROOT / "docs" / "development.md").read_text().split("## Layers")[1].split("## ")[0]
    layers = re.findall(r"^\| (?:`cli.py`, )?`(\w+)/`", table, re.MULTILINE)
    assert set(layers) == {folder.name for folder in FOLDERS if folder.parent == PACKAGE}
    assert_imports_point_down("bernstein_forms", layers)
    assert_imports_point_down("bernstein_forms.kernels", ["execution", "generation", "analysis"])
    assert_imports_point_down(
        "bernstein_forms.preconditioning", ["stages", "inspection", "functions"]
    )
    subjects = ["problems", "modes", "newton", "checked", "closed", "inverses", "systems"]
    assert {f.name for f in FOLDERS if f.parent.name == "solvers"} == set(subjects)
    assert_imports_point_down("bernstein_forms.solvers", [*subjects, "limits", "errors"])


@pytest.mark.parametrize("folder", ["solvers", "fem"])
def test_no_files_import_each_other_in_a_circle(folder):
    """Imports inside functions count too, and so do those for type checks."""
    paths = (PACKAGE / folder).rglob("[a-z]*.py")
    files = {".".join(path.with_suffix("").relative_to(ROOT).parts): path for path in paths}
    needs = {
        module: {part for name in imported_by(path) for part in (name, name.rpartition(".")[0])}
        for module, path in files.items()
    }
    assert set(TopologicalSorter(needs).static_order()) >= set(files)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_each_file_is_on_the_map_of_its_folder(folder):
    text = ast.get_docstring(ast.parse((folder / "__init__.py").read_text()))
    assert {path.stem for path in folder.glob("[a-z]*.py")} <= set(re.findall(r"`(\w+)`", text))
