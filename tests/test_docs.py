"""The Python blocks of the manual run, and its links lead somewhere."""

import re
from pathlib import Path

import pytest

import bernstein_forms as bf

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_each_public_name_is_listed():
    text = (ROOT / "docs" / "names.md").read_text()
    assert sorted(re.findall(r"^\| `(\w+)", text, re.MULTILINE)) == sorted(bf.__all__)


@pytest.mark.filterwarnings("ignore:The source is not free of divergence")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    text = page.read_text()
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
    monkeypatch.chdir(tmp_path)
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
